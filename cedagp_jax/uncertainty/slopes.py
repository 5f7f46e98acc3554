"""The residuals' slopes at a point, from the evaluations around it, and how far to trust them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.host import double_on_cpu, jit_quickly, padded
from cedagp_jax.surrogates import core

_LENGTHS = (0.03, 0.3, 3.0)  # in box widths, over which the curvature may change
_GRAINS = np.append(0, np.geomspace(1e-6, 3, 14))  # distances at which it may drown in noise
_COARSEST_ROUNDING = 0.01  # the largest grain of values that are not called noisy
_NEAREST = 1e-8  # in box widths
_HORIZONS = (0.003, 0.03, 0.3, np.inf)
_EXACT_BONUS = 8.0  # in nats
_LEAST_SPARE = 2  # points beyond those that a plane needs, to measure its error by


class Slopes(NamedTuple):
    """The `jacobian` (m, d), and `error` (d, d): EᵀE is expected to be that, for its error E."""

    jacobian: np.ndarray
    error: np.ndarray


class _Plane(NamedTuple):
    """Its `loss` (minus Eq. 6), the `weights` (d, n) of values in its slopes, and `error`."""

    loss: Any
    weights: Any
    error: Any


def neighbours(moves: np.ndarray, noisy: bool) -> np.ndarray:
    """Which of the `moves` (n, d) are worth a look, nearest first; row 0 is the point itself.

    A search ends in a heap of points that differ by rounding, so each decade of distance has a
    quota. Only together do they show what is slope and what is noise.
    """
    distances = np.linalg.norm(moves, axis=1)
    d = moves.shape[1]
    order = np.argsort(distances, kind="stable")
    order = order[distances[order] > _NEAREST]
    decades = np.floor(np.log10(distances[order]))
    quota = (3 * d + 3) * (1 + 2 * noisy)
    groups = np.split(order, np.flatnonzero(np.diff(decades)) + 1)
    kept = (g[np.linspace(0, len(g) - 1, min(len(g), quota), dtype=int)] for g in groups)
    return np.concatenate([[0], *kept])[: max(150, 4 * d)]


def estimate(moves: np.ndarray, rises: np.ndarray, noisy: bool) -> Slopes | None:
    """From the `neighbours`' `moves` (n, d), and the residuals' changes `rises` (n, m).

    None if the points do not span every direction. Far points may be past a ripple or an
    explosion, so the nearer ones alone have their chance too.
    """
    n, d = moves.shape
    size = np.abs(rises).max() or 1.0
    small = rises / size if rises.shape[1] <= n else np.transpose(np.linalg.qr(rises.T / size, "r"))
    grains = _GRAINS if noisy else _GRAINS[_GRAINS < _COARSEST_ROUNDING]
    within = np.searchsorted(np.linalg.norm(moves, axis=1), _HORIZONS[2 * noisy :])
    counts = sorted(set(np.clip(within, min(2 * d + 3, n), n).tolist()))
    fits = (_likeliest(moves, small, rows, grains) for rows in counts)
    found = min(filter(None, fits), key=lambda fit: np.trace(fit.error), default=None)
    if found is None:
        return None
    return Slopes((found.weights[:, :n] @ rises).T, found.error * size**2)


def _likeliest(moves: np.ndarray, rises: np.ndarray, n: int, grains: np.ndarray) -> _Plane | None:
    """The best plane through the first `n` rows, over a grid of lengths and grains.

    The likelihood has a peak for each decade of distance, so a descent would miss the highest.
    """
    d = moves.shape[1]
    sizes = np.linalg.norm(moves[:n], axis=1, keepdims=True)
    directions = moves[:n] / np.where(sizes > 0, sizes, 1)
    if n < d + 1 + _LEAST_SPARE or np.linalg.matrix_rank(directions, tol=1e-9) < d:
        return None
    lengths = _LENGTHS if n <= 200 else _LENGTHS[1:2]
    data = padded(moves), padded(padded(rises).T).T, padded(np.arange(len(moves)) < n)
    with double_on_cpu():
        planes = [_regress(*data, length, float(grain)) for length in lengths for grain in grains]
    sound = (plane for plane in jax.device_get(planes) if np.isfinite(plane.loss))
    return min(sound, key=lambda plane: plane.loss, default=None)


@jit_quickly
def _regress(moves: Array, rises: Array, used: Array, length: float, grain: float) -> _Plane:
    """A GP whose mean is a plane, and whose kernel is curvature, higher terms and noise."""
    design = jnp.pad(moves, ((0, 0), (1, 0)), constant_values=1)
    products = moves @ moves.T
    squares = jnp.sum(moves**2, axis=1)
    noise = 1e-9 * squares**2 + squares**3 / length**2 * (1 + squares / length**2) / 30
    nearest = jnp.min(jnp.where(used & (squares > 0), squares, jnp.inf))
    noise += grain**4 + 1e-9 * nearest**2
    k = core.with_noise(products**2 * (1 + products / length**2), noise, used)
    factor = core.factorise(k, used, design)
    misfits, log_determinant = core.likelihood_terms(k, rises, factor)
    spare = jnp.sum(used, dtype=k.dtype) - design.shape[1]
    variance = jnp.sum(misfits) / spare
    loss = core.profile_loss(variance + 1e-300, log_determinant, spare)
    assert factor.root is not None
    weights = core.coefficients(factor, jnp.eye(len(k)))[1:]
    root = factor.root[1:]
    return _Plane(loss - _EXACT_BONUS * (grain == 0), weights, variance * root @ root.T)
