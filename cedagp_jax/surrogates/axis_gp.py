"""A GP on the problem's own axes. It learns how much each variable matters, and where.

A length scale that varies along its axis is a monotone stretch of that axis. A rate that matters
over two of its ten decades is stretched there and squeezed elsewhere, so its plateau counts as
nearly one place. As in `local_gp`, each fit takes a step up Eq. 7 from where the last one stopped.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.numerics.linalg import cholesky, invert_factor, plus_diagonal
from cedagp_jax.surrogates.ascent import ascend
from cedagp_jax.surrogates.gp import Prediction, sensitivity
from cedagp_jax.surrogates.kernels import matern52

_KNOTS, _CELLS = 9, 32
_BEND_RANGE = 0.3  # in box widths: how far along an axis its length scale stays alike
_USUAL_LENGTH = 0.3  # in diagonals of the box
_USUAL_NOISE, _NOISE_LIMITS = -6.0, (-18.0, 0.0)


class Theta(NamedTuple):
    """Log `lengths` (d,), their `bends` (d, k) along each axis, and the log variance of `noise`."""

    lengths: Array
    bends: Array
    noise: Array


_STEPS = (0.1, 0.1, 0.3)  # of each field of `Theta`


class Tuning(NamedTuple):
    """The hyperparameters `theta`, and the running mean square of their `gradients`."""

    theta: Theta
    gradients: Theta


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
    """The GP given stretched points `z` (n, d). Unused rows are 0 in `weights` and `whitener`."""

    stretch: Stretch
    z: Array
    weights: Array
    whitener: Array
    variance: Array


def first_tuning(dim: int, dtype: DTypeLike) -> Tuning:
    lengths, bends = jnp.full(dim, _usual_length(dim), dtype), jnp.zeros((dim, _KNOTS), dtype)
    theta = Theta(lengths, bends, jnp.asarray(_USUAL_NOISE, dtype))
    return Tuning(theta, jax.tree.map(jnp.ones_like, theta))


def blank(x: Array) -> AxisGP:
    """A GP of the right shapes for the points `x` (n, d), which has seen nothing."""
    zeros, edges = jnp.zeros(len(x), x.dtype), jnp.zeros((x.shape[1], _CELLS + 1), x.dtype)
    return AxisGP(Stretch(edges), x, zeros, jnp.outer(zeros, zeros), zeros[0])


def stretch_of(theta: Theta, flexibility: Array | float) -> Stretch:
    """`flexibility` is the prior deviation of a log length scale along its axis."""
    bends = theta.bends @ jnp.asarray(_bend_shapes(), theta.bends.dtype)
    widths = jnp.exp(flexibility * bends - theta.lengths[:, None]) / _CELLS
    return Stretch(widths @ jnp.triu(jnp.ones((_CELLS, _CELLS + 1), widths.dtype), 1))


def condition(
    theta: Theta, x: Array, targets: Array, used: Array, flexibility: Array | float
) -> tuple[AxisGP, Theta]:
    """The GP of `targets` (n,) about zero at the `used` rows of `x` (n, d), and Eq. 7."""

    def covariance(theta: Theta) -> Array:
        z = stretch_of(theta, flexibility).apply(x)
        k = jnp.where(jnp.outer(used, used), matern52(z, z), 0)
        noise = jnp.exp(theta.noise) + 500 * jnp.finfo(x.dtype).eps
        return plus_diagonal(k, jnp.where(used, noise, 1))

    k, pull_back = jax.vjp(covariance, theta)
    whitener = jnp.where(used[None], invert_factor(cholesky(k)), 0)
    white = whitener @ targets
    variance = white @ white / jnp.sum(used, dtype=x.dtype) + jnp.finfo(x.dtype).eps
    weights = white @ whitener
    (gradient,) = pull_back(sensitivity(weights / jnp.sqrt(variance), whitener))
    stretch = stretch_of(theta, flexibility)
    return AxisGP(stretch, stretch.apply(x), weights, whitener, variance), gradient


def tune(tuning: Tuning, gradient: Theta) -> Tuning:
    """One RMSprop step up the likelihood, under a prior that pulls the lengths together."""
    (lengths, bends, noise), d = tuning.theta, len(gradient.lengths)
    middle = jnp.mean(lengths)
    pull = Theta(
        lengths - middle + (middle - _usual_length(d)) / d, bends, (noise - _USUAL_NOISE) / 9
    )
    gradient = jax.tree.map(lambda rise, fall: jnp.nan_to_num(rise) - fall, gradient, pull)
    theta, squares = ascend(*tuning, gradient, Theta(*jnp.asarray(_STEPS, noise.dtype)))
    return Tuning(theta._replace(noise=jnp.clip(theta.noise, *_NOISE_LIMITS)), squares)


def mean(gp: AxisGP, z: Array) -> Array:
    """Eq. 9 at stretched points (p, d): (p,)."""
    return gp.weights @ matern52(gp.z, z)


def predict(gp: AxisGP, x: Array) -> Prediction:
    """Eq. 9 and 10 at points (p, d) of the box: (p,) each."""
    cross = matern52(gp.z, gp.stretch.apply(x))
    unexplained = 1 - jnp.sum((gp.whitener @ cross) ** 2, axis=0)
    least = jnp.finfo(x.dtype).eps
    return Prediction(gp.weights @ cross, jnp.sqrt(gp.variance * jnp.maximum(unexplained, least)))


def _usual_length(dim: int) -> float:
    return math.log(_USUAL_LENGTH * dim**0.5)


def _bend_shapes() -> np.ndarray:
    """(k, cells): standard normal bends, times this, wander as an Ornstein-Uhlenbeck process."""
    knots, cells = np.linspace(0, 1, _KNOTS), (np.arange(_CELLS) + 0.5) / _CELLS
    factor = np.linalg.cholesky(np.exp(-np.abs(knots[:, None] - knots) / _BEND_RANGE))
    return np.array([np.interp(cells, knots, column) for column in factor.T])
