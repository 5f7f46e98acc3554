"""Which points wait for a value: the bookkeeping under `minimize`, `Optimizer` and the command.

The history is the only state that is saved. A resumed search starts its method afresh and
answers it from the history, exactly as a running one answers a point that is asked for twice.
"""

import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.drivers.checkpoint import Checkpoint
from cedagp_jax.drivers.checkpoint_format import Start
from cedagp_jax.drivers.history import Evaluation, History, Request, point_key
from cedagp_jax.drivers.plan import Plan
from cedagp_jax.drivers.proposer import Proposer, build_method

MAX_IDLE_ROUNDS = 100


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
        self.plan, self.history = plan, History(len(plan.box.lower))
        self._checkpoint: Checkpoint | None = None
        self._start: Start | None = None
        self._proposer: Proposer | None = None
        self._waiting: dict[int, Request] = {}
        self._idle_rounds = 0
        if checkpoint is not None:
            self._checkpoint = Checkpoint(checkpoint, {**(objective or {}), **plan.identity()})
            self.history, self._start = self._checkpoint.saved.history, self._checkpoint.saved.start
        self._batch_size = plan.batch_size or (self._start.batch_size if self._start else workers)
        self._take_in_news()

    def waiting(self) -> list[Request]:
        """The round's points that have no value yet, within the budget. None left: it is over."""
        while not self._waiting and self.end_reason() is None:
            if self._proposer is None:
                self._begin()
            else:
                self._advance()
        affordable = max(self.plan.max_evals - self.history.paid, 0)
        return list(itertools.islice(self._waiting.values(), affordable))

    def record(self, evaluations: Sequence[Evaluation]) -> None:
        if self._checkpoint is not None:
            self._checkpoint.append(evaluations)
        for evaluation in evaluations:
            self.history.add(evaluation)
            self._waiting.pop(evaluation.number, None)

    def end_reason(self) -> str | None:
        if self.history.paid >= self.plan.max_evals:
            return "the budget is spent"
        if self.history and not len(self.plan.box.free):
            return "the bounds pin every variable"
        if self._idle_rounds >= MAX_IDLE_ROUNDS:
            return f"{MAX_IDLE_ROUNDS} rounds in a row brought no new point"
        return None

    def summary(self) -> OptimizeResult:
        """The best so far. It leaves the history out, so its cost does not grow."""
        history, best = self.history, self.history.best
        x, fun = (best.x.copy(), best.y) if best else (np.full(history.dim, np.nan), math.nan)
        return OptimizeResult(x=x, fun=fun, nfev=history.paid, nfail=history.failures)

    def result(self, reason: str) -> OptimizeResult:
        result, history = self.summary(), self.history
        result.xs, result.ys = history.arrays()
        result.success, result.message = history.best is not None, reason
        if history and not result.success:
            first = next(iter(history)).failure
            result.message = f"{reason}, and every evaluation failed (the first: {first})"
        return result

    def close(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.close()

    def _take_in_news(self) -> None:
        """Add what the plan has and the history lacks. Only a new start tells the method of it."""
        history, box = self.history, self.plan.box
        held = {(point_key(old.x), repr(old.y)) for old in history}
        given: list[Evaluation] = []
        for x, y in zip(*self.plan.given, strict=True):
            new = Request(history.last_number + len(given) + 1, x).answered(float(y))
            if (point_key(x), repr(new.y)) not in held:
                given.append(dataclasses.replace(new, given=True))
        if given:
            self.record(given)
        first = self.plan.x0 if len(box.free) else box.lower
        if first is not None and first not in history:
            self._waiting[history.last_number + 1] = Request(history.last_number + 1, first)
        if given or self._waiting or (self._start and self._start.batch_size != self._batch_size):
            self._start = None

    def _begin(self) -> None:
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
        start = Start(self.history.last_number + 1, self._batch_size)
        if self._checkpoint is not None:
            self._checkpoint.note_start(start)
        self._launch(start)

    def _replay(self, start: Start) -> bool:
        """Run to where the history ends, and say whether the method asked for all of it."""
        self._launch(start)
        while not self._waiting and self._idle_rounds < MAX_IDLE_ROUNDS:
            self._advance()
        since_start = (old for old in self.history if old.number >= start.number)
        return all(self._numbers.get(point_key(old.x)) == old.number for old in since_start)

    def _launch(self, start: Start) -> None:
        plan, known = self.plan, self.history.arrays(before=start.number)
        settings = plan.settings(start.batch_size)
        method, params = build_method(plan.method, len(plan.box.free), settings)
        self._proposer = Proposer(method, params, plan.seed, plan.box, known)
        self._numbers = dict.fromkeys(map(point_key, known[0]), 0)
        self._next_number, self._idle_rounds, self._waiting = start.number, 0, {}
        self._enlist(self._proposer.points)

    def _advance(self) -> None:
        assert self._proposer is not None
        self._proposer.advance([self.history.value_at(x) for x in self._proposer.points])
        self._enlist(self._proposer.points)

    def _enlist(self, points: np.ndarray) -> None:
        """Number the points that are asked for the first time, and queue those without a value."""
        self._idle_rounds += 1
        for x in points:
            if (key := point_key(x)) in self._numbers:
                continue
            self._numbers[key] = number = self._next_number
            self._next_number, self._idle_rounds = number + 1, 0
            if x not in self.history:
                self._waiting[number] = Request(number, x)
