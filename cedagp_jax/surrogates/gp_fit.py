"""Choosing Θ: maximise Eq. 6 under weak priors, with optax and differentiably."""

import functools
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.checks import check_optimizer
from cedagp_jax.numerics import flow, linalg
from cedagp_jax.numerics.pytrees import Filtered
from cedagp_jax.numerics.signatures import full_precision, shapes
from cedagp_jax.surrogates import core, fitting, gp
from cedagp_jax.surrogates.fitting import FitProgress, Optimizer, Visit
from cedagp_jax.surrogates.gp import Hyperparameters, Posterior
from cedagp_jax.surrogates.kernels import Kernel, squared_exponential
from cedagp_jax.surrogates.scaling import fit_scaling

Curvature: TypeAlias = Any  # whatever the caller of `recondition` passes, which is not used
Loss: TypeAlias = Callable[[Array], tuple[Array, tuple[Posterior, Array]]]

STEPS = 200
_LBFGS = fitting.lbfgs()
_ROUGH = 0.5  # a tolerance in nats, below what changes a ranking
_EXACT = 1e-20
_NOISE_UNIT = 5.0  # of log σ_n², in the optimiser's coordinates
_STANDARD = 5.0  # the largest factor from 1 in the spread of standardised data
_OFF_CENTRE = 10.0  # and the most deviations from 0 in their mean
_checked = shapes(x="n d", y="n", used="n", priors=("", "", ""), start=gp.SHAPES_OF_THETA)


class Priors(NamedTuple):
    """Priors on Θ, for data of about unit scale.

    `length_pull` is the precision that draws each log λ toward their mean, and `scale_pull` the
    one that draws log λ and log(σ_n²/v0) toward `default_hyperparameters`. v0 is drawn toward 1 by
    `scale_pull` pseudo-points. σ_n² stays above `noise_floor`·v0.
    """

    length_pull: Array | float = 4.0
    scale_pull: Array | float = 0.02
    noise_floor: Array | float = 1e-10


class FitInfo(NamedTuple):
    """How a `fit` went: whether it `converged`, in how many `steps`, and Eq. 6 at each of them.

    `log_likelihoods` has a place for every step that was allowed, and is NaN past the last.
    The fit has converged if the loss is convex there, and a Newton step would change no λ or
    σ_n² by more than about 0.07% (4% in 32 bits).
    """

    converged: Array
    steps: Array
    log_likelihoods: Array


@shapes(x="n d")
def default_hyperparameters(x: Array) -> Hyperparameters:
    """A guess for standardised inputs (n, d): typical points are correlated by about 1/e."""
    d = x.shape[1]
    one = jnp.ones((), x.dtype)
    return Hyperparameters(one, jnp.full(d, (2 * d) ** 0.5, x.dtype), 0.01 * one)


@_checked
def fit(
    x: Array,
    y: Array,
    priors: Priors = Priors(),  # noqa: B008 (immutable)
    *,
    start: Hyperparameters | None = None,
    kernel: Kernel = squared_exponential,
    learn_noise: bool = True,
    steps: int = STEPS,
    learning_rate: Array | float = 1.0,
    tolerance: Array | float = _EXACT,
    optimizer: Optimizer | None = None,
    full_output: bool = False,
    used: Array | None = None,
) -> Any:
    """The most probable Θ for inputs (n, d) and targets (n,); with `full_output`, (Θ, `FitInfo`).

    Any optax `optimizer`, by default L-BFGS, steps from `start` with its updates scaled by
    `learning_rate`. It stops after `steps`, or once the gradient promises under `tolerance` nats.
    Without `learn_noise`, σ_n² is the floor alone: the paper's jitter term. Rows that are not
    `used` (n,) are left out; they must still be finite.

    Derivatives with respect to `x`, `y`, `priors` and the kernel's numbers come from the implicit
    function theorem. That holds only at the optimum, so they are NaN unless the fit has converged.

    The priors are for data of unit scale, so `y` or a column of `x` that is far from it is fitted
    in units of its own size. The GP's mean is 0: subtract that of `y`, if it dwarfs the deviation.
    """
    x_unit, y_unit = _units(x, y, used)
    x = x / x_unit[None]
    y = y / y_unit
    start = default_hyperparameters(x) if start is None else _scaled(start, 1 / x_unit, 1 / y_unit)
    data = x, y, used, priors, kernel
    settings = learn_noise, optimizer, steps, learning_rate, tolerance
    best, taken, curve = _descend(data, start, *settings, with_curve=full_output)
    loss = _loss(*data, learn_noise)
    theta = _scaled(_at_optimum(loss, best, x.shape[1]).theta, x_unit, y_unit)
    if not full_output:
        return theta
    hessian = jax.hessian(lambda coordinates: loss(coordinates)[0])(best.theta)
    converged = _converged(hessian, best.gradient, x.shape[1])
    count = len(x) if used is None else jnp.sum(used, dtype=x.dtype)
    return theta, FitInfo(converged, taken, curve - count * jnp.log(y_unit))


