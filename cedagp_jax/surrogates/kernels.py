"""Correlation functions. The GP supplies the variance v0 and the length scales λ.

A kernel takes two sets of points, (n, d) and (m, d), already divided by λ, and returns (n, m).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics.signatures import shapes
from cedagp_jax.surrogates import additive

Kernel = Callable[[Array, Array], Array]
_FEW = 3  # variables


@shapes(a="n d", b="m d")
def squared_distances(a: Array, b: Array) -> Array:
    """‖a_i − b_j‖² for (n, d) and (m, d) points: (n, m).

    One matrix product is quickest, but loses ε r² for points r apart. In 32 bits, 100 length scales
    would cost the third digit. In few variables the product saves nothing.
    """
    if a.shape[1] > _FEW and jnp.result_type(a, b) == jnp.float64:
        return _by_product(a, b)
    return additive.sum_of_squares(a, b)


@jax.custom_jvp
def _by_product(a: Array, b: Array) -> Array:
    # The spare row keeps XLA from updating the product in place, where exp is not vectorised.
    left, right = _factors(jnp.concatenate([a, a[:1]]), b)
    return jnp.abs(jax.lax.optimization_barrier(left @ right.T)[:-1])  # rounding can cross zero


@_by_product.defjvp
def _slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Laid out so that reverse mode transposes no (n, m) matrix."""
    (left, right), (by_a, by_b) = jax.jvp(_factors, primals, tangents)
    left = jax.lax.optimization_barrier(left.T)
    by_b = jax.lax.optimization_barrier(by_b.T)
    return _by_product(*primals), by_a @ right.T + jnp.einsum("ki,kj->ij", left, by_b)


def _factors(a: Array, b: Array) -> tuple[Array, Array]:
    """Rows (n, d + 2) and (m, d + 2) whose products are the squared distances."""
    centre = jax.lax.stop_gradient(a[:1])  # far from the origin, the product would cancel badly
    a = a - centre
    b = b - centre
    a2 = jnp.sum(a**2, axis=1, keepdims=True)
    b2 = jnp.sum(b**2, axis=1, keepdims=True)
    return jnp.hstack([a2, -2 * a, jnp.ones_like(a2)]), jnp.hstack([jnp.ones_like(b2), b, b2])


def squared_exponential(a: Array, b: Array) -> Array:
    """Eq. 5 without v0: exp(−r²). It has no factor ½, so scikit-learn's scale is λ/√2."""
    return jnp.exp(-squared_distances(a, b))


@shapes(a="n d", b="m d")
def whole_and_parts(
    a: Array, b: Array, share: Array | float = 0.15, detail: Array | float = 16.0
) -> Array:
    """Eq. 5, plus `share` times the mean of 1 / (1 + (`detail` u)²) over the variables' gaps u.

    Coevolution assumes that sub-vectors can be judged apart, and this term lets the GP see that
    too: a ripple along one variable is learned from every point, however far off in the others.
    """
    # In few variables Eq. 5 resolves such detail itself, and a rough term would only blur it.
    detail = detail * min(1, a.shape[1] / 10) ** 1.5
    parts = additive.sum_of_fractions(detail * a, detail * b) / a.shape[1]
    return (squared_exponential(a, b) + share * parts) / (1 + share)


def matern52(a: Array, b: Array) -> Array:
    """Matérn 5/2: (1 + s + s²/3) exp(−s), s = √5 r. scikit-learn's scale is λ."""
    s, s2, near = _scaled_distances(a, b, 5)
    return jnp.where(near, 1 - s2 / 6, (1 + s + s2 / 3) * jnp.exp(-s))


def matern72(a: Array, b: Array) -> Array:
    """Matérn 7/2: (1 + s + 2s²/5 + s³/15) exp(−s), s = √7 r. scikit-learn's scale is λ."""
    s, s2, near = _scaled_distances(a, b, 7)
    return jnp.where(near, 1 - s2 / 10, (1 + s + 2 * s2 / 5 + s * s2 / 15) * jnp.exp(-s))


def diagonal(kernel: Kernel, x: Array) -> Array:
    """k(x, x) (n,) for each of (n, d) points. The kernels of this module have 1."""
    function = kernel.func if type(kernel) is functools.partial else kernel
    if any(function is own for own in (squared_exponential, whole_and_parts, matern52, matern72)):
        return jnp.ones(len(x), x.dtype)
    return jax.vmap(lambda row: kernel(row[None], row[None])[0, 0])(x)


def _scaled_distances(a: Array, b: Array, factor: int) -> tuple[Array, Array, Array]:
    """s, s² = `factor` r², and where to use a Taylor series, since a root has no slope at 0."""
    s2 = factor * squared_distances(a, b)
    near = s2 < jnp.finfo(s2.dtype).eps ** (2 / 3)
    return jnp.sqrt(jnp.where(near, 1, s2)), s2, near
