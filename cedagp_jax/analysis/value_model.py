"""A GP of a run's values in the unit box: a sum of curves, and a part that joins them.

One weight per variable scales its curve and its distances, so that a variable can drop out of both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import legvander

from cedagp_jax.host import double_on_cpu, jit_quickly, padded
from cedagp_jax.surrogates import core, fitting
from cedagp_jax.surrogates.kernels import matern52

_STEPS = 80
_FLAT = 0.2
_LOG_UNIT = 3.0  # of the optimiser's coordinates: an inert variable's weight has far to fall
_DEGREES = np.arange(1, 11)
_KINDS = np.minimum(_DEGREES, 3) - 1  # straight, bent and rough terms each have an amplitude
_SIZES = np.sqrt(2 * _DEGREES + 1) * np.minimum(3 / _DEGREES, 1) / 5
_LOG_WEIGHTS = (-14.0, 6.0)
_LOG_AMPLITUDES = (-8.0, 8.0)
_LOG_NOISE = (-12.0, 5.0)
_SPARSITY = 1.0  # nats that a variable pays for an inverse length of one box width


class ValueModel(NamedTuple):
    """A `mean`, Legendre terms with `curves` (d, p) as coefficients, and Matérn 5/2 about `x`.

    The points `x` (n, d) have `weights` (n,), and distances are in `lengths` (d,).
    """

    x: Any
    lengths: Any
    weights: Any
    curves: Any
    mean: Any
    loss: Any

    def predict(self, x: np.ndarray) -> np.ndarray:
        """The values (m,) at `x` (m, d)."""
        return self._joint(x) + self._apart(x).sum(axis=1)

    def exchanged(self, x: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The values (d, m) at `x` (m, d), with each variable in turn taken from `other`."""
        apart = self._apart(x)
        joint = [self._joint(np.where(taken, other, x)) for taken in np.eye(x.shape[1], dtype=bool)]
        return joint + apart.sum(axis=1) + (self._apart(other) - apart).T

    def _joint(self, x: np.ndarray) -> np.ndarray:
        with double_on_cpu():
            joint = _matern_part(self.weights, self.x / self.lengths, padded(x) / self.lengths)
        return self.mean + np.asarray(joint)[: len(x)]

    def _apart(self, x: np.ndarray) -> np.ndarray:
        return np.sum(_terms(x) * self.curves, axis=2)


def fit(x: np.ndarray, y: np.ndarray, used: np.ndarray) -> ValueModel:
    """The likeliest model of `y` (n,) at the `used` rows of `x` (n, d)."""
    with double_on_cpu():
        return jax.device_get(_fit(*map(padded, (x, _terms(x), y, used))))


@jit_quickly
def _fit(x: Array, terms: Array, y: Array, used: Array) -> ValueModel:
    d = x.shape[1]
    first = np.log(np.r_[np.full(d, 1 / d), 1, 1, 0.05, 0.05])
    lowest, highest = np.array([_LOG_WEIGHTS] * d + [_LOG_AMPLITUDES] * 3 + [_LOG_NOISE]).T

    def loss(coordinates: Array) -> tuple[Array, ValueModel]:
        logs = _LOG_UNIT * coordinates
        model = _condition(logs, x, terms, y, used)
        return model.loss + jnp.sum((logs - jnp.clip(logs, lowest, highest)) ** 2), model

    start = jnp.asarray(first / _LOG_UNIT)
    return fitting.descend(fitting.lbfgs(), loss, start, _STEPS, _FLAT).best.byproduct


def _condition(logs: Array, x: Array, terms: Array, y: Array, used: Array) -> ValueModel:
    """The model with these `logs` of the weights (d,), the three amplitudes and the noise."""
    relevances, amplitudes, noise = jnp.split(jnp.exp(logs), [x.shape[1], len(logs) - 1])
    lengths = relevances**-0.5
    variances = jnp.outer(relevances, amplitudes[_KINDS])
    scaled = (terms * jnp.sqrt(variances)).reshape(len(x), -1)
    k = core.with_noise(matern52(x / lengths, x / lengths) + scaled @ scaled.T, noise, used)
    factor = core.factorise(k, used, features=jnp.ones((len(x), 1)))
    misfit, log_determinant = core.likelihood_terms(k, y, factor)
    loss = core.profile_loss(misfit + 1e-100, log_determinant, jnp.sum(used) - 1.0)
    weights = core.weights(factor, y)
    curves = variances * jnp.tensordot(weights, terms, 1)
    (mean,) = core.coefficients(factor, y)
    return ValueModel(x, lengths, weights, curves, mean, loss + _SPARSITY * jnp.sum(1 / lengths))


@jit_quickly
def _matern_part(weights: Array, known: Array, x: Array) -> Array:
    return weights @ matern52(known, x)


def _terms(x: np.ndarray) -> np.ndarray:
    """(n, d, p) of `x` (n, d)."""
    return legvander(2 * x - 1, _DEGREES[-1])[..., 1:] * _SIZES
