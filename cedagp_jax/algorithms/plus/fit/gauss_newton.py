"""The least sum of squares of modelled residuals, in the unit ball and a box."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.numerics import flow, linalg

# Gauss-Newton steps find the valley. Large residuals need their own curvature too, so later
# steps take turns with Newton's.
_CURVATURE = (0, 0, 0, 1, 0, 1, 0, 1, 1, 1)
_SHORTENED = (1.0, 0.5, 0.2, 0.05)


def minimise(residuals: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """A point z (d,) with |z| ≤ 1 between `low` ≤ 0 and `high` ≥ 0.

    `residuals` maps (p, d) to (p, k). Each step tries several dampings at once.
    """

    def at(z: Array) -> Array:
        return residuals(z[None])[0]

    def step(last: tuple[Array, Array], curvature: Array) -> tuple[tuple[Array, Array], None]:
        z, blocked = last
        r, slope = jax.linearize(at, z)
        unit = flow.varying(jnp.eye(len(z), dtype=z.dtype))
        slopes = jax.vmap(slope)(unit)
        bends = jax.vmap(jax.linearize(jax.grad(lambda z: at(z) @ r), z)[1])(unit)
        gradient = slopes @ r
        free = ~(((z <= low) & (gradient > 0)) | ((z >= high) & (gradient < 0)) | blocked)
        moves = _moves(gradient, *_principal(slopes, bends, curvature > 0, free), z, free)
        # In a narrow valley, cutting one variable short spoils a move. So one trial stops at the
        # first face, and a variable that would leave through its face is held for the next step.
        room = jnp.where(moves[0] > 0, high - z, low - z) / jnp.where(moves[0] == 0, 1, moves[0])
        leaving = (room <= 0) & (moves[0] != 0)
        to_face = jnp.minimum(jnp.min(jnp.where(room > 0, room, 1)) * (1 + 1e-6), 1) * moves[:1]
        trials = z[None] + jnp.concatenate([0 * to_face, to_face, moves])
        inside = trials / jnp.maximum(1, jnp.linalg.norm(trials, axis=1, keepdims=True) - 1e-6)
        trials = jnp.clip(jnp.where(free[None], inside, trials), low[None], high[None])
        sums = jnp.nan_to_num(jnp.sum(residuals(trials) ** 2, axis=1), nan=jnp.inf)
        return (trials[jnp.argmin(sums)], (blocked | leaving) & jnp.any(leaving)), None

    start = jnp.zeros_like(low), jnp.zeros(len(low), bool)
    return flow.scan(step, start, jnp.asarray(_CURVATURE, low.dtype))[0][0]


def _principal(slopes: Array, bends: Array, bent: Array, free: Array) -> tuple[Array, Array]:
    """The sizes (d,) and directions (d, d) of the curvature among the `free` variables."""
    d, k = slopes.shape
    floats = jnp.finfo(slopes.dtype)

    def with_bends() -> tuple[Array, Array]:
        hessian = jnp.where(jnp.outer(free, free), slopes @ slopes.T + bends, 0)
        sizes, directions = linalg.eigh(hessian)
        return jnp.abs(sizes) + 4 * floats.eps * jnp.max(jnp.abs(sizes)), directions

    def from_slopes() -> tuple[Array, Array]:
        # Forming JᵀJ would square the condition number, and lose a narrow valley in rounding.
        wide = jnp.pad(jnp.where(free[:, None], slopes, 0), ((0, 0), (0, max(d - k, 0))))
        directions, roots = linalg.svd(wide)
        return roots**2 + (100 * floats.eps * roots[0]) ** 2, directions

    curvatures, directions = flow.cond(bent, with_bends, from_slopes)
    return curvatures + floats.tiny, directions


def _moves(gradient: Array, curvatures: Array, directions: Array, z: Array, free: Array) -> Array:
    """Moves (p, d) of the `free` variables. The first is the best one that stays in the ball."""
    floats = jnp.finfo(z.dtype)
    slopes, here = (jnp.where(free, a, 0) @ directions for a in (gradient, z))

    def damped(dampings: Array, toward_centre: float) -> Array:
        pulls = slopes[None] + toward_centre * dampings[:, None] * here[None]
        return -pulls / (curvatures[None] + dampings[:, None])

    most = jnp.linalg.norm(slopes - curvatures * here) + floats.tiny
    dampings = most * np.geomspace(50 * floats.eps, 1, 64).astype(z.dtype)
    room = 1 - jnp.sum(jnp.where(free, 0, z) ** 2)
    fitting = jnp.sum((here[None] + damped(dampings, 1)) ** 2, axis=1) <= room
    least = jnp.min(jnp.where(fitting, dampings, most))
    shares = jnp.linspace(0, 1, 7, dtype=z.dtype)
    stiffer = least * (3 * most / least) ** shares
    moves = [
        damped(least[None], 1) * jnp.asarray(_SHORTENED, z.dtype)[:, None],
        damped(stiffer.at[0].multiply(0.6), 1),
        damped(stiffer, 0),
    ]
    return jnp.where(free[None], jnp.concatenate(moves) @ directions.T, 0)
