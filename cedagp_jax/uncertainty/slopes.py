"""The residuals' slopes at a point, from the evaluations around it, and how far to trust them."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

_LENGTHS = (0.03, 0.3, 3.0)  # in box widths, over which the curvature may change
_GRAINS = np.append(0, np.geomspace(1e-6, 3, 14))  # distances at which it may drown in noise
_COARSEST_ROUNDING = 0.01  # the largest grain of values that are not called noisy
_NEAREST, _HORIZONS = 1e-8, (0.003, 0.03, 0.3, np.inf)  # in box widths
_EXACT_BONUS = 8.0  # in nats
_LEAST_SPARE = 2  # points beyond those that a plane needs, to measure its error by


class Slopes(NamedTuple):
    """The `jacobian` (m, d), and `error` (d, d): EᵀE is expected to be that, for its error E."""

    jacobian: np.ndarray
    error: np.ndarray


class _Plane(NamedTuple):
    """Its restricted `likelihood`, the `weights` (d, n) of values in its slopes, and `error`."""

    likelihood: float
    weights: np.ndarray
    error: np.ndarray


def neighbours(moves: np.ndarray, noisy: bool) -> np.ndarray:
    """Which of the `moves` (n, d) are worth a look, nearest first; row 0 is the point itself.

    A search ends in a heap of points that differ by rounding, so each decade of distance has a
    quota. Only together do they show what is slope and what is noise.
    """
    distances, d = np.linalg.norm(moves, axis=1), moves.shape[1]
    order = np.argsort(distances, kind="stable")
    order = order[distances[order] > _NEAREST]
    decades, quota = np.floor(np.log10(distances[order])), (3 * d + 3) * (1 + 2 * noisy)
    groups = np.split(order, np.flatnonzero(np.diff(decades)) + 1)
    kept = (g[np.linspace(0, len(g) - 1, min(len(g), quota), dtype=int)] for g in groups)
    return np.concatenate([[0], *kept])[: max(150, 4 * d)]


def estimate(moves: np.ndarray, rises: np.ndarray, noisy: bool) -> Slopes | None:
    """From the `neighbours`' `moves` (n, d), and the residuals' changes `rises` (n, m).

    None if the points do not span every direction. Far points may be past a ripple or an
    explosion, so the nearer ones alone have their chance too.
    """
    (n, d), size = moves.shape, np.abs(rises).max() or 1.0
    small = rises / size if rises.shape[1] <= n else np.transpose(np.linalg.qr(rises.T / size, "r"))
    grains = _GRAINS if noisy else _GRAINS[_GRAINS < _COARSEST_ROUNDING]
    within = np.searchsorted(np.linalg.norm(moves, axis=1), _HORIZONS[2 * noisy :])
    counts = sorted(set(np.clip(within, min(2 * d + 3, n), n).tolist()))
    fits = (_likeliest(moves[:rows], small[:rows], grains) for rows in counts)
    found = min(filter(None, fits), key=lambda fit: np.trace(fit.error), default=None)
    if found is None:
        return None
    return Slopes((found.weights @ rises[: found.weights.shape[1]]).T, found.error * size**2)


def _likeliest(moves: np.ndarray, rises: np.ndarray, grains: np.ndarray) -> _Plane | None:
    """A plane by generalised least squares, whose errors are curvature, higher terms and noise."""
    n, d = moves.shape
    sizes = np.linalg.norm(moves, axis=1, keepdims=True)
    directions = moves / np.where(sizes > 0, sizes, 1)
    if n < d + 1 + _LEAST_SPARE or np.linalg.matrix_rank(directions, tol=1e-9) < d:
        return None
    lengths = _LENGTHS if n <= 200 else _LENGTHS[1:2]
    planes = (_regress(moves, rises, length, grain) for length in lengths for grain in grains)
    return max(planes, key=lambda plane: plane.likelihood)


def _regress(moves: np.ndarray, rises: np.ndarray, length: float, grain: float) -> _Plane:
    design = np.hstack([np.ones((len(moves), 1)), moves])
    n, columns = design.shape
    products, squares = moves @ moves.T, np.sum(moves**2, axis=1)
    noise = 1e-9 * squares**2 + squares**3 / length**2 * (1 + squares / length**2) / 30
    nearest = np.min(squares[squares > 0])
    noise += grain**4 + 1e-9 * nearest**2
    covariance = products**2 * (1 + products / length**2) + np.diag(noise)
    factor = np.linalg.cholesky(covariance)
    whitener = scipy.linalg.solve_triangular(factor, np.eye(n), lower=True)
    basis, upper = np.linalg.qr(whitener @ design)
    white = whitener @ rises
    variance = np.sum((white - basis @ (basis.T @ white)) ** 2) / (n - columns)
    pivots = np.append(np.diag(factor), np.abs(np.diag(upper)))
    likelihood = -(n - columns) / 2 * np.log(variance + 1e-300) - np.sum(np.log(pivots))
    root = scipy.linalg.solve_triangular(upper, np.eye(columns))[1:]
    likelihood += _EXACT_BONUS * (grain == 0)
    return _Plane(float(likelihood), root @ basis.T @ whitener, variance * root @ root.T)
