"""Local GPs for an objective and its constraints, which share one covariance and its factor."""

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics.linalg import gram
from cedagp_jax.surrogates import local_gp, warping
from cedagp_jax.surrogates.kernels import Kernel
from cedagp_jax.surrogates.scaling import lower_median, tame

# Where asinh begins to squash a constraint, in typical deviations. The first is the identity.
_KNEES = (1e6, 10.0, 2.0, 0.4)


def condition(
    theta: Array, z: Array, gaps: Array, constraints: Array, used: Array, kernel: Kernel
) -> tuple[local_gp.LocalGP, Array, local_gp.Gradients]:
    """As `local_gp.condition`, with `constraints` (n, m) that hold where they are at most 0.

    The GP has weights (1 + m, n) and variances (1 + m, 1), the objective's first. The second
    result (1 + m, 1) is what to add to its means so that a constraint's limit is at 0 again.
    """
    factor = local_gp.factorise(theta, z, used, kernel)

    def fit_constraint(values: Array) -> tuple[Array, Array, Array]:
        targets, log_slopes, centres = _squash_all(values, used)
        weights, variance, warp = local_gp.likeliest(factor, targets, log_slopes)
        return weights, variance, centres[warp]

    warped = warping.warp_all(jnp.where(used, gaps, 0))
    objective = *local_gp.likeliest(factor, *warped)[:2], jnp.zeros((), z.dtype)
    weights, variances, centres = (
        jnp.concatenate([first[None], rest])
        for first, rest in zip(objective, jax.vmap(fit_constraint)(constraints.T), strict=True)
    )
    # The hyperparameters serve the outputs that matter here: not the constraints that all obey.
    broken = jnp.any(used[:, None] & (constraints > 0), axis=0)
    shares = jnp.concatenate([jnp.ones(1, bool), broken]).astype(z.dtype)
    scaled = weights * jnp.sqrt(shares / jnp.sum(shares) / variances)[:, None]
    gp = local_gp.LocalGP(theta, z, weights, factor.whitener, variances[:, None])
    by_covariance = (scaled.T @ scaled - gram(factor.whitener)) / 2
    return gp, centres[:, None], factor.gradients(by_covariance)


def _squash_all(values: Array, used: Array) -> tuple[Array, Array, Array]:
    """Odd warps (n, w) of (n,) values, less their centres; log slopes (n, w); centres (w,)."""
    values = tame(jnp.where(used, values, jnp.inf))
    middle = lower_median(values, used)
    typical = lower_median(jnp.abs(values - middle), used & (values != middle))
    typical = jnp.where(jnp.isfinite(typical), typical, jnp.where(middle == 0, 1, jnp.abs(middle)))
    knees = jnp.asarray(_KNEES, values.dtype)
    ratios = values[:, None] / typical / knees[None]
    centres = knees * jnp.arcsinh(middle / typical / knees)
    targets = knees[None] * jnp.arcsinh(ratios) - centres[None]
    return targets, -jnp.log(jnp.hypot(1, ratios)), centres
