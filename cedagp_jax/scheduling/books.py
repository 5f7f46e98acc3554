"""What a search knows, however its points are handed out: the plan, the history, the checkpoint."""

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cedagp_jax import limits
from cedagp_jax.records.checkpoint import Checkpoint
from cedagp_jax.records.checkpoint_format import Start
from cedagp_jax.records.trials import Evaluation, History, Journal
from cedagp_jax.scheduling import result, scales
from cedagp_jax.scheduling.plan import Plan
from cedagp_jax.scheduling.proposer import Proposer
from cedagp_jax.space.box import point_key
from cedagp_jax.space.guess import Guess

MAX_IDLE_ROUNDS = 100


class Books:
    """`start` is that of the checkpoint's method, while it can go on, and `journal` its stream's.

    `first` is a point to evaluate before all others, and `feasible` keeps the cheap constraints.
    """

    _scaled: bool

    def __init__(
        self,
        plan: Plan,
        checkpoint: str | os.PathLike[str] | None,
        objective: Mapping[str, Any] | None,
    ) -> None:
        self.plan = plan
        self.history = History(len(plan.box.lower), plan.demands.outputs)
        self.checkpoint: Checkpoint | None = None
        self.start: Start | None = None
        self.journal = Journal()
        if checkpoint is not None:
            self.checkpoint = Checkpoint(checkpoint, {**(objective or {}), **plan.identity()})
            saved = self.checkpoint.saved
            self.history = saved.history
            self.start = saved.start
            self.journal = saved.journal
        self._opened_with = len(self.history)
        self.last_batch_size = self.start and self.start.batch_size
        try:
            self._take_in_news()
        except BaseException:  # it calls the user's constraints
            self.close()
            raise

    @property
    def last_number(self) -> int:
        return max(self.history.last_number, self.journal.last_number)

    def keep(self, evaluations: Sequence[Evaluation]) -> None:
        if self.checkpoint is not None:
            self.checkpoint.append(evaluations)
        for evaluation in evaluations:
            self.history.add(evaluation)

    def keep_outcome(self, result: Mapping[str, Any]) -> None:
        """Save what a reader of the checkpoint could not work out from the evaluations.

        To look at a finished run again leaves its file as it is.
        """
        if self.checkpoint is None or not self.history:
            return
        absolute = self.checkpoint.saved.outcome.get("absolute_sigma", False)
        if len(self.history) == self._opened_with and absolute == self.plan.absolute_sigma:
            return
        outcome: dict[str, Any] = {"absolute_sigma": True} if self.plan.absolute_sigma else {}
        fields = "recommended_x", "estimated_fun", "standard_error"
        if all(np.isfinite(result.get(name, np.nan)).all() for name in fields):
            outcome |= {name: np.asarray(result[name]).tolist() for name in fields}
            outcome["evaluations"] = len(self.history)
        self.checkpoint.keep_outcome(outcome)

    def trials(self) -> Iterator[np.ndarray]:
        """The points that are wanted now, to test the scales of a guess."""
        return iter(()) if self._scaled else scales.trials(self.plan.demands, self.history)

    def fix_scales(self) -> None:
        if not self._scaled:
            self._search_about(scales.judged(self.plan.demands, self.history))
            self._scaled = True

    def note_start(self, batch_size: int) -> Start:
        start = Start(self.last_number + 1, batch_size, self.plan.demands.region.guess)
        if self.checkpoint is not None:
            self.checkpoint.note_start(start)
        return start

    def method(
        self, known: Sequence[Evaluation], batch_size: int, afresh: bool = True
    ) -> Proposer | None:
        """The method, started from the `known`; None if a fit has yet to see any residuals.

        Unless it starts `afresh`, it is about to be given a saved state.
        """
        plan = self.plan
        residuals = [old.residuals for old in known]
        if plan.demands.residuals and all(each is None for each in residuals):
            return None
        method, params = plan.build(batch_size, self.history.residual_count)
        told = *self.history.table(known), residuals
        size = batch_size if plan.batched else None
        return Proposer(method, params, plan.seed, plan.demands, told, size, afresh)

    def dead_end(self, exhausted: str | None, idle: bool) -> str | None:
        """Why the method has nothing more to ask, whatever the budget."""
        if self.feasible is None:
            return result.NOWHERE_FEASIBLE
        if not self.plan.dim:
            equalities = " and equalities" * bool(len(self.plan.box.free))
            return f"the bounds{equalities} pin every variable"
        if idle and not exhausted:
            return f"{MAX_IDLE_ROUNDS} rounds in a row brought no new point"
        return exhausted

    def check_size(self, coming: int = 0) -> None:
        """Of a fit's history, once the budget is spent and so many given points have come."""
        history = self.history
        given = len(history) - history.paid + coming
        limits.check_fit_size(self.plan.max_evals + given, history.residual_count)

    def close(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.close()

    def _take_in_news(self) -> None:
        """Add what the plan has and the history lacks. Only a new start tells the method of it."""
        history = self.history
        demands = self.plan.demands
        history.rank_by(demands.violation)
        held = {(point_key(old.x), repr(history.outputs(old))) for old in history}
        given: list[Evaluation] = []
        for row in range(len(self.plan.given.xs)):
            new = self.plan.given.evaluation(row, self.last_number + len(given) + 1)
            if (point_key(new.x), repr(history.outputs(new))) not in held:
                given.append(new)
        self.check_size(len(given))
        if given:
            history.check_residuals(given)
            self.keep(given)
        x0 = [] if self.plan.x0 is None else [self.plan.x0]
        self.feasible = demands.feasible_point([*x0, *(old.x for old in history)])
        first = self.plan.x0 if self.plan.dim else self.feasible
        self.first = None if first is None or history.answer(first) else first
        unasked = self.first is not None and self.journal.number_of(self.first) is None
        self._scaled = scales.still_stand(self.plan, self.start.guess if self.start else None)
        if self._scaled and self.start and self.start.guess:
            self._search_about(self.start.guess)
        if given or unasked or not self._scaled:
            self.start = None

    def _search_about(self, guess: Guess | None) -> None:
        self.plan = dataclasses.replace(self.plan, demands=self.plan.demands.about(guess))
