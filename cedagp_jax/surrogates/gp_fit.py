"""Choosing Θ: maximise Eq. 6 under weak priors, differentiably."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics import linalg
from cedagp_jax.numerics.bfgs import Curvature, descend, no_curvature
from cedagp_jax.surrogates import gp
from cedagp_jax.surrogates.gp import Hyperparameters, Posterior
from cedagp_jax.surrogates.kernels import Kernel, squared_exponential

_ROUGH = 0.5  # a tolerance in nats, below what changes a ranking


class Priors(NamedTuple):
    """Priors on Θ, for data of about unit scale.

    `length_pull` is the precision that draws each log λ toward their mean, and `scale_pull` the
    one that draws log λ and log(σ_n²/v0) toward `default_hyperparameters`. v0 is drawn toward 1 by
    `scale_pull` pseudo-points. σ_n² stays above `noise_floor`·v0.
    """

    length_pull: Array | float = 4.0
    scale_pull: Array | float = 0.02
    noise_floor: Array | float = 1e-10


def default_hyperparameters(x: Array) -> Hyperparameters:
    """A guess for standardised inputs (n, d): typical points are correlated by about 1/e."""
    d, one = x.shape[1], jnp.ones((), x.dtype)
    return Hyperparameters(one, jnp.full(d, (2 * d) ** 0.5, x.dtype), 0.01 * one)


def fit(
    x: Array,
    y: Array,
    priors: Priors = Priors(),  # noqa: B008 (immutable)
    *,
    start: Hyperparameters | None = None,
    kernel: Kernel = squared_exponential,
    learn_noise: bool = True,
    steps: int = 200,
    learning_rate: Array | float = 1.0,
    tolerance: Array | float = 1e-20,
) -> Hyperparameters:
    """The most probable Θ for inputs (n, d) and targets (n,), by BFGS from `start`.

    Without `learn_noise`, σ_n² is the floor alone: the paper's jitter term. Derivatives with
    respect to `x`, `y` and `priors` come from the implicit function theorem, so they hold only
    as far as the fit has converged, and `start` and `learning_rate` have none.
    """
    loss = _loss_in_logs(x, y, priors, kernel, learn_noise)

    def solve(_: Callable[[Array], Array], logs: Array) -> Array:
        return descend(loss, logs, no_curvature(logs), steps, learning_rate, tolerance).point

    def solve_with_hessian(hessian_times: Callable[[Array], Array], vector: Array) -> Array:
        return linalg.invert(jax.jacfwd(hessian_times)(jnp.zeros_like(vector))) @ vector

    first = jax.lax.stop_gradient(_to_logs(default_hyperparameters(x) if start is None else start))
    slope = jax.grad(lambda logs: loss(logs)[0])
    return loss(jax.lax.custom_root(slope, first, solve, solve_with_hessian))[1].theta


def recondition(
    x: Array,
    y: Array,
    priors: Priors,
    curvature: Curvature,
    *,
    start: Hyperparameters,
    kernel: Kernel,
    learn_noise: bool,
    steps: int,
    learning_rate: Array | float,
) -> tuple[Posterior, Curvature]:
    """The GP after a rough `fit` that reuses the `curvature` of the last one. No derivatives.

    It keeps the factor of the fit's best step. If K had none at `start`, the weights are NaN.
    """
    x, y, priors, start, learning_rate = jax.lax.stop_gradient((x, y, priors, start, learning_rate))
    loss = _loss_in_logs(x, y, priors, kernel, learn_noise)
    last = descend(loss, _to_logs(start), curvature, steps, learning_rate, _ROUGH)
    weights = jnp.where(jnp.isfinite(last.loss), last.byproduct.weights, jnp.nan)
    return last.byproduct._replace(weights=weights), last.curvature


@functools.wraps(recondition, assigned=())
def refit(*data: Any, **settings: Any) -> tuple[Hyperparameters, Curvature]:
    """`recondition`, for a caller who wants Θ in place of the GP."""
    posterior, curvature = recondition(*data, **settings)
    return posterior.theta, curvature


def _loss_in_logs(
    x: Array, y: Array, priors: Priors, kernel: Kernel, learn_noise: bool
) -> Callable[[Array], tuple[Array, Posterior]]:
    """The priors' penalty minus Eq. 6, as a function of `_to_logs`; and the GP with that Θ.

    v0 has a closed form. Left in the search, it would add a narrow ridge and an exponential wall.
    """
    # Any lower, and rounding would leave K without a factor.
    floor = jnp.maximum(priors.noise_floor, 8 * len(x) * jnp.finfo(x.dtype).eps).astype(x.dtype)
    centre, count = _to_logs(default_hyperparameters(x)), len(x) + priors.scale_pull

    def loss(logs: Array) -> tuple[Array, Posterior]:
        lengths, share = jnp.exp(logs[:-1]), floor + (jnp.exp(logs[-1]) if learn_noise else 0)
        k = gp.noisy_covariance(Hyperparameters(jnp.ones_like(floor), lengths, share), x, kernel)
        whitener = linalg.invert_factor(linalg.cholesky(k))
        misfit, log_determinant = gp.terms_from_whitener(k, y, whitener)
        variance = (misfit + priors.scale_pull) / count
        uneven = jnp.sum((logs[:-1] - jnp.mean(logs[:-1])) ** 2)
        penalty = priors.length_pull * uneven + priors.scale_pull * jnp.sum((logs - centre) ** 2)
        theta = Hyperparameters(variance, lengths, share * variance)
        weights = whitener @ y @ whitener / variance
        posterior = Posterior(theta, x, weights, whitener * variance**-0.5, jnp.int32(0))
        return (penalty + count * jnp.log(variance) + log_determinant) / 2, posterior

    return loss


def _to_logs(theta: Hyperparameters) -> Array:
    """log λ, then log(σ_n² / v0): (d + 1,)."""
    return jnp.log(jnp.append(theta.lengths, theta.noise / theta.variance))
