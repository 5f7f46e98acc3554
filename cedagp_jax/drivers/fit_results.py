"""What a result says about a fit: its residuals, and how well they fix the parameters."""

import math

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.records.history import Evaluation, History
from cedagp_jax.space.demands import Demands
from cedagp_jax.space.region import Region
from cedagp_jax.uncertainty import slopes, standard_errors
from cedagp_jax.uncertainty.standard_errors import Uncertainty

_ON_A_FACE, _NUDGE = 1e-7, 1e-7  # in box widths
_HELD_BACK = "held by a constraint, or not at a minimum"


def add_fit(result: OptimizeResult, history: History, demands: Demands) -> None:
    """The residuals at `x` are empty if nothing succeeded, and NaN if a warm start had none."""
    best, d = None if math.isnan(result.fun) else history.best, history.dim
    result.residuals = history.residuals([best])[0] if best else np.empty(0)
    if best is None or history.violation:
        covariance, caveats = standard_errors.unknown(d, "no feasible fit")
    else:
        covariance, caveats = _uncertainty(best, history, demands)
    trusted = np.array([not caveat for caveat in caveats])
    result.covariance = np.where(np.outer(trusted, trusted), covariance, np.nan)
    result.standard_errors, result.caveats = np.sqrt(np.diag(result.covariance)), caveats
    with np.errstate(invalid="ignore"):  # an exact fit has no scatter
        scaled = result.covariance / result.standard_errors / result.standard_errors[:, None]
    result.correlations = np.clip(scaled, -1, 1)


def _uncertainty(best: Evaluation, history: History, demands: Demands) -> Uncertainty:
    """Parameters that are whole or on a bound are held; the others' errors are given those."""
    region = demands.region
    unit = region.to_unit(best.x)
    low, high, whole = unit <= _ON_A_FACE, unit >= 1 - _ON_A_FACE, region.grid.whole
    free = ~(low | high | whole)
    tangents = _tangents(region, unit)[:, free]
    if region.cheap.curved.leading.any():
        found = standard_errors.unknown(history.dim, "tied by a nonlinear equality")
    elif free.any() and (nearby := _slopes(best, history, demands, free)):
        assert best.residuals is not None
        # Under noise the best point is a lucky one, and no nearer than that.
        slack = 2 * free.sum() ** 0.5 if demands.noisy else 0.1 if demands.constrained else 1.0
        found = standard_errors.estimate(nearby, best.residuals, tangents, slack)
    else:
        found = standard_errors.unknown(history.dim, standard_errors.TOO_FEW_POINTS)
    caveats = np.array(found.caveats, object)
    if demands.constrained:
        caveats[caveats == standard_errors.NOT_CONVERGED] = _HELD_BACK
    caveats[~tangents.any(axis=1)] = "fixed by its bounds or the equalities"
    for held, why in (low, "on its lower bound"), (high, "on its upper bound"):
        caveats[region.searched[held]] = why
    caveats[region.integers] = "a whole number"
    return found._replace(caveats=caveats.tolist())


def _slopes(
    best: Evaluation, history: History, demands: Demands, free: np.ndarray
) -> slopes.Slopes | None:
    """Along the `free` (k,) axes, from the nearest points. Those off a face help if they can."""
    if best.residuals is None:
        return None
    region = demands.region
    known = [best, *(e for e in history if e.residuals is not None and e is not best)]
    xs = np.array([evaluation.x for evaluation in known])
    moves = region.chart.position(xs) - region.chart.position(best.x)
    # A warm start may hold points that differ in a variable which is not searched.
    solved = np.array([region.solved(x) for x in xs]) if region.cheap else xs
    placed = np.isclose(solved, xs, rtol=1e-9, atol=0).all(axis=1) & (np.abs(moves) < 2).all(axis=1)
    placed &= (xs == best.x)[:, region.box.lower == region.box.upper].all(axis=1)
    placed[0] = True
    for axes in ~region.grid.whole, free:
        rows = np.flatnonzero(placed & (np.abs(moves[:, ~axes]) <= _ON_A_FACE).all(axis=1))
        rows = rows[slopes.neighbours(moves[np.ix_(rows, axes)], demands.noisy)]
        rises = history.residuals([known[row] for row in rows]) - best.residuals
        if found := slopes.estimate(moves[np.ix_(rows, axes)], rises, demands.noisy):
            kept = free[axes]
            return slopes.Slopes(found.jacobian[:, kept], found.error[np.ix_(kept, kept)])
    return None


def _tangents(region: Region, unit: np.ndarray) -> np.ndarray:
    """How the parameters move along each axis of the unit box at `unit` (k,): (d, k)."""
    steps = _NUDGE * np.eye(len(unit))
    ahead, behind = (
        np.array([region.solved(region.chart.from_unit(u)) for u in unit + side * steps])
        for side in (1, -1)
    )
    return (ahead - behind).reshape(len(unit), len(region.integers)).T / (2 * _NUDGE)
