"""The points that open a run. They seed the GPs, and show how much the variables interact."""

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.proposals import Pending, clearance
from cedagp_jax.algorithms.plus.settings import PlusSetup
from cedagp_jax.distributions import adaptive

_TESTS = 2
_CRAMPED = 0.7  # in steps
_BLIND_WIDTH = 2  # until a value is known, all that a further point can do is to explore


def size(setup: PlusSetup, shared: Array) -> Array:
    """The sub-vectors need fewer points to begin with than the whole vectors do."""
    return jnp.where(shared, setup.short_opening, setup.opening)


def design(setup: PlusSetup, gaussian: adaptive.Gaussian, noise: Array, count: Array) -> Array:
    """Points (opening, d) from standard normal `noise`, of which the first `count` are used.

    The first is near the mean rather than on it, since the mean may be a known point. Four are the
    near corners of two rectangles on it. The rest are a Latin hypercube as wide as `gaussian`.
    """
    n = setup.opening
    d = setup.dim
    centre = adaptive.sample(gaussian, noise[:1] / 3)
    corners = 2 * _TESTS if d > 1 else 0
    lots = noise[1 : n - corners]
    strata = count - 1 - corners
    used = jnp.arange(len(lots), dtype=strata.dtype) < strata
    ranks = jnp.sum((lots[None] < lots[:, None]) & used[None, :, None], axis=1, dtype=noise.dtype)
    shares = (ranks + (1e3 * lots) % 1) / strata.astype(noise.dtype)  # far digits are uniform
    cube = adaptive.sample(gaussian, (2 * shares - 1) * 3**0.5)
    if not corners:
        return jnp.concatenate([centre, cube])
    order = noise[n - _TESTS : n]
    far = cube[:_TESTS]
    half = jnp.sum(order[:, None] < order[:, :, None], axis=2) < d // 2
    return jnp.concatenate(
        [centre, jnp.where(half, far, centre), jnp.where(half, centre, far), cube]
    )


def fillers(
    gaussian: adaptive.Gaussian, x: Array, known: Observed, pending: Pending, draws: Array
) -> tuple[Array, Array]:
    """Draws (b, d) that are far from all points, and whether `x` (b, d) is near a pending one."""
    width = jnp.where(jnp.any(known.exact), 1, _BLIND_WIDTH)
    groups = adaptive.sample(gaussian, width * draws).reshape(len(x), -1, x.shape[1])
    others = jnp.concatenate([known.x, pending.x])
    used = jnp.append(known.exact, pending.used)
    room = clearance(groups.reshape(draws.shape), others, used).reshape(len(x), -1)
    cramped = jnp.min(clearance(x, pending.x, pending.used)) < (_CRAMPED * gaussian.step) ** 2
    return groups[jnp.arange(len(x)), jnp.argmax(room, axis=1)], cramped


def interaction(y: Array, dim: int) -> Array:
    """From the design's values: how far two moves fail to add up, relative to the smaller one."""
    if dim == 1:
        return jnp.zeros((), y.dtype)
    one, other, both = (y[1 : 1 + 3 * _TESTS] - y[0]).reshape(3, _TESTS)
    smaller = jnp.minimum(jnp.abs(one), jnp.abs(other))
    ratio = jnp.sum(jnp.abs(both - one - other)) / jnp.sum(smaller)
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)
