"""Under noise: which evaluated point seems best, and what it is really worth."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import model
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import PlusSetup
from cedagp_jax.distributions.adaptive import Gaussian
from cedagp_jax.numerics import flow
from cedagp_jax.surrogates import local_gp
from cedagp_jax.surrogates.fitting import Tuning
from cedagp_jax.surrogates.scaling import lower_median, tame

_NEIGHBOURHOOD = 2.0  # in median distances of the training set
_FITTING_STEPS = 40


class Recommendation(NamedTuple):
    """An evaluated point `x` (d,), the GP's `value` for it and that value's `standard_error`.

    `noise` is the deviation of one observation. A value of +inf means that there is no point.
    """

    x: Array
    value: Array
    standard_error: Array
    noise: Array


def no_recommendation(x: Array) -> Recommendation:
    zero = jnp.zeros((), x.dtype)
    return Recommendation(x, zero + jnp.inf, zero, zero)


def better(
    incumbent: Recommendation, challenger: Recommendation, averaged: Array
) -> Recommendation:
    """A `challenger` that has not `averaged` yet may be lucky, and must win by a wide margin."""
    doubt = jnp.maximum(challenger.standard_error, jnp.where(averaged, 0, 3 * incumbent.noise))
    wins = challenger.value + doubt < incumbent.value + incumbent.standard_error
    return optax.tree.where(wins, challenger, incumbent)


def recommend(
    setup: PlusSetup, gaussian: Gaussian, training: Observed, tuning: Tuning, careful: Array | bool
) -> Recommendation:
    """The feasible training point with the lowest mean plus standard error.

    The search's own GP picks it. That one warps the values and lets the noise grow outward, which
    would bias an estimate; so the estimate comes from one that does neither. If `careful`, it is
    fitted to the end, which takes most of the time.
    """
    kernel = setup.config.kernel
    optimizer = setup.config.optimizer
    fitted = model.refit(setup, tuning, gaussian, training, 1.0).model
    means, stds = model.predict(setup, fitted, training.x)
    z = fitted.gp.z
    y = training.outputs[:, 0]
    used = jnp.isfinite(y) & (jnp.linalg.norm(z, axis=1) <= _NEIGHBOURHOOD)
    z = jnp.where(used[:, None], z, 0)
    y = tame(jnp.where(used, y, jnp.inf))
    middle = lower_median(y, used)
    scale = jnp.max(jnp.abs(y - middle)) + jnp.finfo(y.dtype).tiny
    targets = local_gp.unwarped((y - middle) / scale)

    def fit(last: tuple) -> tuple:
        _, tuning, left = last
        even = tuning._replace(theta=tuning.theta.at[-1].set(0))
        return *local_gp.step(even, z, used, lambda _: targets, kernel, optimizer, 1.0)[
            :2
        ], left - 1

    first = local_gp.blank(z), tuning, jnp.where(careful, _FITTING_STEPS, 1)
    gp = flow.while_loop(lambda last: last[2] > 0, fit, first)[0]
    (mean,), (std,) = local_gp.predict(gp, z, kernel)
    bounds = jnp.where(used & jnp.isfinite(training.y), means[0] + stds[0], jnp.inf)
    best = jnp.argmin(bounds)
    noise = scale * jnp.sqrt(local_gp.noise_variance(gp))
    value = jnp.where(jnp.isfinite(bounds[best]), middle + scale * mean[best], jnp.inf)
    return Recommendation(training.x[best], value, scale * std[best], noise)
