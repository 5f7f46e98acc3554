"""Which points wait for a value: the bookkeeping under `minimize`, `Optimizer` and the command.

The history is the only state that is saved. A resumed search starts its method afresh and
answers it from the history, exactly as a running one answers a point that is asked for twice.
Under noise a repeat is a new evaluation, so there the history answers by number.
A fit opens with probes, until it knows how many residuals the method must have room for.
"""

import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax import limits
from cedagp_jax.algorithms.plus.method import LARGEST_BATCH
from cedagp_jax.drivers import results, scales
from cedagp_jax.drivers.fit_results import add_fit
from cedagp_jax.drivers.plan import Plan
from cedagp_jax.drivers.probes import Probes
from cedagp_jax.drivers.proposer import Proposer
from cedagp_jax.records.checkpoint import Checkpoint
from cedagp_jax.records.checkpoint_format import Start
from cedagp_jax.records.history import Evaluation, History, Request
from cedagp_jax.space.box import point_key
from cedagp_jax.space.guess import Guess

MAX_IDLE_ROUNDS = 100
_GROWTH_WORTH_A_RESTART = 1.5


class Search:
    """The search that `plan` describes, resumed from `checkpoint` if that holds one.

    `workers` is the batch size when neither names one. `objective` describes the objective, as
    far as that is possible, so that the checkpoint of another is refused.
    """

    def __init__(
        self,
        plan: Plan,
        checkpoint: str | os.PathLike[str] | None = None,
        workers: int = 1,
        objective: Mapping[str, Any] | None = None,
    ) -> None:
        self.plan, self.history = plan, History(len(plan.box.lower), plan.demands.outputs)
        self._checkpoint: Checkpoint | None = None
        self._start: Start | None = None
        self._proposer: Proposer | Probes | None = None
        self._waiting: dict[int, Request] = {}
        self._idle_rounds = 0
        if checkpoint is not None:
            self._checkpoint = Checkpoint(checkpoint, {**(objective or {}), **plan.identity()})
            self.history, self._start = self._checkpoint.saved.history, self._checkpoint.saved.start
        self._workers = min(workers, LARGEST_BATCH)
        usual = self._start.batch_size if self._start else self._workers
        self._batch_size = plan.batch_size or usual
        try:
            self._take_in_news()
        except BaseException:  # it calls the user's constraints
            self.close()
            raise

    def waiting(self) -> list[Request]:
        """The round's points that have no value yet, within the budget. None left: it is over."""
        while not self._waiting and self.end_reason() is None:
            self._advance()
        affordable = max(self.plan.max_evals - self.history.paid, 0)
        return list(itertools.islice(self._waiting.values(), affordable))

    def record(self, evaluations: Sequence[Evaluation]) -> None:
        """Take all the `evaluations`, or refuse them all."""
        self.history.check_residuals(evaluations)
        self._keep(evaluations)

    def rescue(self, evaluations: Iterable[Evaluation]) -> None:
        """As a run ends in an error, take each of the `evaluations` that can be taken."""
        for evaluation in evaluations:
            try:
                self.history.check_residuals([evaluation])
            except ValueError:
                continue
            self._keep([evaluation])

    def _keep(self, evaluations: Sequence[Evaluation]) -> None:
        if self._checkpoint is not None:
            self._checkpoint.append(evaluations)
        for evaluation in evaluations:
            self.history.add(evaluation)
            self._waiting.pop(evaluation.number, None)

    def grow_to(self, workers: int) -> None:
        """Between rounds, restart the method with a larger batch if many workers have joined."""
        workers = min(workers, LARGEST_BATCH)
        grown = workers >= _GROWTH_WORTH_A_RESTART * max(self._workers, self._batch_size)
        chosen = self.plan.batch_size or not self.plan.batched
        if grown and not chosen and not self._waiting and self.end_reason() is None:
            self._batch_size, self._start, self._proposer = workers, None, None

    def end_reason(self) -> str | None:
        if self.history.paid >= self.plan.max_evals:
            return "the budget is spent"
        return None if self._waiting else self._dead_end()

    def _dead_end(self) -> str | None:
        """Why the method has nothing more to ask, whatever the budget."""
        if self._feasible is None:
            return results.NOWHERE_FEASIBLE
        if not self.plan.dim:
            equalities = " and equalities" * bool(len(self.plan.box.free))
            return f"the bounds{equalities} pin every variable"
        if self._proposer and self._proposer.placement.exhausted:
            return self._proposer.placement.exhausted
        if self._idle_rounds >= MAX_IDLE_ROUNDS:
            return f"{MAX_IDLE_ROUNDS} rounds in a row brought no new point"
        return None

    def summary(self) -> OptimizeResult:
        """The best so far. It leaves the history out, so its cost does not grow."""
        history, best = self.history, self.history.best
        x, fun = (best.x.copy(), best.y) if best else (np.full(history.dim, np.nan), math.nan)
        summary = OptimizeResult(x=x, fun=fun, nfev=history.paid, nfail=history.failures)
        if self.plan.demands.constrained:
            summary.maxcv = history.violation if best else math.nan
        return summary

    def result(self, reason: str) -> OptimizeResult:
        result, history = self.summary(), self.history
        result.xs, result.ys = history.arrays()
        result.success, result.message = history.best is not None, reason
        if not result.success and (first := next((old for old in history if old.failure), None)):
            result.message = f"{reason}, and every evaluation failed (the first: {first.failure})"
        results.add_context(result, self.plan, history)
        results.add_doubts(result, self.plan)
        if self.plan.demands.constrained:
            results.add_feasibility(result, self.plan.demands, self._feasible is None)
        if self.plan.demands.noisy:
            while not self._waiting and not self._dead_end():  # the method hears of every value
                self._advance()
            method = self._proposer if isinstance(self._proposer, Proposer) else None
            results.add_recommendation(result, self.plan.demands, method)
        if self.plan.demands.residuals:
            add_fit(result, history, self.plan.demands)
        return result

    def close(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.close()

    def _take_in_news(self) -> None:
        """Add what the plan has and the history lacks. Only a new start tells the method of it."""
        history, demands = self.history, self.plan.demands
        history.rank_by(demands.violation)
        held = {(point_key(old.x), repr(history.outputs(old))) for old in history}
        given: list[Evaluation] = []
        for row in range(len(self.plan.given.xs)):
            new = self.plan.given.evaluation(row, history.last_number + len(given) + 1)
            if (point_key(new.x), repr(history.outputs(new))) not in held:
                given.append(new)
        self._check_size(len(given))
        if given:
            self.record(given)
        x0 = [] if self.plan.x0 is None else [self.plan.x0]
        self._feasible = demands.feasible_point([*x0, *(old.x for old in history)])
        first = self.plan.x0 if self.plan.dim else self._feasible
        if first is not None and first not in history:
            self._waiting[history.last_number + 1] = Request(history.last_number + 1, first)
        self._scaled = scales.still_stand(self.plan, self._start.guess if self._start else None)
        if self._scaled and self._start and self._start.guess:
            self._search_about(self._start.guess)
        resized = self._start and self._start.batch_size != self._batch_size
        if given or self._waiting or resized or not self._scaled:
            self._start = None

    def _check_size(self, coming: int = 0) -> None:
        """Of a fit's history, once the budget is spent and so many given points have come."""
        history = self.history
        given = len(history) - history.paid + coming
        limits.check_fit_size(self.plan.max_evals + given, history.residual_count)

    def _search_about(self, guess: Guess | None) -> None:
        self.plan = dataclasses.replace(self.plan, demands=self.plan.demands.about(guess))

    def _begin(self) -> None:
        if not self._scaled:
            if (x := scales.next_trial(self.plan.demands, self.history)) is not None:
                number = self.history.last_number + 1
                self._waiting[number] = Request(number, x)
                return
            self._search_about(scales.judged(self.plan.demands, self.history))
            self._scaled = True
        if self._start is not None:
            if self._replay(self._start):
                return
            warnings.warn(
                "the method no longer asks for the checkpoint's points, as happens with another "
                f"release or machine; going on from its {len(self.history)} evaluations "
                "as a warm start",
                RuntimeWarning,
                stacklevel=2,
            )
        start = Start(
            self.history.last_number + 1, self._batch_size, self.plan.demands.region.guess
        )
        if self._checkpoint is not None:
            self._checkpoint.note_start(start)
        self._launch(start)

    def _replay(self, start: Start) -> bool:
        """Run to where the history ends, and say whether the method asked for all of it."""
        self._launch(start)
        while not self._waiting and not self._dead_end():
            self._advance()
        since_start = (old for old in self.history if old.number >= start.number)
        return all(self._asked.get(old.number) == point_key(old.x) for old in since_start)

    def _launch(self, start: Start) -> None:
        self._proposer = self._opening(start.number, start.batch_size)
        self._seen = {point_key(old.x) for old in self.history.before(start.number)}
        self._asked: dict[int, bytes] = {}
        self._next_number, self._idle_rounds, self._waiting = start.number, 0, {}
        self._enlist(self._proposer.points)

    def _opening(self, number: int, batch_size: int) -> Proposer | Probes:
        """The method, knowing the evaluations before `number`; probes if a fit knows too little."""
        plan, history = self.plan, self.history
        xs, ys = history.arrays(before=number)
        residuals = [old.residuals for old in history.before(number)]
        if plan.demands.residuals and all(each is None for each in residuals):
            return Probes(plan.seed, plan.demands, xs, batch_size)
        method, params = plan.build(batch_size, history.residual_count)
        size = batch_size if plan.batched else None
        return Proposer(method, params, plan.seed, plan.demands, (xs, ys, residuals), size)

    def _advance(self) -> None:
        self._check_size()  # not in `record`, which would lose the evaluation that showed the size
        if self._proposer is None:
            return self._begin()
        answers = [answer for request in self._round if (answer := self._answer(request))]
        residuals = [answer.residuals for answer in answers]
        if isinstance(self._proposer, Proposer):
            self._proposer.advance(list(map(self.history.outputs, answers)), residuals)
        elif all(each is None for each in residuals):
            self._proposer.advance()
        else:
            self._proposer = self._opening(self._next_number, self._proposer.batch_size)
        self._enlist(self._proposer.points)

    def _enlist(self, points: np.ndarray) -> None:
        """Number the points that are to be paid for, and queue those without a value."""
        self._idle_rounds += 1
        self._round: list[Request] = []
        for x in points:
            self._round.append(request := Request(self._next_number, x))
            if (key := point_key(x)) in self._seen and not self.plan.demands.noisy:
                continue
            self._seen.add(key)
            self._asked[request.number] = key
            self._next_number, self._idle_rounds = request.number + 1, 0
            if self._answer(request) is None:
                self._waiting[request.number] = request

    def _answer(self, request: Request) -> Evaluation | None:
        history = self.history
        return (
            history.numbered(request.number) if self.plan.demands.noisy else history.at(request.x)
        )
