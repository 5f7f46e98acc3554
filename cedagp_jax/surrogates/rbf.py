"""A radial basis function network, tuned as carefully as the GP that it is compared with."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics import linalg
from cedagp_jax.numerics.signatures import shapes
from cedagp_jax.surrogates import core
from cedagp_jax.surrogates.kernels import squared_exponential

WIDTHS = (0.7, 2.0, 6.0, 18.0)
RIDGES = tuple(10.0**power for power in range(-10, 2))


class Network(NamedTuple):
    """Gaussian units at `centres` (n, d), their shared `width` () and their `weights` (n,)."""

    centres: Array
    width: Array
    weights: Array


@shapes(x="n d", y="n", used="n")
def fit(x: Array, y: Array, used: Array | None = None) -> Network:
    """One unit for each standardised input (n, d); width and ridge minimise leave-one-out error.

    Rows that are not `used` (n,) are left out.
    """
    n, d = x.shape
    y = y if used is None else jnp.where(used, y, 0)
    ridges = jnp.maximum(jnp.asarray(RIDGES, x.dtype), 8 * n * jnp.finfo(x.dtype).eps)

    def best_ridge(width: Array) -> tuple[Array, Array]:
        units = squared_exponential(x / width, x / width)
        values, vectors = linalg.eigh(core.with_noise(units, jnp.zeros_like(width), used))
        gains = 1 / (jnp.maximum(values, 0)[:, None] + ridges[None, :])
        weights = vectors @ (gains * (y @ vectors)[:, None])
        left_out_errors = jnp.mean((weights / (vectors**2 @ gains)) ** 2, axis=0)
        return jnp.min(left_out_errors), weights[:, jnp.argmin(left_out_errors)]

    widths = jnp.asarray(WIDTHS, x.dtype) * d**0.5
    errors, weights = jax.lax.map(best_ridge, widths)
    best = jnp.argmin(errors)
    return Network(x, widths[best], weights[best])


@shapes(network=("n d", None, "n"), x="m d")
def predict(network: Network, x: Array) -> Array:
    """ŷ (m,) at (m, d) points."""
    return network.weights @ squared_exponential(network.centres / network.width, x / network.width)
