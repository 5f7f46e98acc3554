"""`Optimizer`: ask and tell, for people who own the loop."""

import dataclasses
import itertools
import os
import sys
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from cedagp_jax.algorithms import DEFAULT_METHOD
from cedagp_jax.algorithms.choice import CAPABLE_METHOD, MethodOrName
from cedagp_jax.checks import check_count
from cedagp_jax.evaluation.objective import Outputs, as_evaluation
from cedagp_jax.records.prior import Prior
from cedagp_jax.records.trials import Evaluation, Trial
from cedagp_jax.scheduling.plan import make_plan
from cedagp_jax.scheduling.result import MinimizeResult
from cedagp_jax.scheduling.scheduler import Scheduler
from cedagp_jax.space.problem import Problem, as_problem
from cedagp_jax.space.space import Space
from cedagp_jax.uncertainty.model import Model

_PRINTED = 1e-5  # relative: six significant digits
_NUDGE = 0.05  # of a variable's range
_COARSEST = 0.25
_NO_MATCH = 1e9


class Optimizer:
    """A search that hands out points and takes values in any order, also of other points.

    The arguments are those of `minimize`, and so is the history for the same values; `bounds` may
    be a `Problem`. With a `checkpoint`, every `tell` is saved: close the optimizer whenever you
    like, and the same arguments reopen it with the same points waiting. In a named space, a list of
    points takes the place of an array (n, d).

    Example:
        >>> from cedagp_jax import Optimizer
        >>> optimizer = Optimizer([(-1, 1)] * 3, max_evals=20)
        >>> while len(points := optimizer.ask()):
        ...     optimizer.tell(points, [x @ x for x in points])
        >>> optimizer.result().message
        'the budget is spent'
    """

    def __init__(
        self,
        bounds: Any,
        *,
        max_evals: int,
        method: MethodOrName = DEFAULT_METHOD,
        seed: int = 0,
        x0: Any = None,
        maximize: bool = False,
        log_scale: ArrayLike | None = None,
        constraints: Any = None,
        expensive_constraints: int = 0,
        integrality: ArrayLike | None = None,
        noisy: bool = False,
        has_aux: bool = False,
        residuals: bool = False,
        absolute_sigma: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        warm_start: tuple[Any, ...] | None = None,
        batch_size: int | None = None,
        options: Mapping[str, Any] | None = None,
        prior: Prior | None = None,
    ) -> None:
        fun, bounds = (bounds, None) if isinstance(bounds, Problem) else (None, bounds)
        problem = as_problem(
            fun,
            bounds,
            needs_fun=False,
            x0=x0,
            maximize=maximize,
            has_aux=has_aux,
            log_scale=log_scale,
            constraints=constraints,
            expensive_constraints=expensive_constraints,
            integrality=integrality,
            noisy=noisy,
            residuals=residuals,
            absolute_sigma=absolute_sigma,
        )
        plan = make_plan(
            problem.with_fields(fun=None),  # which need not pickle
            max_evals=max_evals,
            method=method,
            seed=seed,
            warm_start=warm_start,
            batch_size=batch_size,
            options=options,
            prior=prior,
        )
        self._scheduler = Scheduler(plan, checkpoint)

    def ask(self, n: int | None = None) -> Any:
        """The points (n, d) that wait for a value; none once the search is over.

        Asking again gives those that still wait. New ones come when all have been told.
        With `n`, it gives so many new points, whatever is pending, and keeps them away from those.
        They are fewer if the budget, which counts pending points, or the space has no more.
        """
        scheduler = self._scheduler
        trials = scheduler.waiting() if n is None else scheduler.ask(check_count("n", n, least=0))
        scheduler.save()
        return self._points(trials)

    def give_up(self, x: Any) -> None:
        """Wait no longer for one pending point `x` (d,), or several (n, d). They cost nothing."""
        scheduler = self._scheduler
        points = self._rows("x", self._space.encode("x", x))
        for trial in named(points, scheduler.pending(), "x", self._space):
            scheduler.give_up(trial.number)
        scheduler.save()

    def tell(self, x: Any, y: Any, *, asked: Any = None) -> None:
        """Give the value `y` of one point `x` (d,), or the values (n,) of several (n, d).

        Any point within the bounds will do. A rounded or nudged version of a pending point settles
        that one; if it may be far off, name the pending point as `asked`.
        With expensive constraints, residuals or aux, each value is what `fun` would return.
        NaN marks a failure. If any point or value is refused, none is taken.
        """
        points = np.atleast_1d(self._space.encode("x", x))
        dim = self._scheduler.trials.dim
        several = points.ndim > 1 and (isinstance(y, list | tuple) or np.ndim(y))
        # A data frame would list its columns' names.
        values = list(y if isinstance(y, list | tuple) else np.asanyarray(y)) if several else [y]
        if np.atleast_2d(points).shape != (len(values), dim):
            raise ValueError(
                f"tell needs one value for each point of {dim} variables, "
                f"but x has shape {points.shape} and y has length {len(values)}"
            )
        points = self._rows("x", points)
        problem = self._scheduler.plan.problem
        named = None if asked is None else self._rows("asked", self._space.encode("asked", asked))
        if named is not None and len(named) != len(points):
            raise ValueError(f"asked has {len(named)} points, but x has {len(points)}")
        form = Outputs.of(problem), "y must be {}, not"
        answers = zip(trials_for(self._scheduler, points, named), values, strict=True)
        self._scheduler.record(
            [self._marked(as_evaluation(r, value, *form)) for r, value in answers]
        )

    def result(self) -> MinimizeResult:
        """The search so far, as `minimize` returns it."""
        return self._scheduler.result(self._scheduler.end_reason() or "the search is still going")

    @property
    def model(self) -> Model:
        """A GP of all the values told so far. Keep it to predict again without another fit."""
        xs, ys = self._scheduler.trials.arrays()
        problem = self._scheduler.plan.problem
        values = ys if ys.ndim == 1 else ys[:, 0]
        return Model(xs, values, problem.box.log, problem.space, problem.maximize)

    def close(self) -> None:
        """Free the checkpoint for another run."""
        self._scheduler.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _marked(self, new: Evaluation) -> Evaluation:
        """A reader of the checkpoint has no constraint functions to check a point with."""
        if violation := self._scheduler.plan.problem.region.cheap.violation(new.x):
            return dataclasses.replace(new, extra={"violation": min(violation, sys.float_info.max)})
        return new

    @property
    def _space(self) -> Space:
        return self._scheduler.plan.problem.space

    def _points(self, trials: list[Trial]) -> Any:
        if self._space.tree is not None:
            return [self._space.decode(x) for _, x in trials]
        return np.array([x for _, x in trials]).reshape(len(trials), self._scheduler.trials.dim)

    def _rows(self, label: str, x: np.ndarray) -> np.ndarray:
        rows = np.atleast_2d(x)
        dim = self._scheduler.trials.dim
        if rows.shape[1:] != (dim,):
            raise ValueError(f"{label} has shape {np.shape(x)}, but points have {dim} variables")
        if not np.isfinite(rows).all():
            raise ValueError(f"{label} must be finite, but has {rows[~np.isfinite(rows)][0]}")
        return rows


