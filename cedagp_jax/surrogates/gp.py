"""Gaussian process regression: covariance, likelihood and prediction (Eq. 5-10)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from cedagp_jax.surrogates.kernels import Kernel, squared_exponential
from cedagp_jax.surrogates.linalg import cholesky, gram, invert_factor, jittered_cholesky


class Hyperparameters(NamedTuple):
    """Θ: the `variance` v0 (), the `lengths` λ (d,) and the `noise` variance σ_n² ()."""

    variance: Array
    lengths: Array
    noise: Array


class Posterior(NamedTuple):
    """A GP conditioned on `x` (n, d): `weights` K⁻¹y (n,), `factor` L (n, n), K = LLᵀ.

    `jitters` counts the times that K's diagonal had to be raised.
    """

    theta: Hyperparameters
    x: Array
    weights: Array
    factor: Array
    jitters: Array


class Prediction(NamedTuple):
    """The `mean` ŷ (m,) and standard deviation `std` σ̂ (m,) of Eq. 8."""

    mean: Array
    std: Array


def covariance(
    theta: Hyperparameters, a: Array, b: Array, kernel: Kernel = squared_exponential
) -> Array:
    """Eq. 5 between (n, d) and (m, d) points, without the noise term: (n, m)."""
    return theta.variance * kernel(a / theta.lengths, b / theta.lengths)


def noisy_covariance(
    theta: Hyperparameters, x: Array, kernel: Kernel = squared_exponential
) -> Array:
    """K: Eq. 5 among (n, d) points, with σ_n² on the diagonal."""
    return covariance(theta, x, x, kernel) + theta.noise * jnp.eye(len(x), dtype=x.dtype)


def log_likelihood(
    theta: Hyperparameters, x: Array, y: Array, kernel: Kernel = squared_exponential
) -> Array:
    """Eq. 6 for inputs (n, d) and targets (n,). Its gradient by JAX is Eq. 7."""
    return log_density(noisy_covariance(theta, x, kernel), y)


@jax.custom_jvp
def log_density(k: Array, y: Array) -> Array:
    """Eq. 6: −½ yᵀK⁻¹y − ½ log|K| − (n/2) log 2π."""
    factor = cholesky(k)
    return _log_density(factor, solve_triangular(factor, y, lower=True))


@log_density.defjvp
def _equation_7(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Eq. 7: ½ yᵀK⁻¹ dK K⁻¹y − ½ tr(K⁻¹ dK). Cheaper than differentiating the factorisation."""
    (k, y), (dk, dy) = primals, tangents
    factor = cholesky(k)
    whitener = invert_factor(factor)
    white = whitener @ y
    weights = white @ whitener
    return _log_density(factor, white), jnp.sum(sensitivity(weights, whitener) * dk) - weights @ dy


def sensitivity(weights: Array, whitener: Array) -> Array:
    """∂L/∂K = ½ (K⁻¹y yᵀK⁻¹ − K⁻¹), from `weights` K⁻¹y (n,) and `whitener` L⁻¹ (n, n)."""
    return (jnp.outer(weights, weights) - gram(whitener)) / 2


def _log_density(factor: Array, white: Array) -> Array:
    constant = len(white) / 2 * math.log(2 * math.pi)
    return -white @ white / 2 - jnp.sum(jnp.log(jnp.diag(factor))) - constant


def condition(
    theta: Hyperparameters, x: Array, y: Array, kernel: Kernel = squared_exponential
) -> Posterior:
    """Factor K once for inputs (n, d) and targets (n,), so that predictions are cheap."""
    factor, jitters = jittered_cholesky(noisy_covariance(theta, x, kernel))
    return Posterior(theta, x, cho_solve((factor, True), y), factor, jitters)


def predict(gp: Posterior, x: Array, kernel: Kernel = squared_exponential) -> Prediction:
    """Eq. 9 and 10 at (m, d) points: mean k*ᵀK⁻¹y, variance k(x*, x*) − k*ᵀK⁻¹k*."""
    cross = covariance(gp.theta, x, gp.x, kernel)
    prior = jax.vmap(lambda row: covariance(gp.theta, row[None], row[None], kernel)[0, 0])(x)
    variance = prior - jnp.sum(solve_triangular(gp.factor, cross.T, lower=True) ** 2, axis=0)
    # Rounding can push the variance to zero, where the root has no derivative.
    floor = jnp.finfo(variance.dtype).eps * gp.theta.variance
    return Prediction(cross @ gp.weights, jnp.sqrt(jnp.maximum(variance, floor)))
