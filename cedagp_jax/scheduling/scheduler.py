"""The scheduler: which trials are pending, under `minimize`, `Optimizer` and the command.

It goes in rounds, which are repeatable, until it is asked or told something that rounds have no
place for. From then on the run depends on the order of events, which the checkpoint keeps.
"""

import itertools
import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cedagp_jax import limits
from cedagp_jax.algorithms.plus.method import LARGEST_BATCH
from cedagp_jax.algorithms.plus.recommendation import Recommendation
from cedagp_jax.records.checkpoint import Checkpoint
from cedagp_jax.records.checkpoint_format import Note, RoundsLeft, Saved, Start
from cedagp_jax.records.trials import Asked, Evaluation, GivenUp, Settled, Trial, Trials
from cedagp_jax.scheduling.plan import Plan
from cedagp_jax.scheduling.result import (
    NOWHERE_FEASIBLE,
    MinimizeResult,
    in_users_terms,
    make_result,
    outcome_of,
)
from cedagp_jax.scheduling.search import Search
from cedagp_jax.space.box import point_key
from cedagp_jax.space.guess import Guess

_GROWTH_WORTH_A_RESTART = 1.5
_LEAST_WAIT = 16  # later trials, before the method starts without a point that it wanted


class Scheduler:
    """Hands out the `trials` of `plan` within its budget, resumed from `checkpoint` if it has any.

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
        self.plan = plan
        self._checkpoint = None
        problem = plan.problem
        saved = Saved({}, Trials(len(problem.names), problem.outputs, problem.sign))
        if checkpoint is not None:
            self._checkpoint = Checkpoint(checkpoint, {**(objective or {}), **plan.identity()})
            saved = self._checkpoint.saved
        self.trials = saved.trials
        self.in_rounds = saved.in_rounds
        self.outcome = saved.outcome
        self._resume_from = saved.start
        self._state = saved.state
        self._events = saved.events  # that the search has yet to hear of
        self._opened_with = len(saved.trials)
        self._search: Search | None = None
        self._first_number = 0  # of the search's own trials
        self._handed_out = False  # whether somebody may be at work on the current round
        self._workers = min(workers, LARGEST_BATCH)
        last_size = saved.start.batch_size if saved.start else 0
        usual = (last_size or self._workers) if self.in_rounds else max(last_size, self._workers)
        self._batch_size = 1 if plan.asynchronous else plan.batch_size or usual
        try:
            self._take_in_plan()
        except BaseException:  # it calls the user's constraints
            self.close()
            raise
        if self.in_rounds and (plan.asynchronous or self._batch_size != last_size):
            self._resume_from = None
        if plan.asynchronous:
            self._leave_rounds("asynchronous")

    @property
    def unspent(self) -> int:
        return max(self.plan.max_evals - self.trials.paid, 0)

    def waiting(self) -> list[Trial]:
        """The trials that have no value yet, or else a new round. With none, the run is over."""
        if self.end_reason() is None:
            self._refill()
        self._handed_out = True
        return list(itertools.islice(self.trials.pending.values(), self.unspent))

    def pending(self) -> list[Trial]:
        """The trials that wait for a value, perhaps in an earlier process. None is handed out."""
        if self.in_rounds and self.end_reason() is None:
            self._refill()
        return list(self.trials.pending.values())

    def ask(self, count: int) -> list[Trial]:
        """So many new trials, whatever is pending. Fewer if the budget or the space has no more."""
        self._leave_rounds("asking for more points")
        affordable = min(count, self.unspent - len(self.trials.pending))
        return list(itertools.islice(iter(self._new_trial, None), max(affordable, 0)))

    def expect(self, x: np.ndarray, number: int | None = None) -> Trial:
        """Somebody evaluates `x` (d,), in place of any pending trial with that `number`."""
        self._leave_rounds("points from elsewhere")
        trial = Trial(self.trials.last_number + 1 if number is None else number, x)
        self.trials.hand_out(trial)
        self._note(event := Asked(*trial, elsewhere=True))
        self._events.append(event)
        return trial

    def give_up(self, number: int, shun: bool = True) -> None:
        """Wait no longer for a pending trial, and perhaps keep away. Its value may still come."""
        self._handed_out = True
        self._leave_rounds("giving up a point")
        self.trials.give_up(number)
        self._note(event := GivenUp(number, shun))
        self._events.append(event)

    def record(self, evaluations: Sequence[Evaluation]) -> None:
        """Take all the `evaluations`, or refuse them all. Their points may be any in the bounds."""
        self.trials.check_residuals(evaluations)
        asked = [self.trials.pending.get(new.number) for new in evaluations]
        self._handed_out |= any(asked)
        pairs = zip(asked, evaluations, strict=True)
        if not all(trial and np.array_equal(trial.x, new.x) for trial, new in pairs):
            self._leave_rounds("points that it did not ask for")
        self._keep(evaluations)

    def rescue(self, evaluations: Iterable[Evaluation]) -> None:
        """As a run ends in an error, take each of the `evaluations` that can be taken."""
        for evaluation in evaluations:
            try:
                self.trials.check_residuals([evaluation])
            except ValueError:
                continue
            self._keep([evaluation])

    def secure(self, evaluation: Evaluation) -> None:
        """From any thread, while the scheduler is busy or closed: put it on the disk."""
        if self._checkpoint:
            self._checkpoint.secure(evaluation)

    def save(self) -> None:
        """Put on the disk which trials are pending. In rounds, the evaluations show that."""
        if self._checkpoint and not self.in_rounds:
            self._checkpoint.append([])

    def grow_to(self, workers: int) -> None:
        """Between rounds, make them larger if many workers have joined."""
        plan = self.plan
        workers = min(workers, LARGEST_BATCH)
        grown = workers >= _GROWTH_WORTH_A_RESTART * max(self._workers, self._batch_size)
        chosen = plan.batch_size or not plan.batched or plan.asynchronous
        if grown and not chosen and not self.trials.pending and self.end_reason() is None:
            self._batch_size = workers
            self._search = None if self.in_rounds else self._search

    def end_reason(self) -> str | None:
        """Why no trial is left, if none is."""
        if not self.unspent:
            return "the budget is spent"
        if self.trials.pending or self._first_is_unasked:
            return None
        stalled = self._search.dead_end if self._search and not self._events else None
        return self._no_space or stalled

    def result(self, reason: str, **outcome: Any) -> MinimizeResult:
        """The run so far. The checkpoint keeps what its evaluations do not show, with `outcome`."""
        problem = self.plan.problem
        recommendation = self._recommendation() if problem.noisy else None
        result = make_result(self.plan, self.trials, reason, self._feasible, recommendation)
        same_errors = self.outcome.get("absolute_sigma", False) == problem.absolute_sigma
        untouched = len(self.trials) == self._opened_with and same_errors
        if self._checkpoint and self.trials and not untouched:
            self._checkpoint.keep_outcome(outcome_of(result, problem) | outcome)
        return in_users_terms(result, problem)

    def close(self) -> None:
        if self._checkpoint:
            self._checkpoint.close()

    # New trials

    def _refill(self) -> None:
        """If nothing is pending, make a round."""
        if self.in_rounds:
            self._catch_up()
        if not self.trials.pending:
            self._handed_out = False
            size = None if self.in_rounds else min(self._batch_size, self.unspent)
            list(itertools.islice(iter(self._new_trial, None), size))

    def _new_trial(self) -> Trial | None:
        self._check_size()  # not on arrival, which would lose the evaluation that showed it
        self._catch_up()
        number = self.trials.last_number + 1
        if (x := self._propose(number)) is None:
            return None
        self.trials.hand_out(trial := Trial(number, x))
        if not self.in_rounds:
            self._note(Asked(number, x))
            if self._checkpoint and self._checkpoint.state_is_due:
                self._note_state()
        return trial

    def _propose(self, number: int) -> np.ndarray | None:
        """The point of trial `number`: `x0`, a test of its scales, a random one or the method's."""
        search = self._search
        if search and (search.mid_round or not search.is_random):
            return search.propose(number)
        if self.in_rounds and self.trials.pending:  # one at a time, so a resume keeps their order
            return None
        wanted = self._wanted_first()
        numbers = [self.trials.number_of(x) for x in wanted]
        if None in numbers:
            return wanted[numbers.index(None)]
        if self._no_space:
            return None
        ready = not any(map(self._awaited, numbers))
        if ready and not self._scaled:
            scaling = self.plan.problem.scaling
            self._search_about(scaling.judged(self._value_at) if scaling else None)
            search = None
        known = self.trials.before(number)
        informed = ready and self._can_start(known)
        if search is None or informed:
            if ready:
                self._note(Start(number, self._batch_size, self.plan.problem.region.guess))
            search = self._search = self._start(known, self._batch_size, is_random=not informed)
            self._first_number = number
            for trial in self.trials.pending.values():
                search.expect(trial)
            self._note_state()
        return search.propose(number)

    def _wanted_first(self) -> list[np.ndarray]:
        """The points without a value that the method should know before it starts."""
        problem = self.plan.problem
        wanted = [] if self._first is None else [self._first]
        if problem.scaling and not self._scaled:
            tests = map(problem.rounded, problem.scaling.trials(self._value_at))
            wanted += filter(problem.region.admits, tests)
        return [x for x in wanted if not self.trials.answer(x)]

    def _value_at(self, x: np.ndarray) -> float:
        """For the scales of a guess. Under noise, one value shows nothing."""
        found = self.trials.answer(self.plan.problem.rounded(x))
        return math.nan if self.plan.problem.noisy or found is None else found.y

    def _awaited(self, number: Any) -> bool:
        pending = self.trials.pending
        overtaken_by = self.trials.last_number - number - len(pending)
        return number in pending and overtaken_by < max(_LEAST_WAIT, 3 * len(pending))

    def _can_start(self, known: Sequence[Evaluation]) -> bool:
        """In a fit, the method must know how many residuals there are."""
        return not self.plan.problem.residuals or any(old.residuals is not None for old in known)

    def _start(self, known: Sequence[Evaluation], batch_size: int, **how: bool) -> Search:
        return Search(self.plan, self.trials, known, batch_size, in_rounds=self.in_rounds, **how)

    def _search_about(self, guess: Guess | None) -> None:
        self.plan = self.plan.with_problem(self.plan.problem.about(guess))
        self._scaled = True

    @property
    def _first_is_unasked(self) -> bool:
        x = self._first
        return x is not None and not self.trials.answer(x) and self.trials.number_of(x) is None

    @property
    def _no_space(self) -> str | None:
        """Why the method has nothing to search, if so."""
        problem = self.plan.problem
        if not self._feasible:
            return NOWHERE_FEASIBLE
        equalities = " and equalities" * bool(len(problem.box.free))
        return None if problem.dim else f"the bounds{equalities} pin every variable"

    # Events, and resuming

    def _catch_up(self) -> None:
        """Tell the search of all that has happened. Until it is needed, nothing is compiled."""
        if start := self._resume_from:
            self._resume_from = None
            self._resume(start)
        events = self._events
        self._events = []
        if self._search:
            for event in events:
                self._search.hear(event)

    def _resume(self, start: Start) -> None:
        """Rebuild the search as it was at its last state, or in rounds at its `start`.

        What has happened since is then gone through again. If the method is no longer the one that
        was saved, there is no search, and the next trial starts one from all the evaluations.
        """
        self._first_number = start.number
        if self.in_rounds:
            known = self.trials.before(start.number)
            is_random = not self._can_start(known)
            self._search = self._start(known, start.batch_size, is_random=is_random)
            if not self._repeat_rounds(start.number):
                self._search = None
                self.trials.withdraw()
                warnings.warn(
                    "the method no longer asks for the checkpoint's points, as happens with "
                    f"another release or machine; going on from its {len(self.trials)} "
                    "evaluations as a warm start",
                    RuntimeWarning,
                    stacklevel=2,
                )
        elif self._state:
            later = {each.evaluation.number for each in self._events if isinstance(each, Settled)}
            known = [old for old in self.trials if old.number not in later]
            if self._can_start(known):
                search = self._start(known, start.batch_size, to_restore=True)
                self._search = search if search.restore(self._state) else None

    def _repeat_rounds(self, number: int) -> bool:
        """Answer the rounds from trial `number` on from the table. False if one is not there."""
        last = self.trials.last_number
        self._handed_out = True
        self._events.clear()
        while not self.trials.pending:
            proposed = []
            while (x := self._propose(number)) is not None:
                proposed.append(Trial(number, x))
                number += 1
            if not (proposed and self._search):
                break
            for trial in proposed:
                if (old := self.trials.numbered(trial.number)) is None:
                    self.trials.hand_out(trial)
                elif point_key(old.x) == point_key(trial.x):
                    self._search.settle(old)
                else:
                    return False
        return number > last

    def _leave_rounds(self, need: str) -> None:
        """A method that has given out nothing yet will start anew, from all that is known."""
        if not self.in_rounds:
            return
        self.plan.choice.check_support("asynchronous", [need])
        if self._search or self._resume_from:
            self._refill()
        self.in_rounds = False
        self._note(RoundsLeft())
        if not self._handed_out:
            self.trials.withdraw()
        for trial in self.trials.pending.values():
            self._note(Asked(*trial))
        if self._search and self.trials.last_number >= self._first_number:
            self._search.leave_rounds(self._handed_out)
            self._note_state()
        else:
            self._search = None

    def _take_in_plan(self) -> None:
        """Add what the plan has and the table lacks. Only a new start tells the method of it."""
        trials = self.trials
        problem = self.plan.problem
        trials.rank_by(problem.violation)
        given = self.plan.given.missing_from(trials)
        self._check_size(len(given))
        if given:
            trials.check_residuals(given)
            self._keep(given)
        x0 = [] if problem.start is None else [problem.start]
        feasible = problem.feasible_point([*x0, *(old.x for old in trials)])
        self._feasible = feasible is not None
        self._first = problem.start if problem.dim else feasible
        saved = self._resume_from.guess if self._resume_from else None
        self._scaled = saved is None and problem.region.guess is None
        if saved and (problem.start is None or np.array_equal(problem.start, saved.centre)):
            self._search_about(saved)
        if given or self._first_is_unasked or not self._scaled or self._no_space:
            self._resume_from = None

    def _recommendation(self) -> Recommendation | None:
        """The method's, once it has heard of every value. To look does not start the method."""
        self._catch_up()
        if self.in_rounds:
            self._refill()
        if self._search and not self._search.is_random:
            return self._search.proposer.recommend()
        known = list(self.trials)
        if self.in_rounds or self._no_space or not (self.trials.best and self._can_start(known)):
            return None
        return self._start(known, self._batch_size).proposer.recommend()

    def _check_size(self, coming: int = 0) -> None:
        """Of a fit's table, once the budget is spent and so many given points have come."""
        given = len(self.trials) - self.trials.paid + coming
        limits.check_fit_size(self.plan.max_evals + given, self.trials.residual_count)

    def _keep(self, evaluations: Sequence[Evaluation]) -> None:
        if self._checkpoint:
            self._checkpoint.append(evaluations)
        self._events += map(self.trials.add, evaluations)

    def _note(self, note: Note) -> None:
        if self._checkpoint:
            self._checkpoint.note(note)

    def _note_state(self) -> None:
        search = self._search
        if self._checkpoint and search and not (self.in_rounds or search.is_random):
            self._checkpoint.note(search.state())
