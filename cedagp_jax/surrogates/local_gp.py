"""A GP for the neighbourhood of a moving search: quadratic trend, kernel and noise.

Inputs are whitened about the search's mean, so that |z| is about 1. The hyperparameters are never
fitted to convergence: each generation takes one step up Eq. 7, from where the last one stopped.
An objective and its m constraints share the covariance and its factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.numerics.linalg import cholesky, diagonal, invert_factor, plus_diagonal
from cedagp_jax.surrogates import warping
from cedagp_jax.surrogates.ascent import ascend
from cedagp_jax.surrogates.gp import Prediction, sensitivity
from cedagp_jax.surrogates.kernels import Kernel

# One column per hyperparameter: the logarithms of the length scale and of the kernel's, the
# noise's and the cross terms' variances, then the power of |z| by which kernel and noise grow.
_START = (0.0, -2.0, -6.0, -1.0, 0.5)
_LOWEST = (-2.5, -20.0, -20.0, -8.0, 0.0)
_HIGHEST = (1.5, 4.0, 2.0, 4.0, 2.5)
_PULL_TO_START = (1.0, 0.02, 0.02, 0.2, 1.0)
_STEP = (0.1, 0.4, 0.6, 0.3, 0.08)


class Tuning(NamedTuple):
    """The hyperparameters `theta` (5,) and the running mean square of their `gradients` (5,)."""

    theta: Array
    gradients: Array


class LocalGP(NamedTuple):
    """The GP given `z` (n, d). Unused rows are zero in `weights` (1 + m, n) and `whitener` (n, n).

    `variance` (1 + m, 1) is each output's likeliest scale, and `offsets` (1 + m, 1) its prior mean.
    """

    theta: Array
    z: Array
    weights: Array
    whitener: Array
    variance: Array
    offsets: Array


class Gradients(NamedTuple):
    """Eq. 7 for `theta` (5,), and for a linear map of the inputs, `metric` (d, d)."""

    theta: Array
    metric: Array


class Factor(NamedTuple):
    """L⁻¹ (n, n) for the `size` rows of `z` that are `used`, and the map from ∂L/∂K to Eq. 7."""

    theta: Array
    z: Array
    whitener: Array
    used: Array
    size: Array
    gradients: Callable[[Array], Gradients]

    def posterior(
        self, weights: Array, variances: Array, shares: Array | float = 1.0
    ) -> tuple[LocalGP, Gradients]:
        """The GP of some outputs, and the gradient of their likelihoods, mixed by `shares`."""
        scaled, column = weights * jnp.sqrt(shares / variances)[:, None], variances[:, None]
        gp = LocalGP(self.theta, self.z, weights, self.whitener, column, jnp.zeros_like(column))
        return gp, self.gradients(sensitivity(scaled, self.whitener))


def first_tuning(dtype: DTypeLike) -> Tuning:
    return Tuning(jnp.asarray(_START, dtype), jnp.ones(len(_START), dtype))


def blank(z: Array, outputs: int = 1) -> LocalGP:
    """A GP of the right shapes that has seen nothing."""
    zeros, ones = jnp.zeros((outputs, len(z)), z.dtype), jnp.ones((outputs, 1), z.dtype)
    theta = first_tuning(z.dtype).theta
    return LocalGP(theta, jnp.zeros_like(z), zeros, jnp.diag(zeros[0]), ones, 0 * ones)


def covariance(theta: Array, a: Array, b: Array, kernel: Kernel) -> Array:
    """Constant + linear + round bowl + general quadratic + kernel, for (n, d) and (m, d) points."""
    log_length, log_kernel, _, log_cross, _ = theta
    d, products = a.shape[1], a @ b.T
    bowl = jnp.outer(jnp.sum(a**2, axis=1), jnp.sum(b**2, axis=1))
    trend = 1 + d * products + bowl + jnp.exp(log_cross) * d * products**2
    detail = kernel(a * jnp.exp(-log_length), b * jnp.exp(-log_length))
    return trend + jnp.exp(log_kernel) * jnp.outer(_growth(theta, a), _growth(theta, b)) * detail


def condition(
    theta: Array, z: Array, gaps: Array, constraints: Array, used: Array, kernel: Kernel
) -> tuple[LocalGP, Gradients]:
    """Condition on the `used` (n,) rows of `z` (n, d), each output under its likeliest warp.

    `gaps` (n,) are above the best value. The warps of `constraints` (n, m) keep their limit at 0.
    """
    factor = factorise(theta, z, used, kernel)
    weights, variance, _ = likeliest(factor, *warping.warp_all(jnp.where(used, gaps, 0)))
    if not constraints.size:
        return factor.posterior(weights[None], variance[None])

    def fit_constraint(values: Array) -> tuple[Array, Array, Array]:
        targets, log_slopes, centres = warping.squash_all(values, used)
        weights, variance, warp = likeliest(factor, targets, log_slopes)
        return weights, variance, centres[warp]

    rest, variances, centres = jax.vmap(fit_constraint)(constraints.T)
    # The hyperparameters serve the outputs that matter here: not the constraints that all obey.
    shares = jnp.append(True, jnp.any(used[:, None] & (constraints > 0), axis=0)).astype(z.dtype)
    outputs = jnp.vstack([weights, rest]), jnp.append(variance, variances)
    gp, gradients = factor.posterior(*outputs, shares / jnp.sum(shares))
    return gp._replace(offsets=jnp.pad(centres, (1, 0))[:, None]), gradients


def factorise(theta: Array, z: Array, used: Array, kernel: Kernel) -> Factor:
    """The part of conditioning that does not depend on the values."""
    count, jitter = jnp.sum(used, dtype=z.dtype), 500 * jnp.finfo(z.dtype).eps

    def noisy_covariance(theta: Array, z: Array) -> Array:
        k = covariance(theta, z, z, kernel)
        rounding = jitter * jax.lax.stop_gradient(diagonal(k))
        noise = jnp.exp(theta[2]) * _growth(theta, z) ** 2 + rounding
        return plus_diagonal(jnp.where(jnp.outer(used, used), k, 0), jnp.where(used, noise, 1))

    def gradients(by_covariance: Array) -> Gradients:
        by_theta, by_z = pull_back(by_covariance)
        by_metric = z.T @ by_z / count
        return Gradients(by_theta, (by_metric + by_metric.T) / 2)

    k, pull_back = jax.vjp(noisy_covariance, theta, z)
    whitener = jnp.where(used[None], invert_factor(cholesky(k)), 0)
    return Factor(theta, z, whitener, used, count, gradients)


def likeliest(factor: Factor, targets: Array, log_slopes: Array) -> tuple[Array, Array, Array]:
    """The weights (n,), variance and index of the likeliest of the warped `targets` (n, w)."""
    whitener, used, count = factor.whitener, factor.used, factor.size
    white = whitener @ targets
    variances = jnp.sum(white**2, axis=0) / count + jnp.finfo(targets.dtype).tiny
    slopes = used.astype(targets.dtype) @ log_slopes
    warp = warping.most_likely(slopes - count / 2 * jnp.log(variances))
    return white[:, warp] @ whitener, variances[warp], warp


def tune(tuning: Tuning, gradient: Array, pace: float) -> Tuning:
    """One RMSprop step up the likelihood, under a weak prior and within limits."""
    start, lowest, highest, pull, step = jnp.asarray(
        (_START, _LOWEST, _HIGHEST, _PULL_TO_START, _STEP), gradient.dtype
    )
    gradient = gradient - pull * (tuning.theta - start)
    theta, squares = ascend(*tuning, gradient, pace * step)
    return Tuning(jnp.clip(theta, lowest, highest), squares)


def mean(gp: LocalGP, z: Array, kernel: Kernel) -> Array:
    """Eq. 9 at (p, d) points, in warped units: (1 + m, p)."""
    return gp.offsets + gp.weights @ covariance(gp.theta, gp.z, z, kernel)


def predict(gp: LocalGP, z: Array, kernel: Kernel) -> Prediction:
    """Eq. 9 and 10 at (p, d) points, in warped units: (1 + m, p) each."""
    cross = covariance(gp.theta, gp.z, z, kernel)
    prior = jax.vmap(lambda row: covariance(gp.theta, row[None], row[None], kernel)[0, 0])(z)
    unexplained = jnp.maximum(prior - jnp.sum((gp.whitener @ cross) ** 2, axis=0), 0)
    return Prediction(gp.offsets + gp.weights @ cross, jnp.sqrt(gp.variance * unexplained[None]))


def noise_variance(gp: LocalGP) -> Array:
    """The objective's σ_n², at |z| = 1."""
    return gp.variance[0, 0] * jnp.exp(gp.theta[2])


def clarity(gp: LocalGP, mean: Array, std: Array) -> Array:
    """Decades by which some predictions' differences exceed the noise and `std`, in [−1, 2]."""
    doubt = jnp.mean(std**2) + noise_variance(gp)
    return jnp.clip(jnp.nan_to_num(jnp.log10(jnp.var(mean) / doubt) / 2), -1, 2)


def _growth(theta: Array, z: Array) -> Array:
    """What a quadratic misses grows with the distance from the centre: (n,)."""
    return jnp.exp(theta[4] / 2 * jnp.log((jnp.sum(z**2, axis=1) + 0.02) / 1.02))
