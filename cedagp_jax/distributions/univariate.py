"""Independent Gaussians, one per variable: population 1's distribution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics.signatures import shapes


class Univariate(NamedTuple):
    """The `mean` (d,) and `variance` (d,) of each variable."""

    mean: Array
    variance: Array


@shapes(x="n d", weights="n|n d")
def fit(x: Array, weights: Array | None = None) -> Univariate:
    """Eq. 2 and 3: maximum-likelihood estimates from (n, d) points; weights (n,) or (n, d)."""
    mean = jnp.average(x, axis=0, weights=weights)
    return Univariate(mean, jnp.average((x - mean[None]) ** 2, axis=0, weights=weights))


@shapes(distribution=("d", "d"), noise="n d")
def sample(distribution: Univariate, noise: Array) -> Array:
    """Turn standard normal `noise` (n, d) into draws, so that they can be differentiated."""
    variance = jnp.maximum(distribution.variance, least_variance(distribution.mean))
    return distribution.mean[None] + jnp.sqrt(variance)[None] * noise


def least_variance(mean: Array) -> Array:
    """That of rounding near `mean`. At 0 it is as small as squares and derivatives can bear."""
    floats = jnp.finfo(jnp.result_type(mean, 0.0))
    return (floats.eps * mean) ** 2 + floats.eps**4
