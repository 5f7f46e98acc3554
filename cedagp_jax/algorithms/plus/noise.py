"""Noisy values: when to stop cooling, and which point to recommend."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus.model import training_frame
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.distributions.adaptive import Gaussian
from cedagp_jax.numerics import flow
from cedagp_jax.surrogates import local_gp
from cedagp_jax.surrogates.kernels import Kernel
from cedagp_jax.surrogates.scaling import lower_median, tame

# In decades of signal over noise, as `local_gp.clarity` counts.
_HELD_CLARITY = 0.5
_TRUSTED_CLARITY = 1.5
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


def better(champion: Recommendation, challenger: Recommendation, averaged: Array) -> Recommendation:
    """A `challenger` that has not `averaged` yet may be lucky, and must win by a wide margin."""
    doubt = jnp.maximum(challenger.standard_error, jnp.where(averaged, 0, 3 * champion.noise))
    wins = challenger.value + doubt < champion.value + champion.standard_error
    return optax.tree.where(wins, challenger, champion)


def cooling(clarity: Array) -> Array:
    """A factor on the cooling rate. Draws that differ by less than the noise teach nothing."""
    return jnp.clip(2 * (clarity - _HELD_CLARITY), -1, 1)


def trusted(clarity: Array) -> Array:
    """Whether a lower value means a better point, rather than luck."""
    return clarity > _TRUSTED_CLARITY


def recommend(
    gaussian: Gaussian, training: Observed, tuning: local_gp.Tuning, kernel: Kernel
) -> Recommendation:
    """The feasible training point with the lowest mean plus standard error.

    The search's own GP warps the values and lets the noise grow outward, which would bias an
    estimate; this one does neither, and is fitted to the end.
    """
    z, y = training_frame(gaussian, training)[1], training.outputs[:, 0]
    used = jnp.isfinite(y) & (jnp.linalg.norm(z, axis=1) <= _NEIGHBOURHOOD)
    z, y = jnp.where(used[:, None], z, 0), tame(jnp.where(used, y, jnp.inf))
    middle = lower_median(y, used)
    scale = jnp.max(jnp.abs(y - middle)) + jnp.finfo(y.dtype).tiny
    targets = ((y - middle) / scale)[:, None]

    def fit(last: tuple[local_gp.Tuning, local_gp.LocalGP]) -> tuple:
        factor = local_gp.factorise(last[0].theta.at[-1].set(0), z, used, kernel)
        weights, variance, _ = local_gp.likeliest(factor, targets, 0 * targets)
        gp, gradients = factor.posterior(weights[None], variance[None])
        return local_gp.tune(last[0], jnp.nan_to_num(gradients.theta), 1.0), gp

    gp = flow.repeat(_FITTING_STEPS, fit, (tuning, local_gp.blank(z)))[1]
    (mean,), (std,) = local_gp.predict(gp, z, kernel)
    bounds = jnp.where(used & jnp.isfinite(training.y), mean + std, jnp.inf)
    best, noise = jnp.argmin(bounds), scale * jnp.sqrt(local_gp.noise_variance(gp))
    value = jnp.where(jnp.isfinite(bounds[best]), middle + scale * mean[best], jnp.inf)
    return Recommendation(training.x[best], value, scale * std[best], noise)
