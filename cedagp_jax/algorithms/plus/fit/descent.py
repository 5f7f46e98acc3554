"""A descent: Gauss-Newton steps on the residuals' GP, in a trust region about the best point.

Where a step fails or nothing is left to gain, and the slopes are blurred, it probes them instead.
Its first d probes are its opening.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import feasible_step
from cedagp_jax.algorithms.plus.fit import archive as archives
from cedagp_jax.algorithms.plus.fit import gauss_newton
from cedagp_jax.algorithms.plus.fit.archive import Archive
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import Setup
from cedagp_jax.distributions.adaptive import reflect
from cedagp_jax.numerics import flow
from cedagp_jax.surrogates import residual_gp
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.residual_gp import ResidualGP

_FAILED, _GOOD = 0.1, 0.6  # shares of the promised gain that a step has brought
_BLURRED, _BLIND = 5.0, 300.0  # in radii
_PROBE = 0.3  # in radii
_LEAST_CELLS = 2.5  # the trust region's least reach along an integer variable
_HOPE, _PACE = 0.03, 0.1  # shares of its lag that a descent must be promised, and soon make up
_CREEP = 1e-3  # of its value: what a leading descent must soon gain


class Verdict(enum.IntEnum):
    """How a descent stands. If it is `ROUGH`, there may be more to gain by other means."""

    GOING = 0
    CONVERGED = 1
    BEATEN = 2
    ROUGH = 3


class Descent(NamedTuple):
    """Its `archive`, the GP's `tuning` and the trust `radius`, in box widths.

    A step that awaits its value has a `stride`, and a `promise`: the share of the value that it
    should gain. It is `doubtful` after a poor one. `misses` counts failures in a row, and `idle`
    the evaluations since the value last fell enough, to `mark`.
    """

    archive: Archive
    tuning: residual_gp.Tuning
    radius: Array
    stride: Array
    promise: Array
    doubtful: Array
    misses: Array
    idle: Array
    mark: Array
    verdict: Array


class _Step(NamedTuple):
    x: Array
    binding: Array


def start(archive: Archive, radius: Array) -> Descent:
    x, none = archive.seen.x, jnp.int32(0)
    zero, tuning = jnp.zeros((), x.dtype), residual_gp.first_tuning(x.shape[1], x.dtype)
    unproven = zero, zero, jnp.bool_(False), none, none, zero + jnp.inf
    return Descent(archive, tuning, zero + radius, *unproven, jnp.int32(Verdict.GOING))


def propose(
    setup: Setup, descent: Descent, best: Array, draws: Array
) -> tuple[Descent, Array, Array]:
    """A batch (b, d) or else a verdict, and the map (d, n) from the archive's rows to slopes.

    `best` is the value to beat, and `draws` are standard normal.
    """
    d, seen, floats = setup.dim, descent.archive.seen, jnp.finfo(draws.dtype)
    gp, tuning, count = _refit(setup, descent)
    value, radius = jnp.min(seen.y), jnp.maximum(descent.radius, gp.grain * setup.parts.noisy)
    scales = jnp.sqrt(gp.lengths / gp.length)
    step = _step(
        setup, gp, count, radius * scales * _stretch(setup, gp, radius * scales), seen, draws
    )
    moves = jnp.stack([0 * step.x, step.x - gp.centre])
    before, after = jnp.sum(residual_gp.mean(gp, moves)[:, :count] ** 2, axis=1)
    promise = jnp.where(jnp.isinf(value), 1, 1 - after / (before + floats.tiny))
    stride = jnp.minimum(jnp.linalg.norm(moves[1] / scales), radius)

    # Where nothing is left to gain, small probes must confirm it. Standard errors need them too.
    opening = jnp.sum(seen.exact) <= d
    flat = ~opening & ~((promise > floats.eps**0.64) & (stride > floats.eps**0.83))
    radius = jnp.where(flat, jnp.minimum(radius, jnp.maximum(floats.eps**0.25, gp.grain)), radius)
    reach = jnp.maximum(radius, gp.grain)
    stretch = _stretch(setup, gp, reach * scales)
    blurs, directions = residual_gp.blur(gp, scales / stretch)
    blurred = blurs[0] > _BLURRED * reach
    probing = opening | (blurred & (descent.doubtful | flat)) | (blurs[0] > _BLIND * reach)

    lag = value - best
    hopeless = ~blurred & (stride < 0.9 * radius) & (promise * value < _HOPE * lag)
    hopeless &= (jnp.sum(seen.exact) > d + 2) & jnp.isfinite(value)
    smooth = ~step.binding & (not setup.parts.grid.axes) & (not setup.parts.noisy)
    settled = jnp.where(smooth, Verdict.CONVERGED, Verdict.ROUGH)
    lost = (radius < floats.eps**0.7) | ~jnp.isfinite(before + blurs[0])
    verdict = jnp.where(
        flat & ~probing, settled, jnp.where(hopeless, Verdict.BEATEN, Verdict.GOING)
    )
    verdict = jnp.where(lost, Verdict.ROUGH, verdict)
    verdict = jnp.where(verdict == Verdict.GOING, descent.verdict, verdict).astype(jnp.int32)

    # A batch probes around its step, so that the next step has fresh slopes if this one succeeds.
    length = jnp.where(probing, jnp.where(opening, reach, _PROBE * reach), _PROBE * stride)
    origin = jnp.where(probing, gp.centre, step.x)
    axes = length * scales * _stretch(setup, gp, length / _PROBE * scales)
    points = _probes(setup, gp, count, origin, directions, axes, opening, descent.misses, draws)
    steps = (
        (gp.centre[None] + jnp.array([[1.0], [0.35]], draws.dtype) * moves[1:]).at[0].set(step.x)
    )
    stepped = jnp.concatenate([steps[: 1 + (len(points) > 2)], points])[: len(points)]
    descent = descent._replace(
        tuning=tuning,
        radius=radius,
        stride=jnp.where(probing, 0, stride),
        promise=promise,
        doubtful=flat,
        verdict=verdict,
    )
    points = setup.parts.grid.snap(jnp.where(probing, points, stepped))
    return descent, points, gp.plane_root[1:] @ gp.basis.T @ gp.whitener


def learn(setup: Setup, descent: Descent, told: Archive, failed: Array, best: Array) -> Descent:
    """Take a batch, whose first point was the step if there was one, and may have `failed`."""
    old, (radius, stride, promise) = descent.archive.seen, descent[2:5]
    before, improved = jnp.min(old.y), old.beaten_by(told.seen)
    ratio = jnp.where(jnp.isinf(before), improved[0], (1 - told.seen.y[0] / before) / promise)
    poor, widest = ~(ratio >= _FAILED), 0.5 * setup.dim**0.5
    grown = jnp.where(
        ratio < _GOOD, jnp.maximum(stride, radius / 2), jnp.clip(2 * stride, radius, widest)
    )
    judged = jnp.where(poor, jnp.minimum(radius / 2, stride), grown)
    # A failure that is in doubt is tried again, and says nothing yet.
    stepped = (stride > 0) & (told.seen.exact[0] | failed)
    radius = jnp.where(stepped, judged, jnp.where(failed, 0.7 * radius, radius))

    archive = archives.add(descent.archive, told)
    value, b = jnp.min(archive.seen.y), len(improved)
    behind = jnp.isfinite(value) & (value > best * (1 + _CREEP))
    wanted = jnp.where(behind, _PACE * (value - best), _CREEP * value)
    gained = jnp.where(jnp.isinf(value), jnp.any(improved), descent.mark - value > wanted)
    opened = jnp.sum(old.exact) > setup.dim
    idle = jnp.where(gained, 0, descent.idle + jnp.where(opened | failed, b, 1))
    patience = jnp.where(behind, max(3 + setup.dim, 3 * b), max(20 + 6 * setup.dim, 8 * b))
    stuck = jnp.where(behind, Verdict.BEATEN, Verdict.ROUGH)
    return descent._replace(
        archive=archive,
        radius=radius,
        doubtful=descent.doubtful | (stepped & poor),
        misses=jnp.where(failed, descent.misses + 1, 0),
        idle=idle,
        mark=jnp.where(gained, value, descent.mark),
        verdict=jnp.where(idle > patience + setup.dim * ~opened, stuck, 0).astype(jnp.int32),
    )


def _refit(setup: Setup, descent: Descent) -> tuple[ResidualGP, residual_gp.Tuning, int]:
    """The GP of so many compressed residuals and then the constraints, and its next tuning."""
    archive, row = descent.archive, descent.archive.best_row
    residuals, (x, values, used) = archives.compressed(archive, row), archive.seen
    outputs, count = jnp.concatenate([residuals, values[:, 1:]], axis=1), residuals.shape[1]
    fit = residual_gp.condition(descent.tuning, x, outputs, used, row, count, setup.parts.noisy)
    return *fit, count


def _stretch(setup: Setup, gp: ResidualGP, axes: Array) -> Array:
    """Factors (d,) on `axes` (d,), so that they reach past the next cells of a grid."""
    if not setup.parts.grid.axes:
        return jnp.ones_like(axes)
    least = _LEAST_CELLS * setup.parts.grid.cells(gp.centre)
    return jnp.maximum(1, least / (axes + jnp.finfo(axes.dtype).eps))


def _step(
    setup: Setup, gp: ResidualGP, count: int, axes: Array, seen: Observed, draws: Array
) -> _Step:
    """The least modelled sum of squares within the ellipsoid of `axes` (d,) and the constraints."""
    centre, no = gp.centre, jnp.bool_(False)

    def outputs(modelled: Array) -> Array:
        sums = jnp.sum(modelled[:, :count] ** 2, axis=1)
        return jnp.concatenate([sums[None], modelled[:, count:].T])

    def within_limits() -> _Step:
        nearby = axes[None] * draws / (2 * setup.dim**0.5)
        sizes = jnp.std(outputs(residual_gp.mean(gp, nearby)), axis=1, keepdims=True)
        sizes = jnp.where(sizes > 0, sizes, 1)

        def predict(x: Array) -> Prediction:
            means, stds = residual_gp.predict(gp, x - centre[None])
            return Prediction(outputs(means) / sizes, outputs(stds) / sizes)

        known = seen.x[seen.best_first()]
        surrogate = feasible_step.Surrogate(lambda x: predict(x).mean, lambda x: predict(x).std)
        found = feasible_step.solve(
            setup.parts.grid, surrogate, centre, jnp.diag(axes), draws, known
        )
        return _Step(found[0], feasible_step.binds(found[1]))

    if setup.parts.grid.axes:
        return within_limits()
    low, high = -centre / axes, (1 - centre) / axes
    z = gauss_newton.minimise(lambda z: residual_gp.mean(gp, z * axes[None])[:, :count], low, high)
    free = _Step(jnp.where(z <= low, 0, jnp.where(z >= high, 1, centre + z * axes)), no)
    if not setup.parts.constraints:
        return free
    blocked = jnp.any(residual_gp.mean(gp, (free.x - centre)[None])[:, count:] > 0)
    return flow.cond(blocked, within_limits, lambda: free)


def _probes(
    setup: Setup,
    gp: ResidualGP,
    count: int,
    origin: Array,
    directions: Array,
    axes: Array,
    opening: Array,
    misses: Array,
    draws: Array,
) -> Array:
    """A batch (b, d) about `origin`: along `directions` (d, d) times `axes` (d,), then at random.

    Each goes to the side that seems better and has room; after a miss, to the other one.
    """
    b, d = setup.config.batch_size, setup.dim
    moves = jnp.concatenate([directions, draws / d**0.5])[:b] * axes[None]
    sides = jnp.clip(origin[None, None] + jnp.stack([moves, -moves]), 0, 1)
    room = jnp.abs(jnp.sum((sides - origin[None, None]) * moves[None], axis=2))
    modelled = residual_gp.mean(gp, sides.reshape(-1, d) - gp.centre[None]).reshape(2, b, -1)
    sums, off_centre = jnp.sum(modelled[..., :count] ** 2, 2), jnp.sum((sides - 0.5) ** 2, 2)
    costs = jnp.where(opening, off_centre, sums)
    broken = jnp.any(modelled[..., count:] > 0, axis=2)
    second = jnp.where(broken[0] == broken[1], costs[1] < costs[0], broken[0]) ^ (misses % 2 == 1)
    second = jnp.where(jnp.min(room, 0) < 0.7 * jnp.max(room, 0), room[1] > room[0], second)
    points = optax.tree.where(second[:, None], sides[1], sides[0])
    return jnp.where(jnp.arange(b)[:, None] < d, points, reflect(origin[None] + moves))
