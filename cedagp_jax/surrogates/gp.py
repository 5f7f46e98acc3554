"""The paper's Gaussian process: covariance, likelihood and prediction (Eq. 5-10)."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.checks import check_points
from cedagp_jax.numerics import linalg
from cedagp_jax.numerics.pytrees import Filtered
from cedagp_jax.numerics.signatures import full_precision, shapes
from cedagp_jax.surrogates import core
from cedagp_jax.surrogates.kernels import Kernel, diagonal, squared_exponential


class Hyperparameters(NamedTuple):
    """Θ: the `variance` v0 (), the `lengths` λ (d,) and the `noise` variance σ_n² ()."""

    variance: Array
    lengths: Array
    noise: Array


SHAPES_OF_THETA = "|1", "d|1|", "|1|n"


class _Fields(NamedTuple):
    theta: Hyperparameters
    x: Array
    weights: Array
    whitener: Array
    jitters: Array


@jax.tree_util.register_pytree_with_keys_class
class Posterior(_Fields):
    """A GP conditioned on `x` (n, d): `weights` K⁻¹y (n,), `whitener` L⁻¹ (n, n), K = LLᵀ.

    `jitters` counts the times that K's diagonal had to be raised. It unpacks to these five
    fields, and knows its `kernel` too, whose arrays are further leaves of the pytree.
    """

    _kernel = Filtered(squared_exponential)

    def __new__(
        cls,
        theta: Hyperparameters,
        x: Array,
        weights: Array,
        whitener: Array,
        jitters: Array,
        kernel: Kernel = squared_exponential,
    ) -> Self:
        posterior = super().__new__(cls, theta, x, weights, whitener, jitters)
        posterior._kernel = Filtered(kernel)
        return posterior

    @property
    def kernel(self) -> Kernel:
        return self._kernel.value

    def _replace(self, **fields: Any) -> Self:  # type: ignore[override]
        return type(self)(**{**self._asdict(), "kernel": self.kernel, **fields})

    __replace__ = _replace

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        children = {**self._asdict(), "kernel": self._kernel}
        return [(jax.tree_util.GetAttrKey(name), child) for name, child in children.items()], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        *fields, kernel = children
        posterior = cls._make(fields)
        posterior._kernel = kernel
        return posterior


class Prediction(NamedTuple):
    """The `mean` ŷ (m,) and standard deviation `std` σ̂ (m,) of Eq. 8."""

    mean: Array
    std: Array


@shapes(a="n d", b="m d", theta=SHAPES_OF_THETA[:2])
def covariance(
    theta: Hyperparameters, a: Array, b: Array, kernel: Kernel = squared_exponential
) -> Array:
    """Eq. 5 between (n, d) and (m, d) points, without the noise term: (n, m)."""
    lengths = theta.lengths[None]
    return theta.variance * kernel(a / lengths, b / lengths)


@shapes(x="n d", used="n", theta=SHAPES_OF_THETA)
def noisy_covariance(
    theta: Hyperparameters,
    x: Array,
    kernel: Kernel = squared_exponential,
    used: Array | None = None,
) -> Array:
    """K: Eq. 5 among (n, d) points, with σ_n² on the diagonal. Unused rows are the identity's."""
    return core.with_noise(covariance(theta, x, x, kernel), theta.noise, used)


@shapes(x="n d", y="n", theta=SHAPES_OF_THETA)
def log_likelihood(
    theta: Hyperparameters, x: Array, y: Array, kernel: Kernel = squared_exponential
) -> Array:
    """Eq. 6 for inputs (n, d) and targets (n,). Its gradient by JAX is Eq. 7."""
    misfit, log_determinant = likelihood_terms(noisy_covariance(theta, x, kernel), y)
    return -(misfit + log_determinant + len(y) * math.log(2 * math.pi)) / 2


@shapes(k="n n", y="n")
def likelihood_terms(k: Array, y: Array) -> tuple[Array, Array]:
    """The two terms of Eq. 6 that depend on K (n, n): yᵀK⁻¹y and log|K|."""
    return core.likelihood_terms(k, y, core.factorise(k))


@shapes(k="n n", y="n", whitener="n n")
def terms_from_whitener(k: Array, y: Array, whitener: Array) -> tuple[Array, Array]:
    """`likelihood_terms`, for a caller who has K's `whitener` L⁻¹ (n, n) and wants to keep it."""
    return core.likelihood_terms(k, y, core.from_whitener(whitener))


@shapes(whitener="n n", weights="n|m n")
def sensitivity(weights: Array, whitener: Array) -> Array:
    """∂L/∂K = ½ (K⁻¹y yᵀK⁻¹ − K⁻¹), from `weights` K⁻¹y (n,) and `whitener` L⁻¹ (n, n).

    Several outputs (m, n) add up their first terms.
    """
    rows = jnp.atleast_2d(weights)
    return (rows.T @ rows - linalg.gram(whitener)) / 2


@shapes(x="n d", y="n", theta=SHAPES_OF_THETA, used="n")
def condition(
    theta: Hyperparameters,
    x: Array,
    y: Array,
    kernel: Kernel = squared_exponential,
    used: Array | None = None,
) -> Posterior:
    """Factor K once for inputs (n, d) and targets (n,), so that predictions are cheap.

    Rows that are not `used` (n,) are left out; they must still be finite.
    """
    factor, jitters = linalg.jittered_cholesky(noisy_covariance(theta, x, kernel, used))
    whitener = linalg.invert_factor(factor)
    whitener = whitener if used is None else jnp.where(used[None], whitener, 0)
    weights = core.weights(core.from_whitener(whitener), y)
    return Posterior(theta, x, weights, whitener, jitters, kernel)


@full_precision
def predict(gp: Posterior, x: Array, kernel: Kernel | None = None) -> Prediction:
    """Eq. 9 and 10 at (m, d) points: mean k*ᵀK⁻¹y, variance k(x*, x*) − k*ᵀK⁻¹k*.

    One point (d,) gives scalars. The `kernel` is by default the posterior's own.
    """
    points = check_points(x, gp.x.shape[1])
    kernel = gp.kernel if kernel is None else kernel
    cross = covariance(gp.theta, gp.x, points, kernel)
    prior = gp.theta.variance * diagonal(kernel, points / gp.theta.lengths[None])
    variance = core.unexplained(core.from_whitener(gp.whitener), cross, prior)
    std = jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).eps * gp.theta.variance))
    shape = jnp.asarray(x).shape[:-1]
    return Prediction((gp.weights @ cross).reshape(shape), std.reshape(shape))
