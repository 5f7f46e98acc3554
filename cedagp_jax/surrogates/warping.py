"""Warps of the outputs, from which the likelihood picks one."""

import jax.numpy as jnp
from jax import Array

from cedagp_jax.surrogates.scaling import lower_median, tame

# Box-Cox (power, offset). The first is the identity; a power near zero is a logarithm.
_WARPS = (
    (1.0, 1.0),
    (2.0, 0.01), (2.0, 0.1), (2.0, 1.0), (1.5, 0.01),
    (0.5, 0.01), (0.5, 0.1), (0.5, 1.0), (0.25, 0.01),
    (1e-3, 0.1), (1e-3, 1.0), (-1.0, 3.0),
)  # fmt: skip
# Where asinh begins to squash a constraint, in typical deviations. The first is the identity.
_KNEES = (1e6, 10.0, 2.0, 0.4)
_IDENTITY_BONUS = 2.0  # in nats: a warp has to earn its place


def warp_all(gaps: Array) -> tuple[Array, Array]:
    """Every warp of (n,) non-negative gaps above the best value, and its log slope: (n, w) each."""
    power, offset = jnp.asarray(_WARPS, gaps.dtype).T[:, None]
    logs = jnp.log1p(gaps[:, None] / offset)
    return offset**power * jnp.expm1(power * logs) / power, (power - 1) * (logs + jnp.log(offset))


def squash_all(values: Array, used: Array) -> tuple[Array, Array, Array]:
    """Odd warps (n, w) of `values` (n,), less their centres; log slopes (n, w); centres (w,)."""
    values = tame(jnp.where(used, values, jnp.inf))
    middle = lower_median(values, used)
    typical = lower_median(jnp.abs(values - middle), used & (values != middle))
    typical = jnp.where(jnp.isfinite(typical), typical, jnp.where(middle == 0, 1, jnp.abs(middle)))
    knees = jnp.asarray(_KNEES, values.dtype)
    ratios = values[:, None] / typical / knees[None]
    centres = knees * jnp.arcsinh(middle / typical / knees)
    targets = knees[None] * jnp.arcsinh(ratios) - centres[None]
    return targets, -jnp.log(jnp.hypot(1, ratios)), centres


def most_likely(log_likelihoods: Array) -> Array:
    """The index of the best of (w,) warps."""
    return jnp.argmax(log_likelihoods.at[0].add(_IDENTITY_BONUS))
