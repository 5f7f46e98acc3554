"""Choosing Θ: maximise Eq. 6 under weak priors, differentiably."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.surrogates.gp import Hyperparameters, log_likelihood
from cedagp_jax.surrogates.kernels import Kernel, squared_exponential
from cedagp_jax.surrogates.lbfgs import descend


class Priors(NamedTuple):
    """Gaussian priors on log Θ, for data of about unit scale.

    `length_pull` is the precision that draws each log λ toward their mean, and `scale_pull` the
    one that draws log Θ toward `default_hyperparameters`. σ_n² stays above `noise_floor`·v0.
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
    """The most probable Θ for inputs (n, d) and targets (n,), by L-BFGS from `start`.

    Without `learn_noise`, σ_n² is the floor alone: the paper's jitter term. Derivatives with
    respect to `x`, `y` and `priors` come from the implicit function theorem, so they hold only
    as far as the fit has converged, and `start` and `learning_rate` have none.
    """
    floor = jnp.maximum(priors.noise_floor, 8 * len(x) * jnp.finfo(x.dtype).eps).astype(x.dtype)
    centre = _to_logs(default_hyperparameters(x))

    def from_logs(logs: Array) -> Hyperparameters:
        variance, learned = jnp.exp(logs[0]), jnp.exp(logs[-1]) if learn_noise else 0
        return Hyperparameters(variance, jnp.exp(logs[1:-1]), learned + floor * variance)

    def loss(logs: Array) -> Array:
        uneven = jnp.sum((logs[1:-1] - jnp.mean(logs[1:-1])) ** 2)
        penalty = priors.length_pull * uneven + priors.scale_pull * jnp.sum((logs - centre) ** 2)
        return penalty / 2 - log_likelihood(from_logs(logs), x, y, kernel)

    def solve(_: Callable[[Array], Array], logs: Array) -> Array:
        return descend(loss, logs, steps, learning_rate, tolerance)

    def solve_with_hessian(hessian_times: Callable[[Array], Array], vector: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(hessian_times)(jnp.zeros_like(vector)), vector)

    first = centre if start is None else jax.lax.stop_gradient(_to_logs(start))
    return from_logs(jax.lax.custom_root(jax.grad(loss), first, solve, solve_with_hessian))


def _to_logs(theta: Hyperparameters) -> Array:
    return jnp.log(jnp.hstack(theta))
