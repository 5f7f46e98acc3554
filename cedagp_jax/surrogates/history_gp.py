"""A GP of a search's whole history, whose deviations are meant to be read as they stand.

A search crowds its points about the best one. To a likelihood they look like a function that is
easy to predict, so Θ is fitted to points that lie apart, and only the noise to all of them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics.linalg import diagonal
from cedagp_jax.surrogates import core, fitting
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.kernels import matern72
from cedagp_jax.surrogates.scaling import lower_median

_STEPS = 100
_FLAT = 0.05
_USUAL_LENGTH = -0.5  # its logarithm, in the points' ranges
_USUAL_NOISE = -12.0  # of its logarithm
_NOISE_UNIT = 5.0
_NOISE_PULL = 0.02
_NOISE_FLOOR = 1e-11
_WIDENING = 0.2  # set on other problems than those of experiments/model.py


class Data(NamedTuple):
    """Points `x` (n, d) of unit range and standardised values `y` (n,), in the `used` rows."""

    x: Any
    y: Any
    used: Any


class HistoryGP(NamedTuple):
    """Matérn 7/2 plus a constant, given the points `x` (n, d), with `noise` in units of `variance`.

    `usual_doubt` is the median of Eq. 10, in those units, at a point that is left out.
    """

    x: Array
    lengths: Array
    noise: Array
    variance: Array
    usual_doubt: Array
    weights: Array
    factor: core.Factor


def fit(apart: Data, everything: Data) -> HistoryGP:
    """The GP of `everything`, with the Θ of those points that lie `apart`."""
    count = jnp.sum(apart.used, dtype=apart.x.dtype)
    d = apart.x.shape[1]

    def loss(theta: Array) -> tuple[Array, tuple[Array, core.Factor]]:
        misfit, log_determinant, factor = _terms(apart, jnp.exp(theta[:d]), _noise(theta[d]))
        variance = (misfit + 1e-20) / count
        penalty = fitting.length_penalty(theta[:d], _USUAL_LENGTH) + _noise_penalty(theta[d])
        return core.profile_loss(variance, log_determinant, count) + penalty, (variance, factor)

    start = jnp.append(jnp.full(d, _USUAL_LENGTH, apart.x.dtype), -8 / _NOISE_UNIT)
    best = fitting.descend(fitting.lbfgs(), loss, start, _STEPS, _FLAT).best
    lengths = jnp.exp(best.theta[:d])
    least_noise = _noise(best.theta[d])
    variance, factor = best.byproduct
    usual_doubt = lower_median(1 / diagonal(core.precision(factor)), apart.used)

    def loss_of_all(theta: Array) -> tuple[Array, HistoryGP]:
        noise = least_noise + _noise(theta[0])
        misfit, log_determinant, factor = _terms(everything, lengths, noise)
        weights = core.weights(factor, everything.y)
        gp = HistoryGP(everything.x, lengths, noise, variance, usual_doubt, weights, factor)
        return (misfit / variance + log_determinant) / 2 + _noise_penalty(theta[0]), gp

    return fitting.descend(fitting.lbfgs(), loss_of_all, start[d:], _STEPS, 1.0).best.byproduct


def predict(gp: HistoryGP, x: Array) -> Prediction:
    """Eq. 9 and 10 at (m, d) points, with the noise.

    The likelihood has only checked gaps like those between the points. Beyond them a function may
    well rise more steeply than it did near its minimum, so the deviation is widened.
    """
    cross = _covariance(gp.x, x, gp.lengths)
    doubt = core.unexplained(gp.factor, cross, 2.0) + gp.noise
    widened = doubt * jnp.maximum(1, doubt / gp.usual_doubt) ** _WIDENING
    return Prediction(gp.weights @ cross, jnp.sqrt(gp.variance * widened))


def _terms(data: Data, lengths: Array, noise: Array) -> tuple[Array, Array, core.Factor]:
    k = core.with_noise(_covariance(data.x, data.x, lengths), noise, data.used)
    factor = core.factorise(k, data.used)
    return *core.likelihood_terms(k, data.y, factor), factor


def _covariance(a: Array, b: Array, lengths: Array) -> Array:
    return 1 + matern72(a / lengths[None], b / lengths[None])


def _noise(coordinate: Array) -> Array:
    return _NOISE_FLOOR + jnp.exp(_NOISE_UNIT * coordinate)


def _noise_penalty(coordinate: Array) -> Array:
    return _NOISE_PULL * (_NOISE_UNIT * coordinate - _USUAL_NOISE) ** 2 / 2
