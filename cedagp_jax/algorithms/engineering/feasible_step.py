"""The local step under constraints: an interior-point path on the surrogates, then rounding.

Each constraint c ≤ 0 costs min {ρe − μ log e − μ log s : e − s = c}. That is a logarithmic barrier
inside and the exact penalty ρc outside, so the path may start at an infeasible point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.engineering.grid import Grid

_NEWTON_STEPS = 24
_BARRIER, _PENALTY = (0.2, 1e-4), (3.0, 1e3)  # μ and ρ, at the path's start and end
_LENGTHS = (0.0, 1.5, 1.0, 0.7, 0.5, 0.35, 0.25, 0.12, 0.06, 0.02, 0.005)
_WALL = 30.0  # the box and the trust region outweigh the modelled constraints
_MARGIN = 0.5  # standard deviations by which a constraint is predicted to hold
_ROUNDINGS_WITH_REALS, _ROUNDINGS_ALONE = 4, 32


class Surrogates(NamedTuple):
    """Maps from points (p, d) to (1 + m, p): the objective, then the constraints, at unit scale."""

    mean: Callable[[Array], Array]
    std: Callable[[Array], Array]


def descend(surrogates: Surrogates, start: Array, axes: Array) -> tuple[Array, Array]:
    """The best point (d,) in the box of `start` + `axes` (d, d) · u, |u| ≤ 1; multipliers (m,)."""
    dtype, tiny = start.dtype, jnp.finfo(start.dtype).tiny
    reach = jnp.linalg.norm(axes, axis=1, keepdims=True)
    reach = jnp.where(reach > 0, reach, jnp.inf)

    def margins(u: Array) -> Array:
        return _MARGIN * surrogates.std((start + axes @ u)[None])[1:]

    def newton_step(u: Array, weights: Array) -> tuple[Array, None]:
        margin = margins(u)

        def cost(u: Array) -> Array:
            x = start[:, None] + axes @ u.T
            values = surrogates.mean(x.T)
            walls = [-x / reach, (x - 1) / reach, jnp.sum(u**2, axis=1)[None] - 1]
            limits = jnp.concatenate([values[1:] + margin, _WALL * jnp.concatenate(walls)])
            return values[0] + jnp.sum(_elastic(limits, *weights), axis=0)

        gradient, hessian_times = jax.linearize(jax.grad(lambda u: cost(u[None])[0]), u)
        hessian = jax.vmap(hessian_times)(jnp.eye(len(u), dtype=dtype))
        curvatures, directions = jnp.linalg.eigh(hessian)
        slopes = gradient @ directions
        move = directions @ (slopes / (jnp.maximum(jnp.abs(curvatures), jnp.abs(slopes)) + tiny))
        trials = u[None] - jnp.asarray(_LENGTHS, dtype)[:, None] * jnp.nan_to_num(move)[None]
        trials /= jnp.maximum(1, jnp.linalg.norm(trials, axis=1, keepdims=True))
        return trials[jnp.argmin(jnp.nan_to_num(cost(trials), nan=jnp.inf))], None

    first, last = jnp.asarray((_BARRIER, _PENALTY), dtype).T
    path = jnp.geomspace(first, last, _NEWTON_STEPS, dtype=dtype)
    u = jax.lax.scan(newton_step, jnp.zeros_like(start), path)[0]
    x = start + axes @ u
    limits = (surrogates.mean(x[None])[1:] + margins(u))[:, 0]
    return jnp.clip(x, 0, 1), jax.grad(lambda c: jnp.sum(_elastic(c, *last)))(limits)


def rounded(
    surrogates: Surrogates, relaxed: Array, axes: Array, grid: Grid, noise: Array, known: Array
) -> Array:
    """The best point (d,) of the grid near `relaxed` (d,) that is not among the `known` (n, d).

    It tries the nearest rounding, that of `known[0]`, and random ones from the standard normal
    `noise` (p, d). The real variables are optimised anew for each.
    """
    mixed = not grid.whole.all()
    noise = noise[: (_ROUNDINGS_WITH_REALS if mixed else _ROUNDINGS_ALONE) - 2]
    random = relaxed[None] + grid.cells(relaxed)[None] * noise / 2
    x = grid.snap(jnp.concatenate([jnp.stack([relaxed, known[0]]), random]))
    if mixed:
        real_axes = jnp.where(grid.whole[:, None], 0, axes)
        x = jax.lax.map(lambda start: descend(surrogates, start, real_axes)[0], x)
    values = surrogates.mean(x)
    merits = values[0] + _PENALTY[1] * jnp.sum(jnp.maximum(values[1:], 0), axis=0)
    distances = jnp.max(jnp.abs(x[:, None] - known[None]), axis=2)
    repeated = jnp.min(distances, axis=1) <= 4 * jnp.finfo(x.dtype).eps
    return x[jnp.argmin(jnp.where(repeated | jnp.isnan(merits), jnp.inf, merits))]


def _elastic(c: Array, barrier: Array, penalty: Array) -> Array:
    width = barrier / penalty
    root = jnp.sqrt(width**2 + c**2 / 4)
    return penalty * (c / 2 + root) - barrier * jnp.log(width + root)
