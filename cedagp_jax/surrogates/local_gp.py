"""A GP for the neighbourhood of a moving search: quadratic trend, kernel and noise.

Inputs are whitened about the search's mean, so that |z| is about 1. The hyperparameters are never
fitted to convergence: each generation takes one optax step, from where the last one stopped.
An objective and its m constraints share the covariance and its factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.numerics.linalg import diagonal
from cedagp_jax.surrogates import core, fitting, scaling
from cedagp_jax.surrogates.fitting import Optimizer, Tuning
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.kernels import Kernel

# One column per hyperparameter: the logarithms of the length scale and of the kernel's, the
# noise's and the cross terms' variances, then the power of |z| by which kernel and noise grow.
_START = (0.0, -2.0, -6.0, -1.0, 0.5)
_LOWEST = (-2.5, -20.0, -20.0, -8.0, 0.0)
_HIGHEST = (1.5, 4.0, 2.0, 4.0, 2.5)
_PULL_TO_START = (1.0, 0.02, 0.02, 0.2, 1.0)
_STEP = (0.1, 0.4, 0.6, 0.3, 0.08)


class LocalGP(NamedTuple):
    """The GP given `z` (n, d). Unused rows are zero in `weights` (1 + m, n).

    `variance` (1 + m, 1) is each output's likeliest scale, and `offsets` (1 + m, 1) its prior mean.
    """

    theta: Array
    z: Array
    weights: Array
    factor: core.Factor
    variance: Array
    offsets: Array


class Targets(NamedTuple):
    """The outputs to model: `values` (n, 1 + m) about their `offsets` (1 + m,).

    The likelihood is theirs, mixed by `shares` (1 + m,).
    """

    values: Array
    offsets: Array
    shares: Array


class FitStep(NamedTuple):
    """The `gp` before a step, the `tuning` after it, and whether the step was `sound`.

    `metric` (d, d) is Eq. 7 for a linear map of the inputs.
    """

    gp: LocalGP
    tuning: Tuning
    metric: Array
    sound: Array


def first_tuning(optimizer: Optimizer | None, dtype: DTypeLike) -> Tuning:
    return fitting.start(optimizer or _rmsprop(1.0, dtype), jnp.asarray(_START, dtype))


def blank(z: Array, outputs: int = 1) -> LocalGP:
    """A GP of the right shapes that has seen nothing."""
    zeros = jnp.zeros((outputs, len(z)), z.dtype)
    ones = jnp.ones((outputs, 1), z.dtype)
    factor = core.Factor(jnp.diag(zeros[0]), zeros[0, 0])
    return LocalGP(jnp.asarray(_START, z.dtype), jnp.zeros_like(z), zeros, factor, ones, 0 * ones)


def covariance(theta: Array, a: Array, b: Array, kernel: Kernel) -> Array:
    """Constant + linear + round bowl + general quadratic + kernel, for (n, d) and (m, d) points."""
    log_length, log_kernel, _, log_cross, _ = theta
    d = a.shape[1]
    products = a @ b.T
    bowl = jnp.outer(jnp.sum(a**2, axis=1), jnp.sum(b**2, axis=1))
    trend = 1 + d * products + bowl + jnp.exp(log_cross) * d * products**2
    detail = kernel(a * jnp.exp(-log_length), b * jnp.exp(-log_length))
    return trend + jnp.exp(log_kernel) * jnp.outer(_growth(theta, a), _growth(theta, b)) * detail


def step(
    tuning: Tuning,
    z: Array,
    used: Array,
    choose: Callable[[core.Factor], Targets],
    kernel: Kernel,
    optimizer: Optimizer | None,
    learning_rate: Array | float,
    pace: float = 1.0,
) -> FitStep:
    """Condition on the `used` (n,) rows of `z` (n, d), and take one step up the likelihood.

    `choose` gives the targets, once K has a factor. `pace` scales the default optimiser alone.
    """
    count = jnp.sum(used, dtype=z.dtype)
    start, lowest, highest, pull = jnp.asarray((_START, _LOWEST, _HIGHEST, _PULL_TO_START), z.dtype)

    def loss(theta: Array, z: Array) -> tuple[Array, LocalGP]:
        k = _noisy_covariance(theta, z, used, kernel)
        factor = core.factorise(jax.lax.stop_gradient(k), used)
        targets = choose(factor)
        misfits, log_determinant = core.likelihood_terms(k, targets.values, factor)
        misfits = jnp.maximum(misfits, count * jnp.finfo(z.dtype).tiny ** 0.5)  # if all are equal
        weights = core.weights(factor, targets.values).T
        gp = LocalGP(theta, z, weights, factor, misfits[:, None] / count, targets.offsets[:, None])
        losses = core.profile_loss(misfits, log_determinant, count)
        return targets.shares @ losses + pull @ (theta - start) ** 2 / 2, gp

    with_slopes = jax.value_and_grad(loss, argnums=(0, 1), has_aux=True)
    (value, gp), (by_theta, by_z) = with_slopes(tuning.theta, z)
    metric = -(z.T @ by_z + by_z.T @ z) / (2 * count)
    optimizer = optimizer or _rmsprop(pace, z.dtype)
    theta, state = fitting.step(
        optimizer, tuning, lambda theta: loss(theta, z)[0], value, by_theta, learning_rate
    )
    sound = jnp.isfinite(jnp.sum(theta) + jnp.sum(metric))
    return FitStep(gp, Tuning(jnp.clip(theta, lowest, highest), state), metric, sound)


def likeliest_warps(gaps: Array, constraints: Array, used: Array, factor: core.Factor) -> Targets:
    """Each output under its likeliest warp.

    `gaps` (n,) are above the best value. The warps of `constraints` (n, m) keep their limit at 0.
    """

    def likeliest(targets: Array, log_slopes: Array) -> Array:
        count = jnp.sum(used, dtype=targets.dtype)
        misfits = jnp.sum(core.whiten(factor, targets) ** 2, axis=0) + jnp.finfo(gaps.dtype).tiny
        slopes = used.astype(targets.dtype) @ log_slopes
        return scaling.most_likely(slopes - core.profile_loss(misfits, 0.0, count))

    def squashed(values: Array) -> tuple[Array, Array]:
        targets, log_slopes, centres = scaling.squash_all(values, used)
        warp = likeliest(targets, log_slopes)
        return targets[:, warp], centres[warp]

    warped, log_slopes = scaling.warp_all(jnp.where(used, gaps, 0))
    objective = warped[:, likeliest(warped, log_slopes)]
    if not constraints.size:
        return unwarped(objective)
    rest, centres = jax.vmap(squashed)(constraints.T)
    # The hyperparameters serve the outputs that matter here: not the constraints that all obey.
    shares = jnp.append(True, jnp.any(used[:, None] & (constraints > 0), axis=0)).astype(gaps.dtype)
    values = jnp.vstack([objective, rest]).T
    return Targets(values, jnp.pad(centres, (1, 0)), shares / jnp.sum(shares))


def unwarped(y: Array) -> Targets:
    """The one output `y` (n,), as it is."""
    return Targets(y[:, None], jnp.zeros(1, y.dtype), jnp.ones(1, y.dtype))


def mean(gp: LocalGP, z: Array, kernel: Kernel) -> Array:
    """Eq. 9 at (p, d) points, in warped units: (1 + m, p)."""
    return gp.offsets + gp.weights @ covariance(gp.theta, gp.z, z, kernel)


def predict(gp: LocalGP, z: Array, kernel: Kernel) -> Prediction:
    """Eq. 9 and 10 at (p, d) points, in warped units: (1 + m, p) each."""
    cross = covariance(gp.theta, gp.z, z, kernel)
    prior = jax.vmap(lambda row: covariance(gp.theta, row[None], row[None], kernel)[0, 0])(z)
    unexplained = core.unexplained(gp.factor, cross, prior)
    return Prediction(gp.offsets + gp.weights @ cross, jnp.sqrt(gp.variance * unexplained[None]))


def noise_variance(gp: LocalGP) -> Array:
    """The objective's σ_n², at |z| = 1."""
    return gp.variance[0, 0] * jnp.exp(gp.theta[2])


def clarity(gp: LocalGP, mean: Array, std: Array) -> Array:
    """Decades by which some predictions' differences exceed the noise and `std`, in [−1, 2]."""
    doubt = jnp.mean(std**2) + noise_variance(gp)
    return jnp.clip(jnp.nan_to_num(jnp.log10(jnp.var(mean) / doubt) / 2), -1, 2)


def _noisy_covariance(theta: Array, z: Array, used: Array, kernel: Kernel) -> Array:
    k = covariance(theta, z, z, kernel)
    rounding = 500 * jnp.finfo(z.dtype).eps * jax.lax.stop_gradient(diagonal(k))
    return core.with_noise(k, jnp.exp(theta[2]) * _growth(theta, z) ** 2 + rounding, used)


def _rmsprop(pace: float, dtype: DTypeLike) -> Optimizer:
    return fitting.rmsprop(pace * jnp.asarray(_STEP, dtype))


def _growth(theta: Array, z: Array) -> Array:
    """What a quadratic misses grows with the distance from the centre: (n,)."""
    return jnp.exp(theta[4] / 2 * jnp.log((jnp.sum(z**2, axis=1) + 0.02) / 1.02))
