"""What a result says about a fit: its residuals, and how well they fix the parameters."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.records.trials import Evaluation, Trials
from cedagp_jax.space.problem import Problem
from cedagp_jax.space.region import Region
from cedagp_jax.uncertainty import slopes, standard_errors
from cedagp_jax.uncertainty.standard_errors import (
    NOT_CONVERGED,
    TOO_FEW_POINTS,
    Linearised,
    Uncertainty,
)

_NUDGE = 1e-3  # in box widths
_FARTHEST = 2  # along an axis, for a point to say something of the slopes
_SHARES = (0, 1e-4, 1e-2, 1)  # of its range: the least scale of a parameter whose slope is unclear
_HELD_BACK = "held by a constraint, or not at a minimum"


def add_fit(
    result: OptimizeResult, history: Trials, problem: Problem, absolute_sigma: bool
) -> None:
    """The residuals at `x` are empty if nothing succeeded, and NaN if a warm start had none."""
    best = None if math.isnan(result.fun) else history.best
    d = history.dim
    result.residuals = history.residuals([best])[0] if best else np.empty(0)
    # A residual that is 0 wherever it is evaluated has no weight, and measures no scatter.
    weighted = np.zeros(history.residual_count, bool)
    for evaluation in history:
        weighted |= evaluation.residuals is not None and evaluation.residuals != 0
    if best is None or history.violation:
        found = standard_errors.unknown(d, d, "no feasible fit")
    else:
        found = _uncertainty(best, history, problem, weighted)
    freedom = result.degrees_of_freedom = max(int(weighted.sum()) - found.rank, 0)
    result.reduced_chi_square = result.fun / freedom if freedom else math.nan
    if not (freedom or absolute_sigma):
        found = found._replace(caveats=[why or standard_errors.NO_FREEDOM for why in found.caveats])

    trusted = np.array([not caveat for caveat in found.caveats])
    spread = np.where(np.outer(trusted, trusted), found.spread, np.nan)
    with np.errstate(all="ignore"):
        sizes = np.sqrt(np.diag(spread))
        result.correlations = np.clip(spread / sizes / sizes[:, None], -1, 1)
        result.covariance = spread * (1 if absolute_sigma else result.reduced_chi_square)
    result.standard_errors = np.sqrt(np.diag(result.covariance))
    result.caveats = found.caveats
    if NOT_CONVERGED in found.caveats and result.success:
        result.success = problem.noisy or bool(problem.rounding) or found.nearly_exact
        result.message += ", and the fit is not at a minimum"
    elif TOO_FEW_POINTS in found.caveats and not trusted.any() and result.success:
        result.message += ", and the evaluations do not show whether the fit is at a minimum"


def _uncertainty(
    best: Evaluation, history: Trials, problem: Problem, weighted: np.ndarray
) -> Uncertainty:
    """Whole numbers are held, and the others' errors are given those."""
    region = problem.region
    axes = region.searched[~region.grid.whole]
    found = standard_errors.unknown(history.dim, len(axes), TOO_FEW_POINTS)
    low = best.x[axes] == region.bounds.lower[axes]
    high = best.x[axes] == region.bounds.upper[axes]
    found = found._replace(sides=high.astype(int) - low)
    if region.cheap.nonlinear_equalities.leading.any():
        found = found._replace(caveats=["tied by a nonlinear equality"] * history.dim)
    elif len(axes) and best.residuals is not None and weighted.any():
        # Under noise the best point is a lucky one, and no nearer than that.
        slack = 2 * len(axes) ** 0.5 if problem.noisy else 0.1 if problem.constrained else 1.0
        for fit in _linearised(best, history, problem, axes, weighted):
            other = standard_errors.estimate(fit, slack)
            found = min(other, found, key=lambda each: each.caveats.count(TOO_FEW_POINTS))
            if TOO_FEW_POINTS not in found.caveats:
                break
    caveats = np.array(found.caveats, object)
    if problem.constrained:
        caveats[caveats == NOT_CONVERGED] = _HELD_BACK
    caveats[~_tangents(region, best.x, axes).any(axis=1)] = standard_errors.FIXED
    sides = found.sides * (caveats[axes] != standard_errors.NOT_IDENTIFIED)
    caveats[axes[sides < 0]] = "on its lower bound"
    caveats[axes[sides > 0]] = "on its upper bound"
    caveats[region.integers] = "a whole number"
    caveats[region.choices > 0] = "a choice"
    return found._replace(caveats=caveats.tolist())


def _linearised(
    best: Evaluation, history: Trials, problem: Problem, axes: np.ndarray, weighted: np.ndarray
) -> Iterator[Linearised]:
    """Along the variables `axes` (k,), even in the user's units, on ever wider scales.

    Near 0 on a log scale, a parameter's effect shows only at points where it is far larger.
    """
    assert best.residuals is not None
    region = problem.region
    known = [best, *(e for e in history if e is not best and _comparable(e, best, region))]
    offsets = np.array([evaluation.x[axes] for evaluation in known]) - best.x[axes]
    low, high = (side[axes] - best.x[axes] for side in region.box[:2])
    tangents = _tangents(region, best.x, axes)
    units = _scales(region, best.x)[axes]
    ranges = np.where(region.unit_map.stretched[axes], units, high - low)
    unclear = np.ones(len(axes), bool)
    for share in _SHARES:
        if not (short := unclear & (units < share * ranges)).any() and share:
            continue
        units = np.where(short, share * ranges, units)
        moves = offsets / units
        rows = np.flatnonzero((np.abs(moves) < _FARTHEST).all(axis=1))
        rows = rows[slopes.neighbours(moves[rows], problem.noisy)]
        rises = history.residuals([known[row] for row in rows]) - best.residuals
        if (found := slopes.estimate(moves[rows], rises[:, weighted], problem.noisy)) is None:
            return
        size = max(np.abs(found.jacobian).max(), np.abs(best.residuals).max()) or 1.0
        found = slopes.Slopes(found.jacobian / size, found.error / size / size)
        unclear = standard_errors.unclear_axes(found)
        worth_trying = np.where(unclear, ranges, np.minimum(units, ranges))
        steps = np.array([-best.x[axes], low, high, worth_trying]) / units
        yield Linearised(best.residuals[weighted] / size, found, tangents * units / size, *steps)


def _comparable(other: Evaluation, best: Evaluation, region: Region) -> bool:
    """Whether `other` has residuals, and differs from `best` only in real, searched variables."""
    held = region.integers | (region.box.lower == region.box.upper)
    solved = not region.cheap or np.allclose(region.solved(other.x), other.x, rtol=1e-9, atol=0)
    return other.residuals is not None and solved and np.array_equal(other.x[held], best.x[held])


def _tangents(region: Region, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """How the parameters move at `x` (d,) for a step of 1 in each variable of `axes`: (d, k)."""
    moves = region.tangents(np.where(region.box.log, x, 1))[:, np.isin(region.searched, axes)]
    return moves / moves[axes, np.arange(len(axes))]


def _scales(region: Region, x: np.ndarray) -> np.ndarray:
    """About what a box width amounts to at `x` (d,), for each variable."""
    ahead, behind = (
        region.unit_map.from_unit(region.to_unit(x) + side) for side in (_NUDGE, -_NUDGE)
    )
    return np.maximum((ahead - behind) / (2 * _NUDGE), np.spacing(np.abs(x)))
