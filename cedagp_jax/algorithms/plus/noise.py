"""Noisy values: when to stop cooling, how many to average, and which to disbelieve."""

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus import model
from cedagp_jax.algorithms.plus.observed import Observed, observe
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup, ample
from cedagp_jax.distributions.adaptive import Gaussian
from cedagp_jax.numerics import flow
from cedagp_jax.numerics.linalg import diagonal
from cedagp_jax.surrogates import core, local_gp
from cedagp_jax.surrogates.fitting import Tuning
from cedagp_jax.surrogates.scaling import lower_median

_AMPLE_SIGNAL = 0.9  # in decades of signal over noise, as `local_gp.clarity` counts
_WILD = 4.5 / 0.6745  # 4.5 standard deviations, in median absolute ones
_MOST_OUTLIERS = 3  # in a generation


def cooling(signal: Array) -> Array:
    """A factor on the cooling rate. Draws that differ by less than the noise teach nothing."""
    return jnp.clip(2 * (signal - _AMPLE_SIGNAL), -1, 1)


def persistence(signal: Array) -> Array:
    """A factor on the persistence rate. A path that the noise laid says nothing of the step."""
    return jnp.clip(1 + 2 * (signal - _AMPLE_SIGNAL), 0, 1)


def trusted(signal: Array) -> Array:
    """Whether a lower value means a better point, rather than luck."""
    return signal > _AMPLE_SIGNAL


def window(setup: PlusSetup, size: Array, signal: Array) -> Array:
    """How many of the latest points to train on next. It grows while noise hides the signal."""
    size += setup.generation * jnp.clip(2 * (_AMPLE_SIGNAL - signal), -1, 1)
    return jnp.clip(size, ample(setup.dim), setup.training)


def refit(
    setup: PlusSetup, tuning: Tuning, gaussian: Gaussian, training: Observed, params: PlusParams
) -> tuple[model.Refit, Array]:
    """`model.refit`, and once more if it shows outliers. Also says which rows (n,) those are."""

    def attempt(last: tuple[model.Refit, Array, Array]) -> tuple[model.Refit, Array, Array]:
        _, wild, _ = last
        believed = observe(*training[:2], training.exact & ~wild)
        fit = model.refit(setup, tuning, gaussian, believed, params.learning_rate)
        found = _outliers(setup, fit.model.gp, believed.exact) & fit.sound & ~jnp.any(wild)
        return fit, wild | found, jnp.any(found)

    first = model.no_fit(setup, gaussian, training), jnp.zeros_like(training.exact), jnp.bool_(True)
    return flow.while_loop(lambda last: last[2], attempt, first)[:2]


def _outliers(setup: PlusSetup, gp: local_gp.LocalGP, used: Array) -> Array:
    """Which values (n,) the others flatly contradict, as they do a glitch of an instrument.

    A value is judged by its leave-one-out residual. The worst are taken out one by one, since
    each distorts the residuals of its neighbours.
    """

    def drop_worst(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, weights, precision = last
        residuals = jnp.where(kept, jnp.abs(weights) / jnp.sqrt(diagonal(precision)), 0)
        worst = jnp.argmax(residuals)
        wild = residuals[worst] > _WILD * lower_median(residuals, kept)
        wild &= jnp.sum(kept) > 4 * setup.dim + 8
        column = jnp.where(wild, precision[worst] / precision[worst, worst], 0)
        precision -= jnp.outer(column, precision[worst])
        return kept.at[worst].set(kept[worst] & ~wild), weights - column * weights[worst], precision

    start = used, gp.weights[0], core.precision(gp.factor)
    return used & ~flow.repeat(_MOST_OUTLIERS, drop_worst, start)[0]
