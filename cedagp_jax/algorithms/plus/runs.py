"""Where each run of the whole vectors starts, and when it is over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.algorithms.plus.settings import Params
from cedagp_jax.algorithms.plus.whole_vectors import Search
from cedagp_jax.distributions import adaptive
from cedagp_jax.evolution.population import Population

_POLISH_STEP = 1e-3
_HOPELESS = 10  # a run this many spreads above the best value will not catch up
_CLEAR = 0.8  # the clarity at which a lack of gain means that there is none to be had


class Start(NamedTuple):
    """A run's first `mean` (d,) and `step`, and the factor on its `cooling` rate."""

    mean: Array
    step: Array | float
    cooling: Array | float


class Progress(NamedTuple):
    """A run's `evaluations` and `best` value, and the evaluations it has been `stalled` for."""

    evaluations: Array
    best: Array
    stalled: Array

    def after(self, told: Population) -> "Progress":
        count, lowest = len(told.y), jnp.min(told.y)
        gained = self.best - lowest > 100 * jnp.finfo(lowest.dtype).eps * jnp.abs(lowest)
        stalled = jnp.where(gained, 0, self.stalled + count)
        return Progress(self.evaluations + count, jnp.minimum(self.best, lowest), stalled)


def no_progress(dtype: DTypeLike) -> Progress:
    return Progress(jnp.int32(0), jnp.asarray(jnp.inf, dtype), jnp.int32(0))


def first_start(noise: Array, params: Params, seen: Population | None) -> Start:
    """At the best point `seen`, or else where the standard normal `noise` (d,) says."""
    anywhere = Start(_somewhere(noise, 0.4), params.first_step, 1.0)
    if seen is None:
        return anywhere
    near = Start(seen.x[0], _step_among(seen, jnp.asarray(params.first_step) / 2), 1.0)
    return optax.tree.where(jnp.isfinite(seen.y[0]), near, anywhere)


def restart(noise: Array, params: Params, runs: Array) -> Start:
    """After `runs` runs. Restarts alternate: wide and ever slower, then quick and local."""
    wide = Start(_somewhere(noise, 0.4), params.first_step, 0.5 ** jnp.minimum((runs + 1) // 2, 4))
    quick = Start(_somewhere(noise, 0.8), params.first_step / 2, 1.5)
    return optax.tree.where(runs % 2 == 0, quick, wide)


def polishing(x: Array) -> Start:
    return Start(x, _POLISH_STEP, 1.0)


def spent(search: Search, progress: Progress, best: Array) -> Array:
    """Whether the run has converged, or can no longer catch up with the `best` value so far."""
    spread, size, d = search.spread, jnp.abs(progress.best), len(search.gaussian.mean)
    flat = spread <= 50 * jnp.finfo(spread.dtype).eps * size
    # The spread lags by half a training set, so a smooth minimum is recognised by its lack of gain.
    settled = (progress.stalled >= 6 + 2 * d) & (search.forecast.clarity > _CLEAR)
    converged = jnp.isfinite(spread) & (flat | (settled & (spread <= 1e-6 * size)))
    hopeless = jnp.min(search.training.y) - best > _HOPELESS * spread
    return converged | hopeless | adaptive.degenerate(search.gaussian)


def _step_among(seen: Population, widest: Array) -> Array:
    """The step that an earlier search had reached, judged by its best points (best first)."""
    n, d = seen.x.shape
    if n < 2 * (d + 1):
        return widest
    scatter = jnp.sqrt(jnp.mean((seen.x[1 : 2 * (d + 1)] - seen.x[:1]) ** 2))
    return jnp.clip(2 * scatter, _POLISH_STEP, widest)


def _somewhere(noise: Array, width: float) -> Array:
    """A point (d,), uniform in the middle `width` of the box."""
    return 0.5 + width * (jax.scipy.special.ndtr(noise) - 0.5)
