"""Noisy values: when to stop cooling, how many to average, and which to disbelieve."""

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.model import training_frame
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import Setup, ample
from cedagp_jax.distributions.adaptive import Gaussian
from cedagp_jax.numerics import flow
from cedagp_jax.numerics.linalg import diagonal, gram
from cedagp_jax.surrogates import local_gp
from cedagp_jax.surrogates.scaling import gaps_above_best, lower_median
from cedagp_jax.surrogates.warping import warp_all

# In decades of signal over noise, as `local_gp.clarity` counts.
_HELD_SIGNAL, _TRUSTED_SIGNAL, _AMPLE_SIGNAL = 0.55, 0.9, 0.9
_WILD = 4.5 / 0.6745  # 4.5 standard deviations, in median absolute ones
_MOST_OUTLIERS = 3  # in a generation


def cooling(signal: Array) -> Array:
    """A factor on the cooling rate. Draws that differ by less than the noise teach nothing."""
    return jnp.clip(2 * (signal - _HELD_SIGNAL), -1, 1)


def trusted(signal: Array) -> Array:
    """Whether a lower value means a better point, rather than luck."""
    return signal > _TRUSTED_SIGNAL


def window(setup: Setup, size: Array, signal: Array) -> Array:
    """How many of the latest points to train on next. It grows while noise hides the signal."""
    size += setup.generation * jnp.clip(2 * (_AMPLE_SIGNAL - signal), -1, 1)
    return jnp.clip(size, ample(setup.dim), setup.training)


def outliers(
    setup: Setup, gaussian: Gaussian, training: Observed, tuning: local_gp.Tuning
) -> Array:
    """Which values (n,) the others flatly contradict, as they do a glitch of an instrument.

    A value is judged by its leave-one-out residual. The worst are taken out one by one, since
    each distorts the residuals of its neighbours.
    """
    used, z = training.exact, training_frame(gaussian, training)[1]
    factor = local_gp.factorise(tuning.theta, z, used, setup.config.kernel)
    gaps = gaps_above_best(training.outputs[:, 0], used)[0]
    weights = local_gp.likeliest(factor, *warp_all(jnp.where(used, gaps, 0)))[0]

    def drop_worst(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, weights, precision = last
        residuals = jnp.where(kept, jnp.abs(weights) / jnp.sqrt(diagonal(precision)), 0)
        worst = jnp.argmax(residuals)
        wild = residuals[worst] > _WILD * lower_median(residuals, kept)
        wild &= jnp.sum(kept) > 4 * setup.dim + 8
        column = jnp.where(wild, precision[worst] / precision[worst, worst], 0)
        precision -= jnp.outer(column, precision[worst])
        return kept.at[worst].set(kept[worst] & ~wild), weights - column * weights[worst], precision

    start = used, weights, gram(factor.whitener)
    return used & ~flow.repeat(_MOST_OUTLIERS, drop_worst, start)[0]
