"""Gaussian process regression: covariance, likelihood and prediction (Eq. 5-10)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics import linalg
from cedagp_jax.surrogates.kernels import Kernel, squared_exponential


class Hyperparameters(NamedTuple):
    """Θ: the `variance` v0 (), the `lengths` λ (d,) and the `noise` variance σ_n² ()."""

    variance: Array
    lengths: Array
    noise: Array


class Posterior(NamedTuple):
    """A GP conditioned on `x` (n, d): `weights` K⁻¹y (n,), `whitener` L⁻¹ (n, n), K = LLᵀ.

    `jitters` counts the times that K's diagonal had to be raised.
    """

    theta: Hyperparameters
    x: Array
    weights: Array
    whitener: Array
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
    return linalg.plus_diagonal(covariance(theta, x, x, kernel), theta.noise)


def log_likelihood(
    theta: Hyperparameters, x: Array, y: Array, kernel: Kernel = squared_exponential
) -> Array:
    """Eq. 6 for inputs (n, d) and targets (n,). Its gradient by JAX is Eq. 7."""
    misfit, log_determinant = likelihood_terms(noisy_covariance(theta, x, kernel), y)
    return -(misfit + log_determinant + len(y) * math.log(2 * math.pi)) / 2


def likelihood_terms(k: Array, y: Array) -> tuple[Array, Array]:
    """The two terms of Eq. 6 that depend on K (n, n): yᵀK⁻¹y and log|K|."""
    return terms_from_whitener(k, y, linalg.invert_factor(linalg.cholesky(k)))


@jax.custom_jvp
def terms_from_whitener(k: Array, y: Array, whitener: Array) -> tuple[Array, Array]:
    """`likelihood_terms`, for a caller who has K's `whitener` L⁻¹ (n, n) and wants to keep it."""
    white = whitener @ y
    return white @ white, -2 * jnp.sum(jnp.log(linalg.diagonal(whitener)))


@terms_from_whitener.defjvp
def _equation_7(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple, tuple]:
    """Eq. 7's terms, −yᵀK⁻¹ dK K⁻¹y and tr(K⁻¹ dK): cheaper than differentiating the factor."""
    (_, y, whitener), (dk, dy, _) = primals, tangents
    weights = whitener @ y @ whitener
    by_misfit = 2 * weights @ dy - jnp.sum(jnp.outer(weights, weights) * dk)
    return terms_from_whitener(*primals), (by_misfit, jnp.sum(linalg.gram(whitener) * dk))


def sensitivity(weights: Array, whitener: Array) -> Array:
    """∂L/∂K = ½ (K⁻¹y yᵀK⁻¹ − K⁻¹), from `weights` K⁻¹y (n,) and `whitener` L⁻¹ (n, n).

    Several outputs (m, n) add up their first terms.
    """
    rows = jnp.atleast_2d(weights)
    return (rows.T @ rows - linalg.gram(whitener)) / 2


def condition(
    theta: Hyperparameters, x: Array, y: Array, kernel: Kernel = squared_exponential
) -> Posterior:
    """Factor K once for inputs (n, d) and targets (n,), so that predictions are cheap."""
    factor, jitters = linalg.jittered_cholesky(noisy_covariance(theta, x, kernel))
    whitener = linalg.invert_factor(factor)
    return Posterior(theta, x, whitener @ y @ whitener, whitener, jitters)


def predict(gp: Posterior, x: Array, kernel: Kernel = squared_exponential) -> Prediction:
    """Eq. 9 and 10 at (m, d) points: mean k*ᵀK⁻¹y, variance k(x*, x*) − k*ᵀK⁻¹k*."""
    cross = covariance(gp.theta, gp.x, x, kernel)
    prior = jax.vmap(lambda row: covariance(gp.theta, row[None], row[None], kernel)[0, 0])(x)
    variance = prior - linalg.squared_lengths(gp.whitener, cross)
    # Rounding can push the variance to zero, where the root has no derivative.
    floor = jnp.finfo(variance.dtype).eps * gp.theta.variance
    return Prediction(gp.weights @ cross, jnp.sqrt(jnp.maximum(variance, floor)))
