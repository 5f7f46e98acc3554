"""What `minimize` returns, and what it says about constraints, huge boxes and noise."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.algorithms.plus.recommendation import Recommendation
from cedagp_jax.records.trials import Trials
from cedagp_jax.scheduling.plan import Plan
from cedagp_jax.space.problem import Problem
from cedagp_jax.uncertainty.fit import add_fit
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
    """What is amiss with an answer. If it is `fatal`, that makes the run no success."""

    words: str
    fatal: bool


def summary_of(problem: Problem, trials: Trials) -> OptimizeResult:
    """The best so far. It leaves the history out, so its cost does not grow."""
    best = trials.best
    x = best.x.copy() if best else np.full(trials.dim, np.nan)
    fun = best.y if best else math.nan
    summary = OptimizeResult(x=x, fun=fun, nfev=trials.paid, nfail=trials.failures)
    if problem.constrained:
        summary.maxcv = trials.violation if best else math.nan
    return summary


def make_result(
    plan: Plan, trials: Trials, reason: str, feasible: bool, recommendation: Recommendation | None
) -> MinimizeResult:
    """Of a run that ended for that `reason`. Its cheap constraints may have no `feasible` point."""
    problem = plan.problem
    result = MinimizeResult(summary_of(problem, trials))
    result.xs, result.ys = trials.arrays()
    result.success = trials.best is not None
    result.message = reason
    if not result.success and (first := next((old for old in trials if old.failure), None)):
        result.message += f", and every evaluation failed (the first: {first.failure})"
    _add_context(result, plan, trials)
    if result.success and (caveat := caveat_about(result.x, result.nfev, problem)):
        result.success = not caveat.fatal
        result.message += f", and {caveat.words}"
    if problem.constrained:
        _add_feasibility(result, problem, not feasible)
    if problem.noisy:
        _add_recommendation(result, problem, recommendation)
    if problem.residuals:
        add_fit(result, trials, problem, problem.absolute_sigma)
    return result


def outcome_of(result: MinimizeResult, problem: Problem) -> dict[str, Any]:
    """What a reader of the checkpoint could not work out from the evaluations, as JSON values."""
    outcome: dict[str, Any] = {"absolute_sigma": True} if problem.absolute_sigma else {}
    fields = "recommended_x", "estimated_fun", "standard_error"
    if all(np.isfinite(result.get(name, np.nan)).all() for name in fields):
        outcome |= {name: np.asarray(result[name]).tolist() for name in fields}
        outcome["evaluations"] = len(result.xs)
    return outcome


def _add_feasibility(result: OptimizeResult, problem: Problem, nowhere_feasible: bool) -> None:
    """Without a feasible point there is no success, and `x` is the least violating one."""
    if nowhere_feasible:
        closest = problem.repair.least_violating
        violation = problem.region.cheap.violation(closest)
        if not result.maxcv <= violation:
            result.x = closest.copy()
            result.fun = math.nan
            result.maxcv = violation
    if result.maxcv > 0:
        verdict = "" if nowhere_feasible else ", and no point was feasible"
        result.success = False
        result.message += f"{verdict} (the least violation: {result.maxcv:g})"


def caveat_about(x: np.ndarray, paid: int, problem: Problem) -> Caveat | None:
    """Whether a search about a guess ran out to a far limit, or never left the guess."""
    region = problem.region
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
            f"{problem.names[far[0]]} ran out to {x[far[0]]:g}, where the search of its open "
            "side ends: the objective may have no minimum that way, so give it a bound",
            fatal=True,
        )
    if np.array_equal(x, centre) and paid > _FAIR_TRY * (problem.dim + 2):
        return Caveat(
            "no point was better than x0: unless it is a minimum, "
            "give bounds nearer to the size of the answer",
            fatal=False,
        )
    return None


def _add_recommendation(
    result: OptimizeResult, problem: Problem, found: Recommendation | None
) -> None:
    """Until the GP has a feasible point to judge, all three fields are NaN."""
    result.recommended_x = np.full_like(result.x, np.nan)
    result.estimated_fun = result.standard_error = math.nan
    if found is None:
        return
    unit, value, standard_error = found[:3]
    if np.isfinite(value):
        distances = np.abs(problem.region.to_unit(result.xs) - unit).max(axis=1)
        nearest = (result.xs[row] for row in np.argsort(distances, kind="stable"))
        result.recommended_x = next(filter(problem.region.admits, nearest)).copy()
        result.estimated_fun = float(value)
        result.standard_error = float(standard_error)


def _add_context(result: OptimizeResult, plan: Plan, trials: Trials) -> None:
    """What plots need beside `xs` and `ys`, in plain values so that a pickle always loads.

    It is an attribute and no key, so the result prints, iterates and saves without it.
    """
    guess = plan.problem.region.guess
    vars(result)[CONTEXT] = {
        "identity": {**plan.identity(), "names": list(plan.problem.names)},
        "guess": guess and tuple(guess),
        "rows": [(old.number, old.failure, old.given) for old in trials],
        "best": trials.best and trials.best.number,
    }
