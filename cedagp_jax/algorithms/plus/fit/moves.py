"""Where a descent goes next, in the coordinates of its `frame`.

The first `count` outputs of its GP are the residuals.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import feasible_step
from cedagp_jax.algorithms.plus.fit import gauss_newton
from cedagp_jax.algorithms.plus.fit.frame import Frame
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import PlusSetup
from cedagp_jax.numerics import flow
from cedagp_jax.surrogates import residual_gp
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.residual_gp import ResidualGP

_WIDE = 0.5  # in box widths
_LEAST_CELLS = 2.5  # the trust region's least reach along an integer variable


class DescentStep(NamedTuple):
    """The point `x` (d,), and whether a constraint is `binding` there."""

    x: Array
    binding: Array


def stretch(setup: PlusSetup, gp: ResidualGP, axes: Array) -> Array:
    """Factors (d,) on `axes` (d,), so that they reach past the next cells of a grid."""
    if not setup.parts.grid.axes:
        return jnp.ones_like(axes)
    least = _LEAST_CELLS * setup.parts.grid.cells(gp.centre)
    return jnp.maximum(1, least / (axes + jnp.finfo(axes.dtype).eps))


def detour(axes: Array, misses: Array, lots: Array) -> Array:
    """The trust region's `axes` (d,) after a failure, since shorter steps would only hug the edge.

    By turns it is wide, to aim at the minimum itself, and holds the variables with low `lots` (d,).
    """
    wide = axes * jnp.maximum(4, _WIDE / jnp.max(axes))
    return jnp.where(misses % 2 == 1, wide, 4 * axes * jnp.where(lots < jnp.median(lots), 1e-6, 1))


def step(
    setup: PlusSetup,
    gp: ResidualGP,
    frame: Frame,
    count: int,
    axes: Array,
    seen: Observed,
    draws: Array,
) -> DescentStep:
    """The least modelled sum of squares within the ellipsoid of `axes` (d,) and the constraints."""
    centre = gp.centre
    no = jnp.bool_(False)

    def outputs(modelled: Array) -> Array:
        sums = jnp.sum(modelled[:, :count] ** 2, axis=1)
        return jnp.concatenate([sums[None], modelled[:, count:].T])

    def within_limits() -> DescentStep:
        nearby = axes[None] * draws / (2 * setup.dim**0.5)
        sizes = jnp.std(outputs(residual_gp.mean(gp, nearby)), axis=1, keepdims=True)
        sizes = jnp.where(sizes > 0, sizes, 1)

        def predict(x: Array) -> Prediction:
            means, stds = residual_gp.predict(gp, frame.from_box(x) - centre[None])
            return Prediction(outputs(means) / sizes, outputs(stds) / sizes)

        known = seen.x[seen.best_first()]
        surrogate = feasible_step.LocalModel(lambda x: predict(x).mean, lambda x: predict(x).std)
        found = feasible_step.solve(
            setup.parts.grid, surrogate, centre, jnp.diag(axes), draws, known
        )
        return DescentStep(frame.from_box(found[0]), feasible_step.binds(found[1]))

    if setup.parts.grid.axes:
        return within_limits()
    bottom, top = frame.faces
    low = (bottom - centre) / axes
    high = (top - centre) / axes
    z = gauss_newton.minimise(lambda z: residual_gp.mean(gp, z * axes[None])[:, :count], low, high)
    free = DescentStep(
        jnp.where(z <= low, bottom, jnp.where(z >= high, top, centre + z * axes)), no
    )
    if not setup.parts.constraints:
        return free
    blocked = jnp.any(residual_gp.mean(gp, (free.x - centre)[None])[:, count:] > 0)
    return flow.cond(blocked, within_limits, lambda: free)


def probes(
    gp: ResidualGP,
    frame: Frame,
    count: int,
    origin: Array,
    directions: Array,
    axes: Array,
    opening: Array,
    misses: Array,
    draws: Array,
) -> Array:
    """A point for each of `draws` (b, d) about `origin`, at the distance of `axes` (d,).

    The first go along `directions` (d, d), and the others at random.
    Each goes to the side that seems better and has room; after odd `misses`, to the other.
    """
    b, d = draws.shape
    moves = jnp.concatenate([directions, draws / d**0.5])[:b] * axes[None]
    faces = (face[None, None] for face in frame.faces)
    sides = jnp.clip(origin[None, None] + jnp.stack([moves, -moves]), *faces)
    room = jnp.abs(jnp.sum((sides - origin[None, None]) * moves[None], axis=2))
    modelled = residual_gp.mean(gp, sides.reshape(-1, d) - gp.centre[None]).reshape(2, b, -1)
    sums = jnp.sum(modelled[..., :count] ** 2, 2)
    off_centre = jnp.sum((sides - 0.5) ** 2, 2)
    costs = jnp.where(opening, off_centre, sums)
    broken = jnp.any(modelled[..., count:] > 0, axis=2)
    second = jnp.where(broken[0] == broken[1], costs[1] < costs[0], broken[0]) ^ (misses % 2 == 1)
    second = jnp.where(jnp.min(room, 0) < 0.7 * jnp.max(room, 0), room[1] > room[0], second)
    points = optax.tree.where(second[:, None], sides[1], sides[0])
    return jnp.where(jnp.arange(b)[:, None] < d, points, 2 * sides[0] - (origin[None] + moves))