@_checked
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
    optimizer: Optimizer | None = None,
    used: Array | None = None,
    rough: bool = True,
) -> tuple[Posterior, Curvature]:
    """The GP after a `fit` to data of unit scale, which has no derivatives if it is `rough`.

    If K had no factor at `start`, the weights are NaN. `curvature` passes through unused.
    """
    data = (x, y, used, priors, kernel)
    tolerance = _ROUGH if rough else _EXACT
    best = _descend(data, start, learn_noise, optimizer, steps, learning_rate, tolerance).best
    if rough:
        posterior = best.byproduct[0]
    else:
        posterior = _at_optimum(_loss(*data, learn_noise), best, x.shape[1])
    weights = jnp.where(jnp.isfinite(best.loss), posterior.weights, jnp.nan)
    return posterior._replace(weights=weights, kernel=kernel), curvature


@functools.wraps(recondition, assigned=())
def refit(*data: Any, **settings: Any) -> tuple[Hyperparameters, Curvature]:
    """`recondition`, for a caller who wants Θ in place of the GP."""
    posterior, curvature = recondition(*data, **settings)
    return posterior.theta, curvature


def _units(x: Array, y: Array, used: Array | None) -> tuple[Array, Array]:
    """The deviations (d,) of `x` and the root mean square of `y`, or 1 where they are near it."""
    inputs = fit_scaling(x, used)
    outputs = fit_scaling(y, used)
    size = jnp.hypot(*outputs)
    if not isinstance(size, jax.core.Tracer) and size > _OFF_CENTRE * outputs.spread:
        warnings.warn(
            f"y has the mean {outputs.centre:.3g} and the deviation {outputs.spread:.3g}, and the "
            "GP's mean is 0: subtract that mean, and add it to the predictions",
            stacklevel=5,
        )
    sizes = jnp.append(inputs.spread, size)
    constant = sizes == jnp.finfo(sizes.dtype).eps
    units = jnp.where((jnp.abs(jnp.log(sizes)) < math.log(_STANDARD)) | constant, 1, sizes)
    return units[:-1], units[-1]


def _scaled(theta: Hyperparameters, x_unit: Array, y_unit: Array) -> Hyperparameters:
    variance, lengths, noise = theta
    return Hyperparameters(variance * y_unit**2, lengths * x_unit, noise * y_unit**2)


def _descend(
    data: tuple[Array, Array, Array | None, Priors, Kernel],
    start: Hyperparameters,
    learn_noise: bool,
    optimizer: Optimizer | None,
    steps: int,
    learning_rate: Array | float,
    tolerance: Array | float,
    with_curve: bool = False,
) -> FitProgress:
    """Step down `_loss`. No derivative passes through the steps."""
    x, y, used, priors, kernel = data
    given = x, y, priors, Filtered(kernel), start, learning_rate
    x, y, priors, held, start, learning_rate = jax.lax.stop_gradient(given)

    def one_sided(a: Array, b: Array) -> Array:
        """K is symmetric, so the loss's slope by `a` equals that by `b`, which may count twice."""
        return held.value(jax.lax.stop_gradient(a), 2 * b - jax.lax.stop_gradient(b))

    descent = fitting.descend(
        _LBFGS if optimizer is None else check_optimizer(optimizer),
        _loss(x, y, used, priors, one_sided, learn_noise),
        _encode(start, learn_noise).astype(x.dtype),
        steps,
        # The curvature is about n / 4, so a gradient g promises 2 g² / n nats.
        flat=(tolerance * len(x) / 2) ** 0.5,
        learning_rate=learning_rate,
        record=operator.itemgetter(1) if with_curve else None,
    )
    return flow.kept(jax.lax.stop_gradient(descent))