def trials_for(scheduler: Scheduler, told: np.ndarray, asked: np.ndarray | None) -> list[Trial]:
    """Under which number and at which point to keep the value of each `told` point (n, d).

    They answer the points `asked` (n, d), if the caller says so.
    """
    pending = scheduler.pending()
    region = scheduler.plan.problem.region
    space = scheduler.plan.problem.space
    answerable = [*pending, *scheduler.trials.given_up.values()]
    found: list[Trial | None] = (
        _same(told, answerable) if asked is None else [*named(asked, answerable, "asked", space)]
    )
    if rows := [row for row, trial in enumerate(found) if trial is None]:
        taken = {trial.number for trial in found if trial}
        free = [trial for trial in pending if trial.number not in taken]
        repeats = _repeats(scheduler, told)
        # Until a point has come back changed, a known one is more likely told twice by mistake.
        nudged = ~repeats[rows] | scheduler.trials.rounded
        for row, trial in zip(rows, _nearest(scheduler, told[rows], free, nudged), strict=True):
            if trial is None and repeats[row] and not scheduler.plan.problem.noisy:
                raise ValueError(
                    f"x = {space.described(told[row])} already has a value, and is not waiting for "
                    "another. If it was measured in place of a waiting point, pass that as `asked`"
                )
            found[row] = trial
    numbers = itertools.count(scheduler.trials.last_number + 1)
    trials = []
    for x, trial in zip(told, found, strict=True):
        # Rounds stay repeatable when points pass through a file, and equalities stay kept.
        printed = trial and asked is None and _printed(x, [trial]).all()
        if not (trial and printed and (scheduler.in_rounds or not region.admits(x))):
            choice = scheduler.plan.choice
            takes_any = "asynchronous" in choice.capabilities
            if not (takes_any or (trial and (trial.x == x).all())):
                raise ValueError(
                    f"x = {space.described(x)} is not waiting for a value. "
                    f"Method {choice.name!r} takes only its own points, to six digits or more; "
                    f"{CAPABLE_METHOD!r} any"
                )
            scheduler.plan.problem.check_point("x", x)
            trial = Trial(trial.number if trial else next(numbers), x.copy())
        trials.append(trial)
    return trials


