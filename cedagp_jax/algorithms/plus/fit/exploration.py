"""Between descents: sub-vectors of the best point are drawn anew, to find where to start next.

An exploratory point's value says little, since a right frequency with a wrong phase fits worse
than none. What counts is how much of the best point's misfit its change of residuals could
explain, beyond what the slopes there already do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus.fit.archive import Archive
from cedagp_jax.algorithms.plus.settings import PlusSetup
from cedagp_jax.numerics import linalg

_WHOLE = 0.25  # the share of explorations that draw every variable
_MARGIN = 0.03  # in box widths
_FAR = 0.1  # in box widths, in some variable
_NEW = 0.05  # the least share of a change that the slopes must not explain


class Exploration(NamedTuple):
    """The points `left` to propose, and the `pick` so far, one row, with its `merit`.

    `span` (m, d) is an orthonormal basis of the residuals' slopes at the best point.
    """

    left: Array
    whole: Array
    pick: Archive
    merit: Array
    span: Array


def start(setup: PlusSetup, empty: Archive, span: Array, lot: Array) -> Exploration:
    """`lot` is standard normal."""
    whole = jax.scipy.special.ndtr(lot) < _WHOLE
    merit = jnp.full((), -jnp.inf, lot.dtype)
    return Exploration(jnp.int32(2 + 2 * setup.dim), whole, empty, merit, span)


def span_of(slopes: Array) -> Array:
    """Of `slopes` (d, m). With no more residuals than variables, they would explain everything."""
    d, m = slopes.shape
    if m <= d:
        return jnp.zeros_like(slopes.T)
    return jnp.nan_to_num(linalg.qr(slopes.T)[0])


def propose(setup: PlusSetup, explored: Exploration, leader: Archive, key: Array) -> Array:
    """A batch (b, d). Each draws its share of the variables evenly on a log scale."""
    b = setup.config.batch_size
    d = setup.dim
    context = leader.seen.x
    draws = jax.random.uniform(key, (b, 2 * d + 1), context.dtype)
    lots, places, how_many = jnp.split(draws, [d, 2 * d], axis=1)
    share = jnp.where(explored.whole | ~leader.has_best, 1, d**how_many / d)
    moving = lots <= jnp.maximum(share, jnp.min(lots, axis=1, keepdims=True))
    return jnp.where(moving, _MARGIN + (1 - 2 * _MARGIN) * places, context)


def learn(explored: Exploration, leader: Archive, told: Archive, count: Array) -> Exploration:
    """A point that beats the `leader` is the pick; an infeasible one is a last resort."""

    def unexplained(rows: Array) -> Array:
        return rows - rows @ explored.span @ explored.span.T

    def unit(rows: Array) -> Array:
        rows /= jnp.max(jnp.abs(rows), axis=1, keepdims=True)
        return jnp.nan_to_num(rows / jnp.linalg.norm(rows, axis=1, keepdims=True))

    changes = unexplained(unit(told.residuals - leader.residuals))
    explained = (unit(changes) @ unit(unexplained(leader.residuals))[0]) ** 2
    far = jnp.max(jnp.abs(told.seen.x - leader.seen.x), axis=1) > _FAR
    new = far & (jnp.sum(changes**2, axis=1) > _NEW)
    merits = explained + jnp.where(new, 1, 0) + jnp.where(jnp.isfinite(told.seen.y), 2, 0)
    merits = jnp.where(told.seen.exact, merits, -jnp.inf)
    ahead = told.seen.beaten_by(leader.seen)[0] | ~told.has_best
    row = jnp.where(ahead, jnp.argmax(merits), told.best_row)
    merit = jnp.where(ahead, merits[row], jnp.inf)
    wins = (merit > explored.merit) | ~ahead
    pick, merit = optax.tree.where(
        wins, (told.take(row[None]), merit), (explored.pick, explored.merit)
    )
    return explored._replace(left=explored.left - count, pick=pick, merit=merit)
