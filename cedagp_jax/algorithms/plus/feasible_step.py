"""The local step under constraints: an interior-point path on the surrogates, then rounding.

Each constraint c ≤ 0 costs min {ρe − μ log e − μ log s : e − s = c}. That is a logarithmic barrier
inside and the exact penalty ρc outside, so the path may start at an infeasible point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus import model
from cedagp_jax.algorithms.plus.grid import Grid
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup
from cedagp_jax.distributions import adaptive
from cedagp_jax.numerics import flow, linalg

_NEWTON_STEPS = 24
_BARRIER = (0.2, 1e-4)  # μ, at the path's start and end
_PENALTY = (3.0, 1e3)  # ρ, likewise
_LENGTHS = (0.0, 1.5, 1.0, 0.7, 0.5, 0.35, 0.25, 0.12, 0.06, 0.02, 0.005)
_WALL = 30.0  # the box and the trust region outweigh the modelled constraints
_MARGIN = 0.5  # standard deviations by which a constraint is predicted to hold
_ROUNDINGS_WITH_REALS = 4
_ROUNDINGS_ALONE = 32
_BINDING = 0.01  # the least multiplier of a constraint that holds the step back


class FeasibleStep(NamedTuple):
    """The point `x` (d,), and whether a constraint is `binding` there.

    `prices` (m,) turn a predicted violation into a loss of the objective.
    """

    x: Array
    prices: Array
    binding: Array


class LocalModel(NamedTuple):
    """The `mean` and `std` (1 + m, p) of the objective and the constraints at (p, d) points."""

    mean: Callable[[Array], Array]
    std: Callable[[Array], Array]


def binds(multipliers: Array) -> Array:
    return jnp.any(multipliers > _BINDING)


def blocked(setup: PlusSetup, fitted: model.WhitenedGP, x: Array) -> Array:
    """Whether any of the points (p, d) may break a constraint."""
    means, stds = model.predict(setup, fitted, x)
    return jnp.any(means[1:] + _MARGIN * stds[1:] > 0)


def minimise(
    setup: PlusSetup,
    fitted: model.WhitenedGP,
    gaussian: adaptive.Gaussian,
    training: Observed,
    draws: Array,
    params: PlusParams,
) -> FeasibleStep:
    """The best feasible grid point in the trust region. `draws` (p, d) are standard normal."""
    grid = setup.parts.grid
    known = training.x[training.best_first()]
    means = model.mean(setup, fitted, grid.snap(adaptive.sample(gaussian, draws)))
    # The path's weights are for outputs of unit scale.
    scales = jnp.std(means, axis=1, keepdims=True) + 1e-9 * jnp.abs(fitted.gp.offsets)
    scales = jnp.where(scales > 0, scales, 1)
    gp = fitted.gp
    gp = gp._replace(weights=gp.weights / scales, offsets=gp.offsets / scales)
    scaled = fitted._replace(gp=gp._replace(variance=gp.variance / scales / scales))
    axes = params.trust_radius * gaussian.axes
    surrogate = LocalModel(
        lambda x: model.mean(setup, scaled, x), lambda x: model.predict(setup, scaled, x).std
    )
    x, multipliers = solve(grid, surrogate, gaussian.mean, axes, draws, known)
    # Any penalty above the multipliers makes the constrained optimum the merit's minimum.
    prices = (1 + 2 * multipliers) * scales[0] / scales[1:, 0]
    return FeasibleStep(x, prices, binds(multipliers))


def solve(
    grid: Grid, fitted: LocalModel, start: Array, axes: Array, draws: Array, known: Array
) -> tuple[Array, Array]:
    """As `_descend`, with the relaxed solution rounded in several ways.

    The outputs should be of unit scale. `known` (n, d) are the evaluated points, best first.
    """
    if not grid.axes:
        return _descend(fitted, start, axes)
    if grid.whole.all():
        relaxed, multipliers = _descend(fitted, start, axes)
        x = _roundings(relaxed, known[0], grid, draws[: _ROUNDINGS_ALONE - 2])
        return _best_new(fitted, x, known), multipliers

    # Turn 0 is the relaxed problem; each later one holds a rounding and moves the real variables.
    # One loop serves both, so that the descent compiles once.
    def one_turn(starts: Array, turn: Array) -> tuple[Array, tuple[Array, Array]]:
        held = grid.whole[:, None] & (turn > 0)
        x, multipliers = _descend(fitted, starts[turn], jnp.where(held, 0, axes))
        rounded = _roundings(x, known[0], grid, draws[: _ROUNDINGS_WITH_REALS - 2])
        return jnp.where(turn == 0, starts.at[1:].set(rounded), starts), (x, multipliers)

    turns = jnp.arange(1 + _ROUNDINGS_WITH_REALS)
    x, multipliers = flow.scan(one_turn, jnp.tile(start, (len(turns), 1)), turns)[1]
    return _best_new(fitted, x[1:], known), multipliers[0]


def _descend(fitted: LocalModel, start: Array, axes: Array) -> tuple[Array, Array]:
    """The best point (d,) in the box of `start` + `axes` (d, d) · u, |u| ≤ 1; multipliers (m,)."""
    dtype = start.dtype
    tiny = jnp.finfo(start.dtype).tiny
    reach = jnp.linalg.norm(axes, axis=1, keepdims=True)
    reach = jnp.where(reach > 0, reach, jnp.inf)

    def margins(u: Array) -> Array:
        return _MARGIN * fitted.std((start + axes @ u)[None])[1:]

    def newton_step(u: Array, weights: Array) -> tuple[Array, None]:
        margin = margins(u)

        def cost(u: Array) -> Array:
            x = start[:, None] + axes @ u.T
            values = fitted.mean(x.T)
            walls = [-x / reach, (x - 1) / reach, jnp.sum(u**2, axis=1)[None] - 1]
            limits = jnp.concatenate([values[1:] + margin, _WALL * jnp.concatenate(walls)])
            return values[0] + jnp.sum(_elastic(limits, *weights), axis=0)

        gradient, hessian_times = jax.linearize(jax.grad(lambda u: cost(u[None])[0]), u)
        hessian = jax.vmap(hessian_times)(flow.varying(jnp.eye(len(u), dtype=dtype)))
        curvatures, directions = linalg.eigh(hessian)
        slopes = gradient @ directions
        move = directions @ (slopes / (jnp.maximum(jnp.abs(curvatures), jnp.abs(slopes)) + tiny))
        trials = u[None] - jnp.asarray(_LENGTHS, dtype)[:, None] * jnp.nan_to_num(move)[None]
        trials /= jnp.maximum(1, jnp.linalg.norm(trials, axis=1, keepdims=True))
        return trials[jnp.argmin(jnp.nan_to_num(cost(trials), nan=jnp.inf))], None

    first, last = jnp.asarray((_BARRIER, _PENALTY), dtype).T
    with jax.numpy_rank_promotion("allow"):  # JAX's own function needs it
        path = jnp.geomspace(first, last, _NEWTON_STEPS, dtype=dtype)
    u = flow.scan(newton_step, jnp.zeros_like(start), path)[0]
    x = start + axes @ u
    limits = (fitted.mean(x[None])[1:] + margins(u))[:, 0]
    return jnp.clip(x, 0, 1), jax.grad(lambda c: jnp.sum(_elastic(c, *last)))(limits)


def _roundings(relaxed: Array, incumbent: Array, grid: Grid, draws: Array) -> Array:
    """Grid points (2 + p, d): nearest to `relaxed`, the `incumbent`, and random from `draws`."""
    random = relaxed[None] + grid.cells(relaxed)[None] * draws / 2
    return grid.snap(jnp.concatenate([jnp.stack([relaxed, incumbent]), random]))


def _best_new(fitted: LocalModel, x: Array, known: Array) -> Array:
    """The best (d,) of the points `x` (p, d) that is not among the `known` (n, d)."""
    values = fitted.mean(x)
    merits = values[0] + _PENALTY[1] * jnp.sum(jnp.maximum(values[1:], 0), axis=0)
    distances = jnp.max(jnp.abs(x[:, None] - known[None]), axis=2)
    repeated = jnp.min(distances, axis=1) <= 4 * jnp.finfo(x.dtype).eps
    return x[jnp.argmin(jnp.where(repeated | jnp.isnan(merits), jnp.inf, merits))]


def _elastic(c: Array, barrier: Array, penalty: Array) -> Array:
    width = barrier / penalty
    root = jnp.sqrt(width**2 + c**2 / 4)
    return penalty * (c / 2 + root) - barrier * jnp.log(width + root)