def named(points: np.ndarray, among: Sequence[Trial], label: str, space: Space) -> list[Trial]:
    """The trials for `points` (n, d), which must be `among` these, to six digits."""
    found = []
    left = list(among)
    for x in points:
        close = np.flatnonzero(_printed(x, left))
        if not close.size:
            raise ValueError(f"{label} = {space.described(x)} is not waiting for a value")
        found.append(left.pop(min(close, key=lambda i: np.abs(left[i].x - x).sum())))
    return found


def _same(told: np.ndarray, trials: Sequence[Trial]) -> list[Trial | None]:
    by_point: dict[tuple[float, ...], list[Trial]] = {}
    for trial in reversed(trials):  # under noise, a point may wait more than once
        by_point.setdefault(tuple(trial.x), []).append(trial)
    return [same.pop() if (same := by_point.get(tuple(x))) else None for x in told]


def _repeats(scheduler: Scheduler, told: np.ndarray) -> np.ndarray:
    """Which points (n, d) have a value, or come more than once."""
    _, kinds, counts = np.unique(told, axis=0, return_inverse=True, return_counts=True)
    return (counts[kinds] > 1) | [x in scheduler.trials for x in told]


def _printed(x: np.ndarray, trials: Sequence[Trial]) -> np.ndarray:
    asked = np.array([trial.x for trial in trials]).reshape(len(trials), len(x))
    return np.isclose(x, asked, rtol=_PRINTED, atol=0).all(axis=1)


def _nearest(
    scheduler: Scheduler, told: np.ndarray, pending: Sequence[Trial], nudged: np.ndarray
) -> list[Trial | None]:
    """Pair points (n, d) with `pending` ones that round to them, or are near if `nudged` (n,)."""
    found: list[Trial | None] = [None] * len(told)
    if not pending:
        return found
    region = scheduler.plan.problem.region
    asked = np.array([trial.x for trial in pending])
    units = region.to_unit(asked)
    costs = np.full((len(told), len(pending)), _NO_MATCH)
    for row, x in enumerate(told):
        gaps = np.abs(units - region.to_unit(np.clip(x, region.box.lower, region.box.upper)))
        rounded = (np.abs(asked - x) < _last_digits(x))[:, region.searched] & (gaps <= _COARSEST)
        fits = (rounded | (gaps <= _NUDGE * nudged[row])).all(axis=1)
        if x not in scheduler.trials:
            fits |= _printed(x, pending)
        costs[row, fits] = np.sum(gaps[fits] ** 2, axis=1)
    for row, column in zip(*linear_sum_assignment(costs), strict=True):
        if costs[row, column] < _NO_MATCH:
            found[row] = pending[column]
    return found


def _last_digits(x: np.ndarray) -> np.ndarray:
    """What the last digit of each number (d,) is worth: 0.01 in 2.35, and 100 in 300."""
    digits = [Decimal(f"{number:.15g}").normalize().as_tuple().exponent for number in x]
    return np.where(x == 0, np.inf, 10.0 ** np.array(digits, float))
