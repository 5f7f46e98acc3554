"""What a result says about constraints, huge boxes and noise, and what it keeps for plots."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.drivers.plan import Plan
from cedagp_jax.drivers.proposer import Proposer
from cedagp_jax.records.history import History
from cedagp_jax.space.demands import Demands

NOWHERE_FEASIBLE = "no point was found that satisfies the cheap constraints"
CONTEXT = "_context"
_FAIR_TRY = 5  # evaluations per variable
_AT_THE_LIMIT = 100  # within this factor


class Doubt(NamedTuple):
    """What is amiss with an answer. A `fatal` doubt makes the run no success."""

    words: str
    fatal: bool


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


def add_doubts(result: OptimizeResult, plan: Plan) -> None:
    if result.success and (doubt := doubts_about(result.x, result.nfev, plan.demands, plan.names)):
        result.success = not doubt.fatal
        result.message += f", and {doubt.words}"


def doubts_about(x: np.ndarray, paid: int, demands: Demands, names: Sequence[str]) -> Doubt | None:
    """Whether a search about a guess ran out to a far limit, or never left the guess."""
    region = demands.region
    if region.guess is None:
        return None
    box, centre, (below, above) = region.box, region.guess.centre, region.bounds.open_sides()
    # On a log scale the lower limit stands for 0, which is as good an answer as any bound.
    low = below & ~box.log & (centre - x > (centre - box.lower) / _AT_THE_LIMIT)
    high = above & (x - centre > (box.upper - centre) / _AT_THE_LIMIT)
    if (far := np.flatnonzero(low | high)).size:
        return Doubt(
            f"{names[far[0]]} ran out to {x[far[0]]:g}, where the search of its open "
            "side ends: the objective may have no minimum that way, so give it a bound",
            fatal=True,
        )
    if np.array_equal(x, centre) and paid > _FAIR_TRY * (len(region.searched) + 2):
        return Doubt(
            "no point was better than x0: unless it is a minimum, "
            "give bounds nearer to the size of the answer",
            fatal=False,
        )
    return None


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


def add_context(result: OptimizeResult, plan: Plan, history: History) -> None:
    """What plots need beside `xs` and `ys`, in plain values so that a pickle always loads.

    It is an attribute and no key, so the result prints, iterates and saves without it.
    """
    guess = plan.demands.region.guess
    vars(result)[CONTEXT] = {
        "identity": {**plan.identity(), "names": list(plan.names)},
        "guess": guess and tuple(guess),
        "rows": [(old.number, old.failure, old.given) for old in history],
        "best": history.best and history.best.number,
    }
