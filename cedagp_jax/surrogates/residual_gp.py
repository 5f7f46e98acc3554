"""A GP of every residual about one point: a free plane, and curvature that grows away from it.

All residuals and any constraints share the covariance and its factor. Near points fix the slopes
and far ones the curvature, so one model serves distances that differ by many decades.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.numerics import linalg
from cedagp_jax.surrogates import core, fitting
from cedagp_jax.surrogates.fitting import Optimizer, Tuning
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.kernels import matern52

_USUAL_LENGTH = 0.5  # in diagonals of the box
_LENGTH_RANGE = (-3.0, 2.0)  # of a log length, about the usual one
_RMSPROP = fitting.rmsprop(0.2)
_STEEPEST_PLANE = 1e4
_REMAINDER = 0.003  # the variance of what no smooth term explains, at a length's distance
_WILD_SLOPE = 3.0  # times the steepest among the nearest points
# The distances at which curvature may drown in noise, in those of the nearest point.
_GRAINS = (0.01, 1.0, 4.0, 16.0)
_COARSEST_ROUNDING = 0.01  # in lengths
_EXACT_BONUS = 6.0  # in nats


class ResidualGP(NamedTuple):
    """k outputs about `centre` (d,), given the points `u` (n, d), which are in `lengths` (d,).

    Each has a `plane` (1 + d, k), `weights` (n, k) and a `variance` (k,). Below the distance
    `grain` the values are noise; it is 0 if they seem exact.
    """

    centre: Array
    lengths: Array
    u: Array
    plane: Array
    weights: Array
    factor: core.Factor
    variance: Array
    grain: Array

    @property
    def length(self) -> Array:
        return jnp.exp(jnp.mean(jnp.log(self.lengths)))


def first_tuning(optimizer: Optimizer | None, dim: int, dtype: DTypeLike) -> Tuning:
    """Its hyperparameters are the log lengths (d,) over which residuals bend."""
    return fitting.start(optimizer or _RMSPROP, jnp.full(dim, _usual_length(dim), dtype))


def covariance(a: Array, b: Array) -> Array:
    """A quadratic without slope at 0, and the same with wandering curvature: (n, m)."""
    return (a @ b.T) ** 2 + jnp.outer(_squares(a), _squares(b)) * matern52(a, b)


def step(
    tuning: Tuning,
    x: Array,
    outputs: Array,
    used: Array,
    row: Array,
    count: int,
    noisy: bool,
    optimizer: Optimizer | None,
    learning_rate: Array | float,
) -> tuple[ResidualGP, Tuning]:
    """The GP of `outputs` (n, k) about `x[row]`, and the lengths after one step up Eq. 7.

    The first `count` outputs are the residuals. They share one variance and choose the settings.
    """
    d = x.shape[1]
    usual = _usual_length(x.shape[1])
    moves, rises = (jnp.where(used[:, None], a - a[row][None], 0) for a in (x, outputs))
    distances = jnp.linalg.norm(moves * jnp.exp(-tuning.theta)[None], axis=1)
    apart = jnp.sort(jnp.where(distances > 0, distances, jnp.inf))
    distrust = _distrust(jnp.linalg.norm(rises[:, :count], axis=1), distances, apart[d - 1])
    spare = jnp.maximum(jnp.sum(used, dtype=x.dtype) - d - 1, 0)
    grains = jnp.minimum(apart[0], 1) * jnp.asarray(_GRAINS, x.dtype)
    grains = grains if noisy else jnp.minimum(grains, _COARSEST_ROUNDING)

    def misfit_of(k: Array, factor: core.Factor) -> Array:
        misfits, log_determinant = core.likelihood_terms(k, rises[:, :count], factor)
        misfit = jnp.maximum(jnp.sum(misfits), jnp.finfo(x.dtype).tiny ** 0.5)
        return core.profile_loss(misfit, log_determinant, spare)

    def loss(lengths: Array) -> tuple[Array, tuple[core.Factor, Array]]:
        u = moves * jnp.exp(-lengths)[None]
        noise = _squares(u) ** 2 * (distrust + _REMAINDER * _squares(u))
        k = core.with_noise(covariance(u, u), noise, used)

        def with_grain(grain: Array) -> tuple[Array, core.Factor]:
            grainy = jax.lax.stop_gradient(core.with_noise(k, jnp.where(used, grain**4, 0)))
            factor = core.factorise(grainy, used, _with_ones(moves), _STEEPEST_PLANE**-2)
            return misfit_of(grainy, factor), factor

        losses, factors = jax.lax.map(with_grain, grains)
        losses = losses.at[0].add(-1.0 if noisy else -_EXACT_BONUS)
        best = jnp.argmin(jnp.nan_to_num(losses, nan=jnp.inf))
        factor = jax.tree.map(lambda part: part[best], factors)
        value = jnp.where(spare > 0, misfit_of(k, factor), 0)
        return value + fitting.length_penalty(lengths, usual), (factor, best)

    (factor, best), (theta, state) = fitting.step_or_restart(
        optimizer or _RMSPROP, tuning, loss, learning_rate, jnp.full(d, usual, x.dtype)
    )
    lengths = jnp.exp(tuning.theta)
    gp = ResidualGP(
        centre=x[row],
        lengths=lengths,
        u=moves / lengths[None],
        plane=core.coefficients(factor, rises).at[0].add(outputs[row]),
        weights=core.weights(factor, rises),
        factor=factor,
        variance=jnp.sum(core.whiten(factor, rises) ** 2, axis=0) / jnp.maximum(spare, 1),
        grain=jnp.where(best > 0, grains[best] * jnp.exp(jnp.mean(tuning.theta)), 0),
    )
    return gp, Tuning(jnp.clip(theta, usual + _LENGTH_RANGE[0], usual + _LENGTH_RANGE[1]), state)


def slope_weights(gp: ResidualGP) -> Array:
    """The weights (d, n) of the values in the plane's slopes."""
    return core.coefficients(gp.factor, jnp.eye(len(gp.u), dtype=gp.u.dtype))[1:]


