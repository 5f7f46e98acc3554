"""Where each run starts, and when its whole vectors have nothing more to find."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.algorithms.plus import memory
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import Params, Setup
from cedagp_jax.algorithms.plus.whole_vectors import Search
from cedagp_jax.distributions import adaptive
from cedagp_jax.surrogates.scaling import lower_median

_POLISH_STEP, _NOISY_POLISH_STEP = 1e-3, 2e-2
_NOISY_PATIENCE = 50  # evaluations per variable
_CLEAR = 0.8  # the clarity at which a lack of gain means that there is none to be had


class Start(NamedTuple):
    """A run's first `mean` (d,) and `step`, the factor on its `cooling` rate, and whether
    it is `shared` with the sub-vectors.
    """

    mean: Array
    step: Array | float
    cooling: Array | float
    shared: Array | bool


class Progress(NamedTuple):
    """A run's `evaluations` and `best` value, and the evaluations it has been `stalled` for.

    Under noise one value proves nothing, so gains are falls in the `level` of the latest ones.
    """

    evaluations: Array
    best: Array
    level: Array
    stalled: Array


def no_progress(dtype: DTypeLike) -> Progress:
    worst = jnp.asarray(jnp.inf, dtype)
    return Progress(jnp.int32(0), worst, worst, jnp.int32(0))


def progressed(setup: Setup, progress: Progress, search: Search, told: Observed) -> Progress:
    """After a generation that `search` has not yet recorded."""
    lowest, level, spread = jnp.min(told.y), progress.level, jnp.nan_to_num(search.spread, posinf=0)
    least = jnp.maximum(100 * jnp.finfo(lowest.dtype).eps * jnp.abs(lowest), 1e-8 * spread)
    gained = progress.best - lowest > least
    if setup.parts.noisy:
        latest = search.training.followed_by(told).y[-10 * setup.dim :]
        median = lower_median(latest, jnp.isfinite(latest))
        gained = (median < level - spread / 5) | (progress.evaluations < len(latest))
        level = jnp.where(gained, median, level)
    if setup.parts.constraints:  # until a point is feasible, less violation is a gain
        gained |= jnp.isinf(progress.best) & jnp.any(search.training.beaten_by(told))
    stalled = jnp.where(gained, 0, progress.stalled + len(told.x))
    best = jnp.minimum(progress.best, lowest)
    return Progress(progress.evaluations + len(told.x), best, level, stalled)


def first_start(centre: Array, params: Params, seen: Observed | None) -> Start:
    """At the best point `seen`, or else about the box's `centre` (d,).

    In a few variables the opening spans the box. In many, its corners are all far from anywhere.
    """
    width = jnp.clip((params.k11 / len(centre)) ** 0.5, 0.72, 1.44)
    anywhere = Start(centre, width * params.first_step, 1.0, True)
    if seen is None:
        return anywhere
    step = _step_among(seen, jnp.asarray(params.first_step) / 2)
    near = Start(jnp.clip(seen.x[0], 0, 1), step, 1.0, step > memory.COARSE)
    return optax.tree.where(jnp.isfinite(seen.outputs[0, 0]), near, anywhere)


def restart(noise: Array, params: Params, runs: Array) -> Start:
    """After `runs` runs. Restarts alternate: wide and ever slower, then quick and local."""
    wide = Start(
        _somewhere(noise, 0.4), params.first_step, 0.5 ** jnp.minimum((runs + 1) // 2, 4), False
    )
    quick = Start(_somewhere(noise, 0.8), params.first_step / 2, 1.5, True)
    return optax.tree.where((runs + params.k12) % 2 == 0, quick, wide)


def polishing(setup: Setup, x: Array) -> Start:
    return Start(x, _NOISY_POLISH_STEP if setup.parts.noisy else _POLISH_STEP, 1.0, False)


def spent(setup: Setup, search: Search, progress: Progress, best: Array, params: Params) -> Array:
    """Whether the run has converged, or can no longer catch up with the `best` value so far."""
    spread, size, d = search.spread, jnp.abs(progress.best), setup.dim
    flat = spread <= 50 * jnp.finfo(spread.dtype).eps * size
    # The spread lags by half a training set, so a smooth minimum is recognised by its lack of gain.
    settled = (progress.stalled >= 6 + 2 * d) & (search.forecast.clarity > _CLEAR)
    converged = jnp.isfinite(spread) & (flat | (settled & (spread <= 1e-6 * size)))
    hopeless = jnp.min(search.training.y) - best > params.hopeless_gap * spread
    # Noise, a grid or a constraint can keep the spread from ever falling.
    if setup.parts.noisy:
        stuck = progress.stalled > noisy_patience(setup)
    else:
        hemmed_in = search.forecast.binding | jnp.isinf(spread) | bool(setup.parts.grid.axes)
        stuck = hemmed_in & (progress.stalled > (30 + 2 * d) * setup.generation)
    return converged | hopeless | stuck | adaptive.degenerate(search.gaussian)


def noisy_patience(setup: Setup) -> int:
    """Past a full training set, staying on would average nothing more."""
    return min(setup.training, _NOISY_PATIENCE * setup.dim)


def _step_among(seen: Observed, widest: Array) -> Array:
    """The step that an earlier search had reached, judged by its best points (best first)."""
    n, d = seen.x.shape
    if n < 2 * (d + 1):
        return widest
    scatter = jnp.sqrt(jnp.mean((seen.x[1 : 2 * (d + 1)] - seen.x[:1]) ** 2))
    return jnp.clip(2 * scatter, _POLISH_STEP, widest)


def _somewhere(noise: Array, width: float) -> Array:
    """A point (d,), uniform in the middle `width` of the box."""
    return 0.5 + width * (jax.scipy.special.ndtr(noise) - 0.5)
