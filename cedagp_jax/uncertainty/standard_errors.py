"""Standard errors of fitted parameters, s² (JᵀJ)⁻¹, or the reason why there is none to trust."""

from typing import NamedTuple

import numpy as np

from cedagp_jax.uncertainty.slopes import Slopes

NOT_IDENTIFIED = "not identified"
TOO_FEW_POINTS = "too few evaluations near the best point"
NOT_CONVERGED = "not at a minimum"
NO_FREEDOM = "no more residuals than parameters"

_SURE = 0.04  # the slopes' relative error, along the direction that sets a standard error
_DISTINCT = 3.0  # times its error, for a slope to differ from none
_NEGLIGIBLE, _ROUNDING = 1e-4, 1e-10  # of the steepest slope
_SETTLED = 1e-9  # in box widths


class Uncertainty(NamedTuple):
    """The parameters' `covariance` (d, d), and for each a caveat, or ""."""

    covariance: np.ndarray
    caveats: list[str]


def unknown(dim: int, caveat: str) -> Uncertainty:
    return Uncertainty(np.full((dim, dim), np.nan), [caveat] * dim)


def estimate(
    slopes: Slopes, residuals: np.ndarray, tangents: np.ndarray, slack: float
) -> Uncertainty:
    """At a point with `residuals` (m,), from the `slopes` along k axes of the unit box.

    `tangents` (d, k) say how the parameters move along those. The point may be `slack` standard
    errors from the minimum.
    """
    unit = max(np.abs(slopes.jacobian).max(), np.abs(residuals).max()) or 1.0
    jacobian, error, residuals = (
        slopes.jacobian / unit,
        slopes.error / unit / unit,
        residuals / unit,
    )
    (m, k), d = jacobian.shape, len(tangents)
    padded = np.pad(jacobian, ((0, max(k - m, 0)), (0, 0)))
    patterns, sizes, axes = np.linalg.svd(padded, full_matrices=False)
    doubts = np.sqrt(np.abs(np.sum(axes @ error * axes, axis=1))) + _ROUNDING * sizes[0]
    scatter = np.linalg.norm(residuals) / max(m - k, 1) ** 0.5
    # Along a flat axis, nothing that could be measured happens across the whole box.
    flat = (sizes <= _DISTINCT * doubts) & (doubts <= max(scatter, _NEGLIGIBLE * sizes[0]))
    flat |= sizes + doubts <= scatter
    if m <= np.sum(~flat):
        return unknown(d, NO_FREEDOM)
    scatter = np.linalg.norm(residuals) / (m - np.sum(~flat)) ** 0.5
    sizes, steep = np.maximum(sizes, doubts / _DISTINCT)[~flat], axes[~flat]
    root = tangents @ steep.T / sizes
    spreads, widths = np.linalg.norm(root, axis=1), np.linalg.norm(tangents, axis=1)

    # A parameter's variance rests on the slopes along one direction: its row of (JᵀJ)⁻¹.
    decisive = (root / sizes) @ steep
    unsure = np.sum(decisive @ error * decisive, axis=1) > (_SURE * spreads) ** 2
    drifts = np.abs(tangents @ axes[flat].T)
    noticeable = np.maximum(scatter / 2, _DISTINCT * doubts[flat]) * spreads[:, None]
    adrift = np.any(drifts > noticeable + _ROUNDING * widths[:, None], axis=1)
    left = residuals @ patterns[:m, ~flat]  # what a Gauss-Newton step would still remove
    unsettled = np.linalg.norm(left) > slack * scatter and np.linalg.norm(left / sizes) > _SETTLED
    reasons = {
        NOT_IDENTIFIED: adrift,
        TOO_FEW_POINTS: unsure,
        NOT_CONVERGED: np.full(d, unsettled),
    }
    caveats = np.select(list(reasons.values()), list(reasons), "")
    return Uncertainty(scatter**2 * root @ root.T, caveats.tolist())
