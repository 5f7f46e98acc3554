"""The algebra that every GP of the package shares: Eq. 6, 7, 9 and 10, on matrices.

    y = Hβ + f + ε,    f ~ N(0, v0 C),    ε ~ N(0, v0 diag(noise)),    K = C + diag(noise)

A GP supplies its kernel's matrix C, its noise, the mask of the rows that are `used` and any
features H of its mean. `surrogates.fitting` then steps its hyperparameters with optax.
Targets are (n,), or (n, k) for k outputs that share K.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics import linalg
from cedagp_jax.numerics.signatures import full_precision


class Factor(NamedTuple):
    """The `whitener` L⁻¹ (n, n) of K = LLᵀ, zero in unused columns, and log|K|.

    With a mean Hβ, L⁻¹H = QR gives the `basis` Q (n, p) and the `root` R⁻¹ (p, p) of β's
    covariance. The `log_determinant` then includes log|HᵀK⁻¹H|, which makes Eq. 6 the restricted
    likelihood: that of the part of y which no β explains.
    """

    whitener: Array
    log_determinant: Array
    basis: Array | None = None
    root: Array | None = None


def with_noise(correlations: Array, noise: Array, used: Array | None = None) -> Array:
    """K (n, n), with `noise` () or (n,) on its diagonal. An unused row is one of the identity."""
    if used is None:
        return linalg.plus_diagonal(correlations, noise)
    masked = jnp.where(jnp.outer(used, used), correlations, 0)
    return linalg.plus_diagonal(masked, jnp.where(used, noise, 1))


def factorise(
    k: Array, used: Array | None = None, features: Array | None = None, precision: float = 0.0
) -> Factor:
    """The factor of K (n, n), which is NaN unless K is positive definite.

    `features` H (n, p) give the GP a mean, whose β has a prior of this faint `precision`.
    The factor then carries no derivative, though Eq. 6 does.
    """
    if features is not None:
        k, features = jax.lax.stop_gradient((k, features))
    factor = from_whitener(linalg.invert_factor(linalg.cholesky(k)))
    if used is not None:
        factor = factor._replace(whitener=jnp.where(used[None], factor.whitener, 0))
    if features is None:
        return factor
    prior = precision**0.5 * jnp.eye(features.shape[1], dtype=k.dtype)
    basis, upper = linalg.qr(jnp.concatenate([factor.whitener @ features, prior]))
    of_mean = 2 * jnp.sum(jnp.log(jnp.abs(linalg.diagonal(upper))))
    root = linalg.invert_factor(upper.T).T
    return Factor(factor.whitener, factor.log_determinant + of_mean, basis[: len(k)], root)


def with_a_level(factor: Factor) -> Factor:
    """The factor of a GP with an unknown constant mean. Unlike `features`, it keeps derivatives."""
    ones = jnp.sum(factor.whitener, axis=1, keepdims=True)
    length = jnp.linalg.norm(ones)
    log_determinant = factor.log_determinant + 2 * jnp.log(length)
    return Factor(factor.whitener, log_determinant, ones / length, jnp.reshape(1 / length, (1, 1)))


def from_whitener(whitener: Array) -> Factor:
    """The factor whose L⁻¹ (n, n) is known."""
    return Factor(whitener, -2 * jnp.sum(jnp.log(linalg.diagonal(whitener))))


def whiten(factor: Factor, y: Array) -> Array:
    """L⁻¹(y − Hβ), with the likeliest β. It has the shape of `y`."""
    return _less_the_mean(factor, factor.whitener @ y)


def weights(factor: Factor, y: Array) -> Array:
    """K⁻¹(y − Hβ), so that Eq. 9 is h*ᵀβ + k*ᵀ weights. It has the shape of `y`."""
    return (whiten(factor, y).T @ factor.whitener).T


def coefficients(factor: Factor, y: Array) -> Array:
    """The likeliest β, (p,) or (p, k), by generalised least squares."""
    assert factor.root is not None and factor.basis is not None
    return factor.root @ (factor.basis.T @ (factor.whitener @ y))


@jax.custom_jvp
@full_precision
def likelihood_terms(k: Array, y: Array, factor: Factor) -> tuple[Array, Array]:
    """The terms of Eq. 6: the misfit yᵀK⁻¹y of each output, () or (k,), and log|K|.

    They are computed from K's `factor`, and differentiated with respect to `k` and `y`.
    """
    return jnp.sum(whiten(factor, y) ** 2, axis=0), factor.log_determinant


@likelihood_terms.defjvp
@full_precision
def _equation_7(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Eq. 7's terms, −yᵀK⁻¹ dK K⁻¹y and tr(K⁻¹ dK): cheaper than differentiating the factor."""
    dk, dy, _ = tangents
    w, inverse = _solved(*primals)
    if w.ndim == 1:  # this way XLA fuses the product with the kernel's own derivative
        by_misfit = 2 * w @ dy - jnp.sum(jnp.outer(w, w) * dk)
    else:
        by_misfit = jnp.sum(w * (2 * dy - dk @ w), axis=0)
    return likelihood_terms(*primals), (by_misfit, jnp.sum(inverse * dk))


@jax.custom_jvp
@full_precision
def _solved(k: Array, y: Array, factor: Factor) -> tuple[Array, Array]:
    """K⁻¹y and K⁻¹, whose own rule gives Eq. 6 its second derivatives in three products."""
    return weights(factor, y), precision(factor)


@_solved.defjvp
@full_precision
def _solved_slope(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    w, inverse = _solved(*primals)
    dk, dy, _ = tangents
    return (w, inverse), (inverse @ (dy - dk @ w), -inverse @ dk @ inverse)


def profile_loss(misfit: Array, log_determinant: Array | float, count: Array | float) -> Array:
    """Minus Eq. 6 for `count` points, up to a constant, at the likeliest v0 = `misfit` / `count`.

    Left to the optimiser, v0 would add a narrow ridge and an exponential wall.
    """
    return (count * jnp.log(misfit) + log_determinant) / 2


def precision(factor: Factor) -> Array:
    """K⁻¹ (n, n), less the directions that the mean explains."""
    if factor.basis is None:
        return linalg.gram(factor.whitener)
    projected = _less_the_mean(factor, factor.whitener)
    return projected.T @ projected


def unexplained(
    factor: Factor, cross: Array, prior: Array | float, features: Array | None = None
) -> Array:
    """Eq. 10 in units of v0: k(x*, x*) − k*ᵀK⁻¹k* (m,), plus the doubt about β.

    It takes k* as `cross` (n, m), k(x*, x*) as `prior` (m,), and the `features` h* (m, p).
    """
    variance = prior - linalg.squared_lengths(factor.whitener, cross)
    if features is not None:
        assert factor.root is not None and factor.basis is not None
        from_mean = features @ factor.root - (factor.whitener @ cross).T @ factor.basis
        variance += jnp.sum(from_mean**2, axis=1)
    # Rounding can push the variance to zero, where its root has no derivative.
    return jnp.maximum(variance, jnp.finfo(cross.dtype).tiny)


def _less_the_mean(factor: Factor, white: Array) -> Array:
    return white if factor.basis is None else white - factor.basis @ (factor.basis.T @ white)
