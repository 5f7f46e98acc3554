"""Standard errors of fitted parameters, s² (JᵀJ)⁻¹, or the reason why there is none to trust.

A parameter that is held fixed shrinks the errors of all that correlate with it. So one is held only
if J shows no trace of it, or if the data press it hard against a bound.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from cedagp_jax.uncertainty.slopes import Slopes

NOT_IDENTIFIED = "not identified"
TOO_FEW_POINTS = "too few evaluations near the best point"
NOT_CONVERGED = "not at a minimum"
FIXED = "fixed by its bounds or the equalities"
NO_FREEDOM = "no more residuals than parameters"

_SURE = 0.04  # the slopes' relative error, along the direction that sets a standard error
_DISTINCT = 10.0  # times its error, for a slope to differ from none: errors have long tails
_PRESSED = 3.0  # standard errors, from a bound to the minimum beyond it
_NEGLIGIBLE = 1e-4  # a share of the steepest slope, as is the next
_UNFELT = 1e-6
_ROUNDING = 1e-13
_SETTLED = 1e-9  # a relative distance from the minimum, as is the next
_CLOSE = 1e-6


class Linearised(NamedTuple):
    """A fit at its best point: the `residuals` (m,) and their `slopes` along k axes.

    A step of 1 along an axis moves the parameters by its column of `tangents` (d, k). Each axis
    has the steps (k,) to its parameter's `zero` and its bounds `low` and `high`, and the `ranges`
    that are worth trying.
    """

    residuals: np.ndarray
    slopes: Slopes
    tangents: np.ndarray
    zero: np.ndarray
    low: np.ndarray
    high: np.ndarray
    ranges: np.ndarray

    def along(self, kept: np.ndarray) -> "Linearised":
        """With only the `kept` (k,) axes."""
        slopes = Slopes(self.slopes.jacobian[:, kept], self.slopes.error[np.ix_(kept, kept)])
        return Linearised(self.residuals, slopes, *(each[..., kept] for each in self[2:]))


class Uncertainty(NamedTuple):
    """The parameters' `spread` (JᵀJ)⁻¹ (d, d), and for each a caveat, or "".

    J has this `rank`. An axis is on the `sides` (k,) −1 or 1 of its bounds, or 0 between them.
    A fit without scatter is never within a standard error of its minimum, but can be
    `nearly_exact`.
    """

    spread: np.ndarray
    caveats: list[str]
    rank: int
    sides: np.ndarray
    nearly_exact: bool = False


class _Spectrum(NamedTuple):
    """J = U diag(`sizes`) V along the `clear` (k, r) steps, whose slopes each have an error of 1.

    `left` (r,) is Uᵀr, and `rows` (r, k) are diag(`sizes`) V. Along the `unclear` (k, k − r)
    steps, each of one range, no slope can be told from its error; none is much over `doubt`.
    """

    sizes: np.ndarray
    clear: np.ndarray
    rows: np.ndarray
    left: np.ndarray
    unclear: np.ndarray
    doubt: float


def unknown(dim: int, axes: int, caveat: str) -> Uncertainty:
    return Uncertainty(np.full((dim, dim), np.nan), [caveat] * dim, axes, np.zeros(axes, int))


def estimate(fit: Linearised, slack: float) -> Uncertainty:
    """The point may be `slack` standard errors from the minimum."""
    spectrum = _spectrum(fit)
    count = len(fit.residuals)
    misfit = np.linalg.norm(fit.residuals)
    left = spectrum.left
    freedom = max(count - len(left), 1)
    scatter = misfit / freedom**0.5
    step, sides = _bounded_step(fit, spectrum)
    distance = _distance(fit, spectrum, step)
    gain = np.linalg.norm(spectrum.rows @ step) if distance > _SETTLED else 0
    excess = gain - slack * scatter
    near = np.abs(step) * np.linalg.norm(fit.slopes.jacobian, axis=0) <= scatter
    sides = np.where(fit.low >= 0, -1, np.where(fit.high <= 0, 1, sides * near * (excess <= 0)))

    root = spectrum.clear / spectrum.sizes
    least_scatter = (max(misfit**2 - left @ left, 0) / freedom) ** 0.5
    beyond = sides * (-root @ left - step)
    # Where the minimum lies along an unclear step is unknown, so that too is a parameter's error.
    spreads = np.linalg.norm(np.hstack([root, spectrum.unclear / spectrum.doubt]), axis=1)
    pressed = beyond > _PRESSED * least_scatter * spreads
    sides = sides * (pressed | (fit.low >= 0) | (fit.high <= 0))
    if pressed.all():
        return unknown(len(fit.tangents), 0, FIXED)._replace(sides=sides)
    free = fit.along(~pressed)
    spectrum = _spectrum(free) if pressed.any() else spectrum

    root = free.tangents @ spectrum.clear / spectrum.sizes
    adrift, unsure = _doubts(free, spectrum, root, scatter)
    # Errors in the slopes alone could promise a gain of this size.
    certain = excess > misfit * np.linalg.norm(1 / spectrum.sizes)
    reasons = {
        FIXED: ~free.tangents.any(axis=1),
        NOT_IDENTIFIED: adrift,
        TOO_FEW_POINTS: unsure & ~certain,
        NOT_CONVERGED: np.full(len(root), excess > 0),
    }
    caveats = np.select(list(reasons.values()), list(reasons), "")
    nearly_exact = bool(distance < _CLOSE and least_scatter < scatter / 1000)
    return Uncertainty(root @ root.T, caveats.tolist(), len(spectrum.sizes), sides, nearly_exact)


def unclear_axes(slopes: Slopes) -> np.ndarray:
    """The axes (k,) whose own slopes are too poorly known for a standard error."""
    return _SURE * np.linalg.norm(slopes.jacobian, axis=0) <= np.sqrt(np.diag(slopes.error))


def _spectrum(fit: Linearised) -> _Spectrum:
    """J is decomposed in units of its own error, so that no parameter's scale plays a part."""
    jacobian, error = fit.slopes
    m, k = jacobian.shape
    norms = np.linalg.norm(jacobian, axis=0)
    units = np.sqrt(np.diag(error) + (_ROUNDING * norms) ** 2 + 1e-200)
    variances, turn = np.linalg.eigh(error / units / units[:, None])
    floor = np.max(_ROUNDING * norms / units) ** 2 + 1e-14
    whitener = turn / np.sqrt(np.maximum(variances, floor)) / units[:, None]
    padded = np.pad(jacobian @ whitener, ((0, max(k - m, 0)), (0, 0)))
    patterns, sizes, axes = np.linalg.svd(padded, full_matrices=False)
    clear = sizes > _DISTINCT
    steps = whitener @ axes.T
    faint = steps[:, ~clear] / np.maximum(sizes[~clear], 1)  # each with a slope of about 1 at most
    directions, lengths, _ = np.linalg.svd(faint / fit.ranges[:, None], False)
    return _Spectrum(
        sizes=sizes[clear],
        clear=steps[:, clear],
        rows=patterns[:m, clear].T @ jacobian,
        left=fit.residuals @ patterns[:m, clear],
        unclear=directions * fit.ranges[:, None],
        doubt=1 / lengths.min(initial=np.inf),
    )


