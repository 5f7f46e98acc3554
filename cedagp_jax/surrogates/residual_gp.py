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
from cedagp_jax.surrogates.ascent import ascend
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.kernels import matern52

_USUAL_LENGTH = 0.5  # in diagonals of the box
_LENGTH_RANGE, _STEP = (-3.0, 2.0), 0.2  # of a log length, about the usual one
_STEEPEST_PLANE = 1e4
_REMAINDER = 0.003  # the variance of what no smooth term explains, at a length's distance
_WILD_SLOPE = 3.0  # times the steepest among the nearest points
# The distances at which curvature may drown in noise, in those of the nearest point.
_GRAINS = (0.01, 1.0, 4.0, 16.0)
_COARSEST_ROUNDING, _EXACT_BONUS = 0.01, 6.0  # in lengths, and in nats


class Tuning(NamedTuple):
    """Log `lengths` (d,) over which residuals bend, and the mean square of their `gradients`."""

    lengths: Array
    gradients: Array


class ResidualGP(NamedTuple):
    """k outputs about `centre` (d,), given the points `u` (n, d), which are in `lengths` (d,).

    Each has a `plane` (1 + d, k) and `weights` (n, k). `whitener` (n, n) is L⁻¹, and `basis`
    (n, 1 + d) = L⁻¹ [1, x] · `plane_root` is orthonormal, so that the plane's covariance is
    `plane_root` `plane_root`ᵀ times an output's `variance` (k,). Below the distance `grain` the
    values are noise; it is 0 if they seem exact.
    """

    centre: Array
    lengths: Array
    u: Array
    plane: Array
    weights: Array
    whitener: Array
    basis: Array
    plane_root: Array
    variance: Array
    grain: Array

    @property
    def length(self) -> Array:
        return jnp.exp(jnp.mean(jnp.log(self.lengths)))


def first_tuning(dim: int, dtype: DTypeLike) -> Tuning:
    return Tuning(jnp.full(dim, _usual_length(dim), dtype), jnp.ones(dim, dtype))


def covariance(a: Array, b: Array) -> Array:
    """A quadratic without slope at 0, and the same with wandering curvature: (n, m)."""
    return (a @ b.T) ** 2 + jnp.outer(_squares(a), _squares(b)) * matern52(a, b)


def condition(
    tuning: Tuning, x: Array, outputs: Array, used: Array, row: Array, count: int, noisy: bool
) -> tuple[ResidualGP, Tuning]:
    """The GP of `outputs` (n, k) about `x[row]`, and the lengths after a step up Eq. 7.

    The first `count` outputs are the residuals. They share one variance and choose the settings.
    """
    (n, d), tiny = x.shape, jnp.finfo(x.dtype).tiny
    moves, rises = (jnp.where(used[:, None], a - a[row][None], 0) for a in (x, outputs))
    distances = jnp.linalg.norm(moves * jnp.exp(-tuning.lengths)[None], axis=1)
    apart = jnp.sort(jnp.where(distances > 0, distances, jnp.inf))
    distrust = _distrust(jnp.linalg.norm(rises[:, :count], axis=1), distances, apart[d - 1])

    def exact_covariance(lengths: Array) -> Array:
        u = moves * jnp.exp(-lengths)[None]
        squares = _squares(u)
        noise = squares**2 * (distrust + _REMAINDER * squares)
        return linalg.plus_diagonal(covariance(u, u), jnp.where(used, noise, 1))

    k, pull_back = jax.vjp(exact_covariance, tuning.lengths)
    design = jnp.where(used[:, None], _with_ones(moves), 0)
    spare = jnp.maximum(jnp.sum(used, dtype=x.dtype) - d - 1, 0)

    def regress(grain: Array) -> tuple[Array, tuple[Array, ...]]:
        factor = linalg.cholesky(linalg.plus_diagonal(k, grain**4))
        whitener = jnp.where(used[None], linalg.invert_factor(factor), 0)
        prior = jnp.eye(1 + d, dtype=x.dtype) / _STEEPEST_PLANE
        basis, upper = linalg.qr(jnp.concatenate([whitener @ design, prior]))
        white = whitener @ rises
        along = basis[:n].T @ white
        rest = white - basis[:n] @ along
        pivots = jnp.append(linalg.diagonal(factor), jnp.abs(linalg.diagonal(upper)))
        misfit = spare / 2 * jnp.log(jnp.sum(rest[:, :count] ** 2) + tiny)
        return -misfit - jnp.sum(jnp.log(pivots)), (whitener, basis[:n], upper, along, rest)

    grains = jnp.minimum(apart[0], 1) * jnp.asarray(_GRAINS, x.dtype)
    grains = grains if noisy else jnp.minimum(grains, _COARSEST_ROUNDING)
    likelihoods, fits = jax.lax.map(regress, grains)
    likelihoods = likelihoods.at[0].add(1.0 if noisy else _EXACT_BONUS)
    best = jnp.argmax(jnp.nan_to_num(likelihoods, nan=-jnp.inf))
    whitener, basis, upper, along, rest = (part[best] for part in fits)

    weights, root = whitener.T @ rest, linalg.invert_factor(upper.T).T
    variance = jnp.sum(rest**2, axis=0) / jnp.maximum(spare, 1)
    # Eq. 7, for the part of the values that no plane explains.
    scaled = weights[:, :count] / jnp.sqrt(jnp.sum(variance[:count]) + tiny)
    projected = whitener - basis @ (basis.T @ whitener)
    (gradient,) = pull_back((scaled @ scaled.T - projected.T @ projected) / 2)
    lengths = jnp.exp(tuning.lengths)
    plane = (root @ along).at[0].add(outputs[row])
    grain = jnp.where(best > 0, grains[best] * jnp.exp(jnp.mean(tuning.lengths)), 0)
    u = moves / lengths[None]
    gp = ResidualGP(x[row], lengths, u, plane, weights, whitener, basis, root, variance, grain)
    return gp, _tuned(tuning, jnp.where(spare > 0, jnp.nan_to_num(gradient), 0))


