"""One run of `minimize` as plots and reports need it, from its result or its checkpoint."""

import dataclasses
import math
import os
import re
import reprlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.checks import as_floats
from cedagp_jax.evaluation.objective import retried
from cedagp_jax.records.checkpoint_format import Saved, empty_trials, read_checkpoint
from cedagp_jax.records.trials import Evaluation, Trials
from cedagp_jax.scheduling.result import CONTEXT
from cedagp_jax.space.constraints import Limits
from cedagp_jax.space.guess import Guess
from cedagp_jax.space.problem import Problem, nonlinear_limits, saved_problem

# A number that names something is part of the cause. Any other changes from point to point.
_NUMBER = re.compile(
    r"(?P<name>\b(?:code|signal|constraint|errno|error|status|line)[ :=#]*-?\d+\b(?!\.\d))"
    r"|0x[0-9a-f]+|(?<![a-z\d])[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?",
    re.IGNORECASE,
)
_LIST = re.compile(r"\s*#(?:[\s,]+#)*\s*")  # NumPy pads the numbers of an array unevenly


@dataclasses.dataclass(frozen=True)
class Findings:
    """A `history`, ranked as its run ranks it, and the same as arrays in its order.

    `xs` are codes (n, d), and the others are (n,). `values` are NaN for failures. `violations` are
    NaN for those too, and for points that cannot be the answer: outside the bounds, or `unchecked`
    against nonlinear constraints, whose functions no file holds. `best` is the row of the answer,
    which is the least violating point if none is feasible. The `outcome` is the checkpoint's.
    """

    identity: Mapping[str, Any]
    names: Sequence[str]
    problem: Problem
    history: Trials
    xs: np.ndarray
    values: np.ndarray
    given: np.ndarray
    violations: np.ndarray
    unchecked: np.ndarray
    best: int | None
    recommended: np.ndarray | None = None
    outcome: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def failed(self) -> np.ndarray:
        return np.isnan(self.values)

    @property
    def feasible(self) -> np.ndarray:
        return self.violations == 0

    @property
    def paid(self) -> np.ndarray:
        """How many evaluations were paid for up to each row. A warm start adds none."""
        return np.cumsum(~self.given)

    @property
    def best_so_far(self) -> np.ndarray:
        """The best feasible value up to each row; NaN before the first."""
        sign = self.problem.sign
        return sign * np.fmin.accumulate(np.where(self.feasible, sign * self.values, np.nan))


Run: TypeAlias = OptimizeResult | str | os.PathLike[str] | Findings


def findings_of(run: Run, names: Sequence[str] | None = None) -> Findings:
    """From a result of `minimize` or the path of a checkpoint. `names` replace the run's own."""
    if isinstance(run, str | os.PathLike):
        run = from_saved(read_in_use(Path(run).expanduser()))
    elif isinstance(run, Mapping) and "xs" in run and "ys" in run:
        run = _from_result(run)
    if not isinstance(run, Findings):
        raise ValueError(
            "the run must be a result of minimize or Optimizer, or the path of a checkpoint, "
            f"not {reprlib.repr(run)}"
        )
    if names is None:
        return run
    if isinstance(names, str) or len(names) != len(run.names):
        raise ValueError(f"names must list the {len(run.names)} variables: {reprlib.repr(names)}")
    return dataclasses.replace(run, names=[str(name) for name in names])