def _bounded_step(fit: Linearised, spectrum: _Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Newton step (k,) within the bounds, and the sides (k,) that stop it."""
    norms = np.linalg.norm(fit.slopes.jacobian, axis=0) + np.sqrt(np.diag(fit.slopes.error))
    if not spectrum.left.any():
        return np.zeros_like(norms), np.zeros(len(norms), int)
    size = np.linalg.norm(spectrum.left)
    units = size / np.where(norms > 0, norms, size)
    limits = fit.low / units, fit.high / units
    found = lsq_linear(spectrum.rows * units / size, -spectrum.left / size, limits, "bvls", 1e-15)
    return found.x * units, found.active_mask.astype(int)


def _distance(fit: Linearised, spectrum: _Spectrum, step: np.ndarray) -> float:
    """The largest share of a parameter that `step` (k,) changes; of its axis, if it ends at 0."""
    terms = np.linalg.norm(np.abs(fit.slopes.jacobian) @ np.abs(fit.zero))
    if np.linalg.norm(spectrum.rows @ step) <= 10 * _ROUNDING * terms:
        return 0.0
    ends = np.abs(step - fit.zero)
    return float(np.max(np.abs(step) / np.where(ends > np.abs(step) / 10, ends, 1)))


def _doubts(
    fit: Linearised, spectrum: _Spectrum, root: np.ndarray, scatter: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which parameters (d,) can move unnoticed, and which have errors that J leaves unsure."""
    spreads = np.linalg.norm(root, axis=1)
    widths = np.abs(fit.tangents) @ fit.ranges
    steepest = np.linalg.norm(fit.slopes.jacobian, axis=0).max() or 1.0
    # Along a flat direction, nothing that could be measured happens over the whole range.
    flat = spectrum.doubt <= max(scatter, _UNFELT * steepest)
    # An unclear step is sure to move a parameter if some error of J could not account for that.
    overlap = spectrum.unclear @ (spectrum.unclear.T / fit.ranges**2) @ spectrum.clear
    held = np.linalg.norm(fit.tangents @ (spectrum.clear - overlap) / spectrum.sizes, axis=1)
    noticeable = _DISTINCT * spectrum.doubt * held + _ROUNDING * widths
    adrift = flat & (np.linalg.norm(fit.tangents @ spectrum.unclear, axis=1) > noticeable)
    # A slope that is faint, but there, would widen the errors of others however faint it is.
    hidden = not flat or spectrum.doubt > _NEGLIGIBLE * steepest
    return adrift, hidden | (np.linalg.norm(root / spectrum.sizes, axis=1) > _SURE * spreads)