def mean(gp: ResidualGP, moves: Array) -> Array:
    """Eq. 9 at `moves` (p, d) from the centre: (p, k)."""
    return _with_ones(moves) @ gp.plane + covariance(moves / gp.lengths[None], gp.u) @ gp.weights


def predict(gp: ResidualGP, moves: Array) -> Prediction:
    """Eq. 9 and 10 at `moves` (p, d) from the centre: (p, k) each."""
    u = moves / gp.lengths[None]
    white = covariance(u, gp.u) @ gp.whitener.T
    from_plane = _with_ones(moves) @ gp.plane_root - white @ gp.basis
    unexplained = jnp.maximum(2 * _squares(u) ** 2 - _squares(white) + _squares(from_plane), 0)
    return Prediction(mean(gp, moves), jnp.sqrt(jnp.outer(unexplained, gp.variance)))


def blur(gp: ResidualGP, scales: Array) -> tuple[Array, Array]:
    """How badly the slopes are known, worst first (d,), along which directions (d, d).

    Each is the distance, in `scales` (d,), at which a finite difference would be as wrong.
    """
    root, d = gp.plane_root[1:] * scales[:, None], len(scales)
    ties = 1 + jnp.eye(d, dtype=root.dtype) * jnp.arange(d)[None] / 1e4  # go along the axes
    variances, directions = linalg.eigh(root @ root.T * ties)
    return jnp.sqrt(jnp.abs(variances[::-1])) * gp.length**2, directions.T[::-1]


def _distrust(rises: Array, distances: Array, near: Array) -> Array:
    """Relative noise (n,). A point where the residuals have exploded says little of the centre."""
    floats = jnp.finfo(rises.dtype)
    slopes = rises / jnp.where(distances > 0, distances, jnp.inf)
    steepest = jnp.max(jnp.where(distances <= near, slopes, 0)) + floats.tiny
    return 2 * (jnp.minimum(slopes / steepest / _WILD_SLOPE, 1e8) ** 4 + floats.eps**0.7)


def _tuned(tuning: Tuning, gradient: Array) -> Tuning:
    """The prior pulls the lengths together, and their mean to the usual one."""
    d, middle = len(gradient), jnp.mean(tuning.lengths)
    usual = _usual_length(d)
    gradient -= tuning.lengths - middle + (middle - usual) / d
    lengths, squares = ascend(*tuning, gradient, jnp.asarray(_STEP, gradient.dtype))
    return Tuning(jnp.clip(lengths, usual + _LENGTH_RANGE[0], usual + _LENGTH_RANGE[1]), squares)


def _usual_length(dim: int) -> float:
    return math.log(_USUAL_LENGTH * dim**0.5)


def _squares(rows: Array) -> Array:
    return jnp.sum(rows**2, axis=1)


def _with_ones(moves: Array) -> Array:
    return jnp.pad(moves, ((0, 0), (1, 0)), constant_values=1)
