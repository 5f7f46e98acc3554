"""When the whole vectors of a run have nothing more to find."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup
from cedagp_jax.algorithms.plus.whole_vectors import WholeVectorSearch
from cedagp_jax.distributions import adaptive
from cedagp_jax.surrogates.scaling import lower_median

_PATIENCE = 5  # horizons without a gain, and longer for a slow run
_NOISY_PATIENCE = 50  # evaluations per variable
_SETTLED = 1e-6  # a spread or a gain, relative to the value or the spread, that no longer matters
CLEAR = 0.8  # the clarity from which the GP is believed


class Progress(NamedTuple):
    """Their `evaluations` and `best` value, and the evaluations since a gain, `stalled`.

    Under noise one value proves nothing, so gains are falls in the median's `level`.
    """

    evaluations: Array
    best: Array
    stalled: Array
    level: Array


def no_progress(best: Array) -> Progress:
    none = jnp.int32(0)
    return Progress(none, best, none, jnp.full_like(best, jnp.inf))


def progressed(
    setup: PlusSetup, progress: Progress, search: WholeVectorSearch, told: Observed
) -> Progress:
    """After a generation that `search` has not yet recorded."""
    lowest = jnp.min(told.y)
    level = progress.level
    spread = jnp.nan_to_num(search.spread, posinf=0)
    count = len(told.x)
    if setup.parts.noisy:
        latest = search.training.followed_by(told).y[-10 * setup.dim :]
        median = lower_median(latest, jnp.isfinite(latest))
        gained = (median < level - spread / 5) | (progress.evaluations < len(latest))
        level = jnp.where(gained, median, level)
    else:
        gained = progress.best - lowest > jnp.maximum(_rounding(lowest), _SETTLED * spread)
    if setup.parts.constraints:  # until a point is feasible, less violation is a gain
        gained |= jnp.isinf(progress.best) & jnp.any(search.training.beaten_by(told))
    stalled = jnp.where(gained, 0, progress.stalled + count)
    return Progress(
        progress.evaluations + count, jnp.minimum(progress.best, lowest), stalled, level
    )


def spent(
    setup: PlusSetup, search: WholeVectorSearch, progress: Progress, best: Array, params: PlusParams
) -> Array:
    """Whether they have converged, or can no longer catch up with the `best` value so far."""
    spread = search.spread
    flat = (spread <= _rounding(progress.best)) & (progress.evaluations > 0)
    # The spread lags by half a training set, so a smooth minimum is recognised by its lack of gain.
    settled = (progress.stalled >= setup.horizon) & (search.forecast.clarity > CLEAR)
    settled &= spread <= _SETTLED * jnp.abs(progress.best)
    converged = jnp.isfinite(spread) & (flat | settled)
    hopeless = jnp.min(search.training.y) - best > params.hopeless_gap * spread
    # Noise, a plateau, a grid or a constraint can keep the spread from ever falling.
    if setup.parts.noisy:
        stuck = progress.stalled > noisy_patience(setup)
    else:
        stuck = progress.stalled.astype(spread.dtype) * search.cooling > _PATIENCE * setup.horizon
    return converged | hopeless | stuck | adaptive.degenerate(search.gaussian)


def noisy_patience(setup: PlusSetup) -> int:
    """Past a full training set, staying on would average nothing more."""
    return min(setup.training, _NOISY_PATIENCE * setup.dim)


def _rounding(value: Array) -> Array:
    return 50 * jnp.finfo(value.dtype).eps * jnp.abs(value)
