"""A GP on the problem's own axes. It learns how much each variable matters, and where.

A length scale that varies along its axis is a monotone stretch of that axis. A rate that matters
over two of its ten decades is stretched there and squeezed elsewhere, so its plateau counts as
nearly one place. As in `local_gp`, each fit takes an optax step from where the last one stopped.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.surrogates import core, fitting
from cedagp_jax.surrogates.fitting import Optimizer, Tuning
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.kernels import matern52

_KNOTS = 9
_CELLS = 32
_BEND_RANGE = 0.3  # in box widths: how far along an axis its length scale stays alike
_USUAL_LENGTH = 0.3  # in diagonals of the box
_USUAL_NOISE = -6.0
_NOISE_LIMITS = (-18.0, 0.0)


class Theta(NamedTuple):
    """Log `lengths` (d,), their `bends` (d, k) along each axis, and the log variance of `noise`."""

    lengths: Array
    bends: Array
    noise: Array


_RMSPROP = optax.partition(
    {"shape": fitting.rmsprop(0.1), "noise": fitting.rmsprop(0.3)},
    lambda theta: theta._make(["shape", "shape", "noise"]),
)


class Stretch(NamedTuple):
    """Piecewise linear maps of each axis, in length scales: their values at the cells' `edges`."""

    edges: Array

    @property
    def spans(self) -> Array:
        """How many length scales each axis is long: (d,)."""
        return self.edges[:, -1]

    def apply(self, x: Array) -> Array:
        """Points (n, d), stretched. Beyond the box the end cells go on."""
        cell, low, width = self._cells(jnp.floor(x * _CELLS))
        return low + width * (x * _CELLS - cell)

    def undo(self, z: Array) -> Array:
        """The inverse of `apply`."""
        cell, low, width = self._cells(jnp.sum(self.edges[None] <= z[:, :, None], axis=2) - 1)
        return (cell + (z - low) / width) / _CELLS

    def lengths(self, x: Array) -> Array:
        """The length scales (d,) at the point `x` (d,), in box widths."""
        return 1 / (_CELLS * self._cells(jnp.floor(x[None] * _CELLS))[2][0])

    def _cells(self, numbers: Array) -> tuple[Array, Array, Array]:
        cell = jnp.clip(numbers, 0, _CELLS - 1).astype(jnp.int32)
        low, width = (
            jnp.take_along_axis(table.T, cell, axis=0, mode="promise_in_bounds")
            for table in (self.edges, jnp.diff(self.edges))
        )
        return cell.astype(low.dtype), low, width


class AxisGP(NamedTuple):
    """The GP given stretched points `z` (n, d). Unused rows are 0 in `weights` (n,)."""

    stretch: Stretch
    z: Array
    weights: Array
    factor: core.Factor
    variance: Array


def first_tuning(optimizer: Optimizer | None, dim: int, dtype: DTypeLike) -> Tuning:
    return fitting.start(optimizer or _RMSPROP, _usual_theta(dim, dtype))


def blank(x: Array) -> AxisGP:
    """A GP of the right shapes for the points `x` (n, d), which has seen nothing."""
    zeros = jnp.zeros(len(x), x.dtype)
    edges = jnp.zeros((x.shape[1], _CELLS + 1), x.dtype)
    return AxisGP(Stretch(edges), x, zeros, core.Factor(jnp.diag(zeros), zeros[0]), zeros[0])


def stretch_of(theta: Theta, flexibility: Array | float) -> Stretch:
    """`flexibility` is the prior deviation of a log length scale along its axis."""
    bends = theta.bends @ jnp.asarray(_bend_shapes(), theta.bends.dtype)
    widths = jnp.exp(flexibility * bends - theta.lengths[:, None]) / _CELLS
    return Stretch(widths @ jnp.triu(jnp.ones((_CELLS, _CELLS + 1), widths.dtype), 1))


def condition(
    theta: Theta, x: Array, targets: Array, used: Array, flexibility: Array | float
) -> tuple[Array, AxisGP]:
    """Minus Eq. 6, and the GP of `targets` (n,) about zero at the `used` rows of `x` (n, d)."""
    stretch = stretch_of(theta, flexibility)
    z = stretch.apply(x)
    count = jnp.sum(used, dtype=x.dtype)
    eps = jnp.finfo(x.dtype).eps
    k = core.with_noise(matern52(z, z), jnp.exp(theta.noise) + 500 * eps, used)
    factor = core.factorise(jax.lax.stop_gradient(k), used)
    misfit, log_determinant = core.likelihood_terms(k, targets, factor)
    misfit += count * eps
    gp = AxisGP(stretch, z, core.weights(factor, targets), factor, misfit / count)
    return core.profile_loss(misfit, log_determinant, count), gp


def step(
    tuning: Tuning,
    x: Array,
    targets: Array,
    used: Array,
    flexibility: Array | float,
    optimizer: Optimizer | None,
    learning_rate: Array | float,
) -> tuple[AxisGP, Tuning]:
    """`condition`, then a step up the likelihood, under a prior that pulls the lengths together."""

    def loss(theta: Theta) -> tuple[Array, AxisGP]:
        value, gp = condition(theta, x, targets, used, flexibility)
        lengths = fitting.length_penalty(theta.lengths, _usual_length(x.shape[1]))
        others = jnp.sum(theta.bends**2) + (theta.noise - _USUAL_NOISE) ** 2 / 9
        return value + lengths + others / 2, gp

    first = _usual_theta(x.shape[1], x.dtype)
    gp, (theta, state) = fitting.step_or_restart(
        optimizer or _RMSPROP, tuning, loss, learning_rate, first
    )
    return gp, Tuning(theta._replace(noise=jnp.clip(theta.noise, *_NOISE_LIMITS)), state)


def mean(gp: AxisGP, z: Array) -> Array:
    """Eq. 9 at stretched points (p, d): (p,)."""
    return gp.weights @ matern52(gp.z, z)


def predict(gp: AxisGP, x: Array) -> Prediction:
    """Eq. 9 and 10 at points (p, d) of the box: (p,) each."""
    cross = matern52(gp.z, gp.stretch.apply(x))
    unexplained = core.unexplained(gp.factor, cross, 1.0)
    least = jnp.finfo(x.dtype).eps
    return Prediction(gp.weights @ cross, jnp.sqrt(gp.variance * jnp.maximum(unexplained, least)))


def _usual_theta(dim: int, dtype: DTypeLike) -> Theta:
    lengths = jnp.full(dim, _usual_length(dim), dtype)
    return Theta(lengths, jnp.zeros((dim, _KNOTS), dtype), jnp.asarray(_USUAL_NOISE, dtype))


def _usual_length(dim: int) -> float:
    return math.log(_USUAL_LENGTH * dim**0.5)


def _bend_shapes() -> np.ndarray:
    """(k, cells): standard normal bends, times this, wander as an Ornstein-Uhlenbeck process."""
    knots = np.linspace(0, 1, _KNOTS)
    cells = (np.arange(_CELLS) + 0.5) / _CELLS
    factor = np.linalg.cholesky(np.exp(-np.abs(knots[:, None] - knots) / _BEND_RANGE))
    return np.array([np.interp(cells, knots, column) for column in factor.T])
