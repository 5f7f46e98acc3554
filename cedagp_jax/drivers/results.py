"""What a result says about constraints and noise."""

import math

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.drivers.proposer import Proposer
from cedagp_jax.space.demands import Demands

NOWHERE_FEASIBLE = "no point was found that satisfies the cheap constraints"


def add_feasibility(result: OptimizeResult, demands: Demands, nowhere_feasible: bool) -> None:
    """Without a feasible point there is no success, and `x` is the least violating one."""
    if nowhere_feasible:
        closest = demands.repair.least_violating
        violation = demands.region.cheap.violation(closest)
        if not result.maxcv <= violation:
            result.x, result.fun, result.maxcv = closest.copy(), math.nan, violation
    if result.maxcv > 0:
        verdict = "" if nowhere_feasible else ", and no point was feasible"
        result.success = False
        result.message += f"{verdict} (the least violation: {result.maxcv:g})"


def add_recommendation(result: OptimizeResult, demands: Demands, proposer: Proposer | None) -> None:
    """Until the GP has a feasible point to judge, all three fields are NaN."""
    result.recommended_x = np.full_like(result.x, np.nan)
    result.estimated_fun = result.standard_error = math.nan
    if proposer is None:
        return
    unit, value, standard_error = proposer.recommend()[:3]
    if np.isfinite(value):
        distances = np.abs(demands.region.to_unit(result.xs) - unit).max(axis=1)
        nearest = (result.xs[row] for row in np.argsort(distances, kind="stable"))
        result.recommended_x = next(filter(demands.region.admits, nearest)).copy()
        result.estimated_fun, result.standard_error = float(value), float(standard_error)