def read_in_use(path: Path) -> Saved:
    """The checkpoint as it stands. It takes no lock, since that could turn a starting run away."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder: name the checkpoint in it")
    if not (size := path.stat().st_size):
        raise ValueError(f"{path} holds no evaluation yet")
    try:
        return read_checkpoint(path)
    except ValueError:
        if path.stat().st_size == size:
            raise
    # A line that was finished while it was being read can look damaged.
    return read_checkpoint(path)


def from_saved(saved: Saved) -> Findings:
    found = _ranked(saved.identity, saved.trials, saved.start.guess if saved.start else None)
    x = saved.outcome.get("recommended_x")
    return dataclasses.replace(found, recommended=x and np.array(x), outcome=saved.outcome)


def _from_result(result: Mapping[str, Any]) -> Findings:
    context = getattr(result, CONTEXT, None)
    codes = (context or {}).get("codes")
    xs = as_floats("xs of a copied result", result["xs"]) if codes is None else codes
    ys = np.asarray(result["ys"], float)
    if xs.ndim != 2 or ys.ndim not in (1, 2) or len(xs) != len(ys):
        raise ValueError(f"xs and ys of shapes {xs.shape} and {ys.shape} are not those of one run")
    ys = ys if ys.ndim == 2 else ys[:, None]
    if context is None or len(context["rows"]) != len(xs):
        context = _guessed_context(result, xs, ys)
    history = empty_trials(context["identity"])
    for (number, failure, given), x, (y, *rest) in zip(
        context["rows"], xs, ys.tolist(), strict=True
    ):
        history.add(Evaluation(number, x, y, failure, given, constraints=rest))
    guess = context["guess"] and Guess(*context["guess"])
    found = _ranked(context["identity"], history, guess, context["best"])
    recommended = result.get("recommended_x", math.nan)
    recommended = np.asarray(context.get("recommended", recommended), float)
    if np.isfinite(recommended).all():
        return dataclasses.replace(found, recommended=recommended)
    return found


def _guessed_context(result: Mapping[str, Any], xs: np.ndarray, ys: np.ndarray) -> dict[str, Any]:
    """For a copy, or a result that an earlier release stored: the points must stand for the box."""
    ends = (xs.min(axis=0), xs.max(axis=0)) if len(xs) else np.zeros((2, xs.shape[1]))
    identity = {
        "bounds": Limits(*ends).as_json(),
        "expensive_constraints": [[None, 0.0]] * (ys.shape[1] - 1),
        "noisy": "recommended_x" in result,
    }
    failures = [None if np.isfinite(row).all() else "unknown" for row in ys]
    best = np.flatnonzero((xs == result.get("x")).all(axis=1) & (ys[:, 0] == result.get("fun")))
    rows = [(i, failure, False) for i, failure in enumerate(failures, start=1)]
    return {"identity": identity, "guess": None, "rows": rows, "best": next(iter(best + 1), None)}


def _ranked(
    identity: Mapping[str, Any], history: Trials, guess: Guess | None, best: int | None = None
) -> Findings:
    """`best` is the number of the run's own answer, if it is known."""
    rows = list(history)
    xs = history.arrays()[0]
    problem = saved_problem(identity, guess, xs)
    values = np.array([math.nan if old.failure else old.y for old in rows], float)
    given = np.array([old.given for old in rows], bool)
    candidates = problem.box.holds(xs) & ~np.isnan(values)
    violations = np.where(candidates, 0.0, np.nan)
    for i in np.flatnonzero(candidates & problem.constrained):
        found = problem.violation(xs[i], rows[i].constraints) or 0.0
        violations[i] = max(found, rows[i].extra.get("violation", 0.0))
    # The search keeps to cheap constraints by itself, but a warm start need not.
    unchecked = candidates & given & bool(nonlinear_limits(identity))
    losses = problem.sign * values
    if best is not None:
        (at,) = (i for i, old in enumerate(rows) if old.number == best)
        tied = violations == violations[at]
        unchecked |= (violations < violations[at]) | (tied & (losses < losses[at]))
        unchecked[at] = False
    violations[unchecked] = np.nan
    row = None
    history.best = None
    if not np.isnan(violations).all():
        row = int(np.lexsort((losses, violations))[0])
        history.best = rows[row]
        history.violation = violations[row]
    arrays = xs, values, given, violations, unchecked
    return Findings(identity, list(problem.names), problem, history, *arrays, best=row)


@dataclasses.dataclass
class Cause:
    """The first `message` of its kind and its `folder`, and whether the others' numbers `vary`.

    `failed` has the numbers of the evaluations that ended so, and `retried` one for each attempt
    that another followed.
    """

    message: str
    folder: str | None
    vary: bool = False
    failed: list[int] = dataclasses.field(default_factory=list)
    retried: list[int] = dataclasses.field(default_factory=list)


def causes_of(history: Trials) -> list[Cause]:
    """The commonest first. A warm start's failures are not this run's, and are left out."""
    causes: dict[str, Cause] = {}

    def cause(message: str, folder: str | None) -> Cause:
        kind = _LIST.sub("#", _NUMBER.sub(lambda match: match["name"] or "#", message))
        known = causes.setdefault(kind, Cause(message, folder))
        known.vary |= message != known.message
        return known

    for old in history:
        if old.failure and not old.given:
            cause(old.failure, old.extra.get("folder")).failed.append(old.number)
    for number, attempt in retried(history):
        cause(attempt["failure"], attempt.get("folder")).retried.append(number)
    return sorted(causes.values(), key=lambda each: (-len(each.failed), -len(each.retried)))