def mean(gp: ResidualGP, moves: Array) -> Array:
    """Eq. 9 at `moves` (p, d) from the centre: (p, k)."""
    return _with_ones(moves) @ gp.plane + covariance(moves / gp.lengths[None], gp.u) @ gp.weights


def predict(gp: ResidualGP, moves: Array) -> Prediction:
    """Eq. 9 and 10 at `moves` (p, d) from the centre: (p, k) each."""
    u = moves / gp.lengths[None]
    prior = 2 * _squares(u) ** 2
    unexplained = core.unexplained(gp.factor, covariance(gp.u, u), prior, _with_ones(moves))
    return Prediction(mean(gp, moves), jnp.sqrt(jnp.outer(unexplained, gp.variance)))


def blur(gp: ResidualGP, scales: Array) -> tuple[Array, Array]:
    """How badly the slopes are known, worst first (d,), along which directions (d, d).

    Each is the distance, in `scales` (d,), at which a finite difference would be as wrong.
    """
    assert gp.factor.root is not None
    root = gp.factor.root[1:] * scales[:, None]
    d = len(scales)
    ties = (
        1 + jnp.eye(d, dtype=root.dtype) * jnp.arange(d, dtype=root.dtype)[None] / 1e4
    )  # go along the axes
    variances, directions = linalg.eigh(root @ root.T * ties)
    return jnp.sqrt(jnp.abs(variances[::-1])) * gp.length**2, directions.T[::-1]


def _distrust(rises: Array, distances: Array, near: Array) -> Array:
    """Relative noise (n,). A point where the residuals have exploded says little of the centre."""
    floats = jnp.finfo(rises.dtype)
    slopes = rises / jnp.where(distances > 0, distances, jnp.inf)
    steepest = jnp.max(jnp.where(distances <= near, slopes, 0)) + floats.tiny
    return 2 * (jnp.minimum(slopes / steepest / _WILD_SLOPE, 1e8) ** 4 + floats.eps**0.7)


def _usual_length(dim: int) -> float:
    return math.log(_USUAL_LENGTH * dim**0.5)


def _squares(rows: Array) -> Array:
    return jnp.sum(rows**2, axis=1)


def _with_ones(moves: Array) -> Array:
    return jnp.pad(moves, ((0, 0), (1, 0)), constant_values=1)
