"""What `minimize` returns, and what it says about constraints, huge boxes and noise."""

import functools
import math
import reprlib
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.algorithms.plus.recommendation import Recommendation
from cedagp_jax.numerics.pytrees import is_key
from cedagp_jax.records.tree_arrays import tree_arrays
from cedagp_jax.records.trials import Trials
from cedagp_jax.scheduling.plan import Plan
from cedagp_jax.space.problem import Problem
from cedagp_jax.space.space import Space, saved_space
from cedagp_jax.uncertainty.fit import add_fit
from cedagp_jax.uncertainty.model import Model

NOWHERE_FEASIBLE = "no point was found that satisfies the cheap constraints"
CONTEXT = "_context"
_SPACE = "_own_space"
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
        identity = vars(self)[CONTEXT]["identity"]
        facts = identity["log_scale"], self._space, identity.get("maximize", False)
        return Model(self._codes, self._outputs[:, 0], *facts)

    def table(self) -> dict[str, np.ndarray]:
        """One row for each of `xs`, as columns for `pandas.DataFrame`.

        They are the `evaluation`'s place from 1, whether it was `given` in a warm start, each
        variable, the value `y`, any expensive constraints, and any single values in `auxs`.
        """
        given = np.array([row[2] for row in vars(self)[CONTEXT]["rows"]], bool)
        y, *constraints = self._outputs.T
        first = {"evaluation": np.arange(1, len(y) + 1), "given": given}
        last = {"y": y} | {f"constraint[{i}]": values for i, values in enumerate(constraints)}
        last |= _aux_columns(self.get("auxs", ()))
        return first | self._space.columns(self._codes, [*first, *last]) | last

    def __repr__(self) -> str:
        shown = {name: _printable(value) for name, value in self.items()}
        if "auxs" in shown:
            shown["auxs"] = reprlib.repr(self.auxs)
        return repr(OptimizeResult(shown))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name == CONTEXT}

    @property
    def _codes(self) -> np.ndarray:
        return vars(self)[CONTEXT].get("codes", self.xs)

    @property
    def _space(self) -> Space:
        """A pickle leaves the user's own classes out."""
        identity = vars(self)[CONTEXT]["identity"]
        return vars(self).get(_SPACE) or saved_space(identity, self._codes.shape[1])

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
    if problem.has_aux:
        summary.aux = best and best.aux
    return summary


def in_users_terms(result: Any, problem: Problem) -> Any:
    """`result`, with the points of a named space in place of their codes."""
    space = problem.space
    if space.tree is None:
        return result
    if "xs" in result:
        vars(result)[CONTEXT].update(codes=result.xs, recommended=result.get("recommended_x"))
        vars(result)[_SPACE] = space
    for name in result.keys() & {"x", "xs", "recommended_x"}:
        result[name] = space.decode(result[name])
    for name in result.keys() & {"standard_errors", "caveats"}:
        result[name] = space.arranged(np.array(result[name]), lambda _, part: _plain(part))
    return result


def _printable(value: Any) -> Any:
    """SciPy cannot print a dict that is empty, or whose keys are no texts."""
    if not isinstance(value, dict):
        return value
    return {str(key): _printable(each) for key, each in value.items()} or "{}"


def _plain(array: np.ndarray) -> Any:
    return array if array.ndim else array.item()


def _aux_columns(auxs: Sequence[Any]) -> dict[str, np.ndarray]:
    """The leaves that are single numbers or texts. A row that lacks one has NaN or None."""
    rows = [tree_arrays({"aux": _in_order(aux)}) for aux in auxs]
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        cells = [row.get(name) for row in rows]
        kinds = {_kind(cell) for cell in cells if cell is not None}
        if kinds <= set("biuf"):
            columns[name] = np.array([math.nan if cell is None else cell for cell in cells])
        elif kinds <= set("biufU"):
            columns[name] = np.array(cells, object)
    return columns


def _in_order(aux: Any) -> Any:
    """JAX sorts a plain dict's keys, which it cannot if their types differ."""
    if type(aux) is not dict:
        return aux
    return OrderedDict((key, _in_order(value)) for key, value in aux.items())


def _kind(leaf: Any) -> str:
    """NumPy's letter for a single value, or "O"."""
    single = np.isscalar(leaf) or (getattr(leaf, "shape", None) == () and not is_key(leaf))
    return np.asarray(leaf).dtype.kind if single else "O"


def make_result(
    plan: Plan, trials: Trials, reason: str, feasible: bool, recommendation: Recommendation | None
) -> MinimizeResult:
    """Of a run that ended for that `reason`. Its cheap constraints may have no `feasible` point."""
    problem = plan.problem
    result = MinimizeResult(summary_of(problem, trials))
    result.xs, result.ys = trials.arrays()
    if problem.has_aux:
        result.auxs = [old.aux for old in trials]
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
        unit = problem.region.one_hot.collapse(np.asarray(unit))
        distances = np.abs(problem.region.to_unit(result.xs) - unit).max(axis=1)
        nearest = (result.xs[row] for row in np.argsort(distances, kind="stable"))
        result.recommended_x = next(filter(problem.region.admits, nearest)).copy()
        result.estimated_fun = problem.sign * float(value)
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
