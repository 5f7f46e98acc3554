"""When the whole vectors of a run have nothing more to find."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup
from cedagp_jax.algorithms.plus.whole_vectors import WholeVectorSearch
from cedagp_jax.distributions import adaptive
from cedagp_jax.surrogates.scaling import lower_median

_NOISY_PATIENCE = 50  # evaluations per variable
_CLEAR = 0.8  # the clarity at which a lack of gain means that there is none to be had
_STEADY = 0.45  # the local step's success rate along a valley, where small gains add up
_NARROW = 0.01  # of the sub-vectors' typical gap: the spread at which a basin's depth is known


class Progress(NamedTuple):
    """Their `evaluations` and `best` value, and the evaluations since a gain, `stalled`.

    They have been `stagnant` since the best fell by a spread from `level`, or the spread by half
    from `widest`. Under noise one value proves nothing, so gains are falls in the median's `level`.
    """

    evaluations: Array
    best: Array
    stalled: Array
    stagnant: Array
    level: Array
    widest: Array


def no_progress(best: Array) -> Progress:
    none = jnp.int32(0)
    unknown = jnp.full_like(best, jnp.inf)
    return Progress(none, best, none, none, unknown, unknown)


def progressed(
    setup: PlusSetup, progress: Progress, search: WholeVectorSearch, told: Observed
) -> Progress:
    """After a generation that `search` has not yet recorded."""
    lowest = jnp.min(told.y)
    level = progress.level
    spread = jnp.nan_to_num(search.spread, posinf=0)
    least = jnp.maximum(100 * jnp.finfo(lowest.dtype).eps * jnp.abs(lowest), 1e-8 * spread)
    best = jnp.minimum(progress.best, lowest)
    count = len(told.x)
    if setup.parts.noisy:
        latest = search.training.followed_by(told).y[-10 * setup.dim :]
        median = lower_median(latest, jnp.isfinite(latest))
        gained = (median < level - spread / 5) | (progress.evaluations < len(latest))
        level = jnp.where(gained, median, level)
        stagnates = jnp.bool_(False)
    else:
        gained = progress.best - lowest > least
        stagnates = (
            (spread > progress.widest / 2) & (level - best < spread) & (search.success < _STEADY)
        )
        level = jnp.where(stagnates, level, best)
    if setup.parts.constraints:  # until a point is feasible, less violation is a gain
        gained |= jnp.isinf(progress.best) & jnp.any(search.training.beaten_by(told))
    return Progress(
        evaluations=progress.evaluations + count,
        best=best,
        stalled=jnp.where(gained, 0, progress.stalled + count),
        stagnant=jnp.where(stagnates, progress.stagnant + count, 0),
        level=level,
        widest=jnp.where(stagnates, jnp.maximum(progress.widest, spread), spread),
    )


def spent(
    setup: PlusSetup, search: WholeVectorSearch, progress: Progress, best: Array, params: PlusParams
) -> Array:
    """Whether they have converged, or can no longer catch up with the `best` value so far."""
    spread = search.spread
    size = jnp.abs(progress.best)
    d = setup.dim
    flat = (spread <= 50 * jnp.finfo(spread.dtype).eps * size) & (progress.evaluations > 0)
    # The spread lags by half a training set, so a smooth minimum is recognised by its lack of gain.
    settled = (progress.stalled >= 6 + 2 * d) & (search.forecast.clarity > _CLEAR)
    settled |= progress.stalled >= _patience(setup)  # rounding errors leave the GP no clarity
    converged = jnp.isfinite(spread) & (flat | (settled & (spread <= 1e-6 * size)))
    hopeless = jnp.min(search.training.y) - best > params.hopeless_gap * spread
    # Noise, a grid or a constraint can keep the spread from ever falling.
    if setup.parts.noisy:
        stuck = progress.stalled > noisy_patience(setup)
    else:
        hemmed_in = search.forecast.binding | jnp.isinf(spread) | bool(setup.parts.grid.axes)
        stuck = hemmed_in & (progress.stalled > (30 + 2 * d) * setup.generation)
    return converged | hopeless | stuck | adaptive.degenerate(search.gaussian)


def unpromising(
    setup: PlusSetup, search: WholeVectorSearch, progress: Progress, behind: Array, gap: Array
) -> Array:
    """Whether a quick run goes nowhere, or polishes a basin though it is `behind` another."""
    if setup.parts.noisy:
        return jnp.bool_(False)
    return (progress.stagnant > _patience(setup)) | (behind & (search.spread < _NARROW * gap))


def impatience(setup: PlusSetup, search: WholeVectorSearch, progress: Progress) -> Array:
    """Zero, until they have long been stagnant. A slow run may be so for longer."""
    late = progress.stagnant.astype(search.cooling.dtype) / _patience(setup)
    return 3 * jnp.maximum(jnp.where(search.cooling < 1, late - 0.7, late - 0.3), 0)


def noisy_patience(setup: PlusSetup) -> int:
    """Past a full training set, staying on would average nothing more."""
    return min(setup.training, _NOISY_PATIENCE * setup.dim)


def _patience(setup: PlusSetup) -> int:
    return (30 + 8 * setup.dim) * max(1, setup.config.batch_size // 4)
