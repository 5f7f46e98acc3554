"""Independent Gaussians, one per variable: population 1's distribution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Univariate(NamedTuple):
    """The `mean` (d,) and `variance` (d,) of each variable."""

    mean: Array
    variance: Array


def fit(x: Array, weights: Array | None = None) -> Univariate:
    """Eq. 2 and 3: maximum-likelihood estimates from (n, d) points; weights (n,) or (n, d)."""
    mean = jnp.average(x, axis=0, weights=weights)
    return Univariate(mean, jnp.average((x - mean[None]) ** 2, axis=0, weights=weights))


def sample(distribution: Univariate, noise: Array) -> Array:
    """Turn standard normal `noise` (n, d) into draws, so that they can be differentiated."""
    variance = jnp.maximum(distribution.variance, jnp.finfo(noise.dtype).eps ** 2)
    return distribution.mean[None] + jnp.sqrt(variance)[None] * noise
