"""Noisy values: when to stop cooling, and which point to recommend."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.whole_vectors import Search, training_frame
from cedagp_jax.numerics import flow
from cedagp_jax.surrogates import local_gp
from cedagp_jax.surrogates.gp import sensitivity
from cedagp_jax.surrogates.kernels import Kernel
from cedagp_jax.surrogates.scaling import lower_median, tame

# In decades of signal over noise, as `local_gp.clarity` counts.
_HELD_CLARITY = 0.5
_TRUSTED_CLARITY = 1.5
_NEIGHBOURHOOD = 2.0  # in median distances of the training set
_FITTING_STEPS = 40


class Recommendation(NamedTuple):
    """An evaluated point `x` (d,), the GP's `value` for it and that value's `standard_error`."""

    x: Array
    value: Array
    standard_error: Array


def cooling(clarity: Array) -> Array:
    """A factor on the cooling rate. Draws that differ by less than the noise teach nothing."""
    return jnp.clip(2 * (clarity - _HELD_CLARITY), -1, 1)


def trusted(clarity: Array) -> Array:
    """Whether a lower value means a better point, rather than luck."""
    return clarity > _TRUSTED_CLARITY


def recommend(search: Search, y: Array, kernel: Kernel) -> Recommendation:
    """The feasible training point with the lowest mean plus standard error; NaN if there is none.

    `y` (n,) are the training set's values. The search's own GP warps them and lets the noise
    grow outward, which would bias an estimate; this one does neither, and is fitted to the end.
    """
    z = training_frame(search)[1]
    used = jnp.isfinite(y) & (jnp.linalg.norm(z, axis=1) <= _NEIGHBOURHOOD)
    z, y = jnp.where(used[:, None], z, 0), tame(jnp.where(used, y, jnp.inf))
    middle = lower_median(y, used)
    scale = jnp.max(jnp.abs(y - middle)) + jnp.finfo(y.dtype).tiny
    targets = ((y - middle) / scale)[:, None]

    def fit(last: tuple[local_gp.Tuning, local_gp.LocalGP]) -> tuple:
        theta = last[0].theta.at[-1].set(0)
        factor = local_gp.factorise(theta, z, used, kernel)
        weights, variance, _ = local_gp.likeliest(factor, targets, 0 * targets)
        gradient = factor.gradients(
            sensitivity(weights / jnp.sqrt(variance), factor.whitener)
        ).theta
        tuning = local_gp.tune(last[0], jnp.nan_to_num(gradient), 1.0)
        return tuning, local_gp.LocalGP(theta, z, weights, factor.whitener, variance)

    gp = flow.repeat(_FITTING_STEPS, fit, (search.tuning, local_gp.blank(z)))[1]
    mean, std = local_gp.predict(gp, z, kernel)
    eligible = used & jnp.isfinite(search.training.y)
    best = jnp.argmin(jnp.where(eligible, mean + std, jnp.inf))
    found = Recommendation(search.training.x[best], middle + scale * mean[best], scale * std[best])
    return jax.tree.map(lambda part: jnp.where(eligible[best], part, jnp.nan), found)
