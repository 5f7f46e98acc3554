"""Which points wait for a value: the bookkeeping under `minimize`, `Optimizer` and the command.

A search goes in `Rounds`, which are repeatable, until it is asked or told something that rounds
have no place for. From then on it is a `Stream`.
"""

import itertools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.algorithms.plus.method import LARGEST_BATCH
from cedagp_jax.records.trials import Evaluation, Trial
from cedagp_jax.scheduling.books import Books
from cedagp_jax.scheduling.plan import Plan
from cedagp_jax.scheduling.result import (
    MinimizeResult,
    add_context,
    add_doubts,
    add_feasibility,
    add_recommendation,
)
from cedagp_jax.scheduling.rounds import Rounds
from cedagp_jax.scheduling.stream import Stream
from cedagp_jax.sweeps.run import only_random
from cedagp_jax.uncertainty.fit import add_fit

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
        self._books = books = Books(plan, checkpoint, objective)
        self.history = books.history
        self.journal = books.journal
        self._workers = min(workers, LARGEST_BATCH)
        self._order: Rounds | Stream
        if plan.asynchronous:
            self._order = Stream(books, 1)
        elif self.journal.kept:
            usual = max(books.last_batch_size or 1, self._workers)
            self._order = Stream(books, plan.batch_size or usual)
        else:
            self._order = Rounds(books, plan.batch_size or books.last_batch_size or self._workers)

    @property
    def plan(self) -> Plan:
        return self._books.plan

    @property
    def next_number(self) -> int:
        """For the value of a point that nobody asked for."""
        return max([self._books.last_number, *self._order.waiting]) + 1

    @property
    def only_random(self) -> bool:
        """Whether the whole budget went on the first populations of one of the paper's methods."""
        plan = self.plan
        return not (self._unspent or plan.batched) and only_random(plan.build(1)[0], plan.max_evals)

    def waiting(self) -> list[Trial]:
        """The points that have no value yet, or else a new round. None left: it is over."""
        if self.end_reason() is None:
            self._order.refill()
        self._order.out = True
        return list(itertools.islice(self._order.waiting.values(), self._unspent))

    def pending(self) -> list[Trial]:
        """The points that wait for a value, perhaps in an earlier process. None are handed out."""
        if isinstance(self._order, Rounds) and self.end_reason() is None:
            self._order.refill()
        return list(self._order.waiting.values())

    def ask(self, count: int) -> list[Trial]:
        """So many new points, whatever is pending. Fewer if the budget or the space has no more."""
        stream = self._stream("asking for more points")
        affordable = min(count, self._unspent - len(stream.waiting))
        return list(itertools.islice(iter(stream.ask, None), max(affordable, 0)))

    def expect(self, x: np.ndarray, number: int | None = None) -> Trial:
        """Somebody evaluates `x` (d,), in place of any pending point with that `number`."""
        return self._stream("points from elsewhere").expect(x, number)

    def give_up(self, number: int, shun: bool = True) -> None:
        """Wait no longer for a pending point, and perhaps keep away. Its value may still come."""
        self._order.out = True
        self._stream("giving up a point").give_up(number, shun)

    def record(self, evaluations: Sequence[Evaluation]) -> None:
        """Take all the `evaluations`, or refuse them all. Their points may be any in the bounds."""
        self.history.check_residuals(evaluations)
        asked = [self._order.waiting.get(new.number) for new in evaluations]
        pairs = zip(asked, evaluations, strict=True)
        if not all(trial and np.array_equal(trial.x, new.x) for trial, new in pairs):
            self._order.out |= any(asked)
            self._stream("points that it did not ask for")
        self._order.settle(evaluations)

    def rescue(self, evaluations: Iterable[Evaluation]) -> None:
        """As a run ends in an error, take each of the `evaluations` that can be taken."""
        for evaluation in evaluations:
            try:
                self.history.check_residuals([evaluation])
            except ValueError:
                continue
            self._order.settle([evaluation])

    def secure(self, evaluation: Evaluation) -> None:
        """From any thread, while the search is busy: keep it from a kill until it is recorded."""
        if self._books.checkpoint is not None:
            self._books.checkpoint.secure(evaluation)

    def save(self) -> None:
        """Put on the disk which points are out. In rounds, the history shows that."""
        if self.journal.kept and self._books.checkpoint is not None:
            self._books.checkpoint.append([])

    def grow_to(self, workers: int) -> None:
        """Between rounds, make them larger if many workers have joined."""
        workers = min(workers, LARGEST_BATCH)
        order = self._order
        plan = self.plan
        grown = workers >= _GROWTH_WORTH_A_RESTART * max(self._workers, order.batch_size)
        chosen = plan.batch_size or not plan.batched or plan.asynchronous
        if grown and not chosen and not order.waiting and self.end_reason() is None:
            order.resize(workers)

    def end_reason(self) -> str | None:
        if not self._unspent:
            return "the budget is spent"
        return None if self._order.waiting else self._order.dead_end()

    def summary(self) -> OptimizeResult:
        """The best so far. It leaves the history out, so its cost does not grow."""
        history = self.history
        best = self.history.best
        x, fun = (best.x.copy(), best.y) if best else (np.full(history.dim, np.nan), math.nan)
        summary = OptimizeResult(x=x, fun=fun, nfev=history.paid, nfail=history.failures)
        if self.plan.demands.constrained:
            summary.maxcv = history.violation if best else math.nan
        return summary

    def result(self, reason: str) -> MinimizeResult:
        result = MinimizeResult(self.summary())
        history = self.history
        result.xs, result.ys = history.arrays()
        result.success = history.best is not None
        result.message = reason
        if not result.success and (first := next((old for old in history if old.failure), None)):
            result.message = f"{reason}, and every evaluation failed (the first: {first.failure})"
        add_context(result, self.plan, history)
        add_doubts(result, self.plan)
        if self.plan.demands.constrained:
            add_feasibility(result, self.plan.demands, self._books.feasible is None)
        if self.plan.demands.noisy:
            method = self._order.informed_method()
            add_recommendation(result, self.plan.demands, method)
        if self.plan.demands.residuals:
            add_fit(result, history, self.plan.demands, self.plan.absolute_sigma)
        self._books.keep_outcome(result)
        return result

    def close(self) -> None:
        self._books.close()

    @property
    def _unspent(self) -> int:
        return max(self.plan.max_evals - self.history.paid, 0)

    def _stream(self, need: str) -> Stream:
        if isinstance(self._order, Rounds):
            self.plan.choice.check_support("asynchronous", [need])
            self._order = Stream.after(self._books, self._order)
        return self._order