def _at_optimum(loss: Loss, best: Visit, dim: int) -> Posterior:
    """The GP at a descent's `best` Θ, with derivatives by the implicit function theorem."""
    loss = jax.jit(loss)  # traced once for its three uses
    slope = jax.grad(lambda coordinates: loss(coordinates)[0])

    @full_precision
    def solve_with_hessian(hessian_times: Callable[[Array], Array], vector: Array) -> Array:
        hessian = jax.jacfwd(hessian_times)(jnp.zeros_like(vector))
        holds = jnp.where(_converged(hessian, best.gradient, dim), 1, jnp.nan)
        return holds * linalg.invert(hessian) @ vector

    optimum = jax.lax.custom_root(slope, best.theta, lambda _, found: found, solve_with_hessian)
    return loss(optimum)[1][0]


def _converged(hessian: Array, gradient: Array, dim: int) -> Array:
    """As `FitInfo` defines it. The step is NaN unless the Hessian is positive definite."""
    whitener = linalg.invert_factor(linalg.cholesky(jax.lax.stop_gradient(hessian)))
    newton_step = _decode(whitener @ gradient @ whitener, dim)
    return jnp.max(jnp.abs(newton_step)) < jnp.finfo(gradient.dtype).eps ** 0.2


def _loss(
    x: Array, y: Array, used: Array | None, priors: Priors, kernel: Kernel, learn_noise: bool
) -> Loss:
    """The priors' penalty minus Eq. 6, as a function of `_encode`; and that GP with its Eq. 6."""
    # Any lower, and rounding would leave K without a factor.
    floor = jnp.maximum(priors.noise_floor, 8 * len(x) * jnp.finfo(x.dtype).eps).astype(x.dtype)
    d = x.shape[1]
    centre = _decode(_encode(default_hyperparameters(x), learn_noise), d)
    n = len(x) if used is None else jnp.sum(used, dtype=x.dtype)
    count = n + priors.scale_pull

    @full_precision
    def loss(coordinates: Array) -> tuple[Array, tuple[Posterior, Array]]:
        logs = _decode(coordinates, d)
        lengths = jnp.exp(logs[:d])
        share = floor + (jnp.exp(logs[d]) if learn_noise else 0)
        unscaled = Hyperparameters(jnp.ones_like(floor), lengths, share)
        k = gp.noisy_covariance(unscaled, x, kernel, used)
        factor = core.factorise(k, used)
        misfit, log_determinant = core.likelihood_terms(k, y, factor)
        variance = (misfit + priors.scale_pull) / count
        uneven = jnp.sum((logs[:d] - jnp.mean(logs[:d])) ** 2)
        penalty = priors.length_pull * uneven + priors.scale_pull * jnp.sum((logs - centre) ** 2)
        value = core.profile_loss(variance, log_determinant, count) + penalty / 2

        theta = Hyperparameters(variance, lengths, share * variance)
        weights = core.weights(factor, y) / variance
        posterior = Posterior(theta, x, weights, factor.whitener * variance**-0.5, jnp.int32(0))
        volume = log_determinant + n * jnp.log(2 * math.pi * variance)
        return value, (posterior, -(misfit / variance + volume) / 2)

    return loss


def _encode(theta: Hyperparameters, learn_noise: bool) -> Array:
    """Θ as the optimiser sees it: log λ and any log(σ_n²/v0), scaled to like curvatures.

    The loss changes less with the noise, and with all lengths together, than with one of them.
    """
    logs = jnp.log(jnp.atleast_1d(theta.lengths))
    lengths = logs + (1 / _common_unit(len(logs)) - 1) * jnp.mean(logs)
    noise = jnp.log(theta.noise / theta.variance) / _NOISE_UNIT
    return jnp.append(lengths, noise) if learn_noise else lengths


def _decode(coordinates: Array, dim: int) -> Array:
    """log λ (d,), followed by any log(σ_n²/v0)."""
    lengths = coordinates[:dim]
    noise = coordinates[dim:]
    logs = lengths + (_common_unit(dim) - 1) * jnp.mean(lengths)
    return jnp.concatenate([logs, _NOISE_UNIT * noise])


def _common_unit(dim: int) -> float:
    return dim**0.3
