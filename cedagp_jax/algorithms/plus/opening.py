"""The points that open a run. They seed the GP, and show how much the variables interact."""

import jax.numpy as jnp
from jax import Array

from cedagp_jax.distributions import adaptive

_TESTS = 2


def design(gaussian: adaptive.Gaussian, noise: Array, centre: Array) -> Array:
    """As many points as `noise` (n, d) has rows: `centre` (d,), two rectangles on it, then draws.

    A rectangle's far corner is a draw; each near corner takes half of its variables from that.
    """
    draws, d = adaptive.sample(gaussian, noise), len(centre)
    if d == 1:
        return draws.at[0].set(centre)
    corners = [centre]
    for test in range(_TESTS):
        far, order = draws[3 * test + 3], noise[3 * test + 1]
        half = jnp.sum(order[None] < order[:, None], axis=1) < d // 2
        corners += [jnp.where(half, far, centre), jnp.where(half, centre, far), far]
    return draws.at[: len(corners)].set(jnp.stack(corners))


def interaction(y: Array, dim: int) -> Array:
    """From the design's values: how far two moves fail to add up, relative to the smaller one."""
    if dim == 1:
        return jnp.zeros((), y.dtype)
    one, other, both = (y[1 : 1 + 3 * _TESTS] - y[0]).reshape(_TESTS, 3).T
    smaller = jnp.minimum(jnp.abs(one), jnp.abs(other))
    ratio = jnp.sum(jnp.abs(both - one - other)) / jnp.sum(smaller)
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)
