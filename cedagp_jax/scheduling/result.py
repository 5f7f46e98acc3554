"""What `minimize` returns, and what it says about constraints, huge boxes and noise."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.records.trials import History
from cedagp_jax.scheduling.plan import Plan
from cedagp_jax.scheduling.proposer import Proposer
from cedagp_jax.space.problem import Demands
from cedagp_jax.uncertainty.model import Model

NOWHERE_FEASIBLE = "no point was found that satisfies the cheap constraints"
CONTEXT = "_context"
_FAIR_TRY = 5  # evaluations per variable
_AT_THE_LIMIT = 100  # within this factor


class MinimizeResult(OptimizeResult):
    """SciPy's result, with the fields that `minimize` lists, a `model` and a `table`."""

    __module__ = "cedagp_jax"  # what a pickle names must outlast any move of this file

    def __init__(self, fields: Any = (), /, **more: Any) -> None:
        super().__init__(fields, **more)  # `inspect` finds no signature for dict's own

    @functools.cached_property
    def model(self) -> Model:
        """A GP of the whole history, fitted when it first predicts."""
        return Model(self.xs, self._outputs[:, 0], vars(self)[CONTEXT]["identity"]["log_scale"])

    def table(self) -> dict[str, np.ndarray]:
        """One row for each of `xs`, as columns for `pandas.DataFrame`.

        They are the `evaluation`'s place from 1, whether it was `given` in a warm start, each
        variable, the value `y`, and any expensive constraints.
        """
        context = vars(self)[CONTEXT]
        given = np.array([row[2] for row in context["rows"]], bool)
        y, *constraints = self._outputs.T
        return (
            {"evaluation": np.arange(1, len(y) + 1), "given": given}
            | dict(zip(context["identity"]["names"], self.xs.T, strict=True))
            | {"y": y}
            | {f"constraint[{i}]": values for i, values in enumerate(constraints)}
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name == CONTEXT}

    @property
    def _outputs(self) -> np.ndarray:
        return self.ys if self.ys.ndim == 2 else self.ys[:, None]


class Caveat(NamedTuple):
    """What is amiss with an answer. A `fatal` doubt makes the run no success."""

    words: str
    fatal: bool


def add_feasibility(result: OptimizeResult, demands: Demands, nowhere_feasible: bool) -> None:
    """Without a feasible point there is no success, and `x` is the least violating one."""
    if nowhere_feasible:
        closest = demands.repair.least_violating
        violation = demands.region.cheap.violation(closest)
        if not result.maxcv <= violation:
            result.x = closest.copy()
            result.fun = math.nan
            result.maxcv = violation
    if result.maxcv > 0:
        verdict = "" if nowhere_feasible else ", and no point was feasible"
        result.success = False
        result.message += f"{verdict} (the least violation: {result.maxcv:g})"


def add_doubts(result: OptimizeResult, plan: Plan) -> None:
    if result.success and (doubt := doubts_about(result.x, result.nfev, plan.demands, plan.names)):
        result.success = not doubt.fatal
        result.message += f", and {doubt.words}"


def doubts_about(x: np.ndarray, paid: int, demands: Demands, names: Sequence[str]) -> Caveat | None:
    """Whether a search about a guess ran out to a far limit, or never left the guess."""
    region = demands.region
    if region.guess is None:
        return None
    box = region.box
    centre = region.guess.centre
    below, above = region.bounds.open_sides()
    # On a log scale the lower limit stands for 0, which is as good an answer as any bound.
    low = below & ~box.log & (centre - x > (centre - box.lower) / _AT_THE_LIMIT)
    high = above & (x - centre > (box.upper - centre) / _AT_THE_LIMIT)
    if (far := np.flatnonzero(low | high)).size:
        return Caveat(
            f"{names[far[0]]} ran out to {x[far[0]]:g}, where the search of its open "
            "side ends: the objective may have no minimum that way, so give it a bound",
            fatal=True,
        )
    if np.array_equal(x, centre) and paid > _FAIR_TRY * (len(region.searched) + 2):
        return Caveat(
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
        result.estimated_fun = float(value)
        result.standard_error = float(standard_error)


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
