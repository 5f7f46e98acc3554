"""One sampler's search, kept in step with a study that others may share."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from cedagp_jax import limits
from cedagp_jax.adapters.optuna.space import StudySpace
from cedagp_jax.adapters.optuna.study import StudyLog, outcome
from cedagp_jax.algorithms.plus.settings import make_setup
from cedagp_jax.records.trials import Evaluation, Trial
from cedagp_jax.scheduling.plan import Plan, make_plan
from cedagp_jax.scheduling.scheduler import Scheduler
from cedagp_jax.space.box import point_key
from cedagp_jax.space.problem import Problem

_FREE_ANSWERS = 30  # a trial


class StudyProblem(NamedTuple):
    """What is searched, while other parameters are `held` at these values.

    Values are multiplied by `sign`, and the `constraints` have names.
    """

    space: StudySpace
    held: dict[str, Any]
    sign: int
    constraints: tuple[str, ...]
    noisy: bool

    def includes(self, trial: FrozenTrial) -> bool:
        return all(trial.params.get(name, value) in [value] for name, value in self.held.items())


class StudySearch:
    """A search of `problem` that hears of every trial in `log`, whoever chose its point."""

    def __init__(self, problem: StudyProblem, log: StudyLog, seed: int) -> None:
        self.problem = problem
        self._log = log
        self._space = problem.space
        self._scheduler = Scheduler(plan := _plan(problem, seed))
        self._middle = plan.problem.region.point(np.full(plan.problem.dim, 0.5))
        # By a running trial's number: our point for it, where it is, and its parameters so far.
        self._proposed: dict[int, np.ndarray] = {}
        self._out: dict[int, Trial] = {}
        self._placed: dict[int, int] = {}
        self._partial: dict[tuple[int, ...], dict[bytes, Evaluation]] = {}
        self._heard = len(log.finished)
        method = plan.build(1)[0]
        self._start(make_setup(method.dim, method.config, method.parts).short_opening)

    def propose(self, trial: FrozenTrial) -> dict[str, Any] | None:
        """New parameters for `trial`, unless every point has been tried."""
        for finished, told in self._hear(self._log.finished[self._heard :]):
            self._note_partial(finished, told)
        self._heard = len(self._log.finished)
        running = {other.number: other for other in self._log.running}
        for stale in self._out.keys() - running.keys():
            self._scheduler.give_up(self._out.pop(stale).number, shun=False)
        self._expect(other for other in running.values() if other.number != trial.number)
        if ours := self._next():
            self._out[trial.number] = ours
            self._proposed[trial.number] = ours.x
        return ours and self._space.params(ours.x)

    def _start(self, opening: int) -> None:
        """Only trials that come after the first point count toward the search's `opening`.

        So the earliest are held back, or a process that runs few trials would do nothing else.
        """
        finished = list(filter(self.problem.includes, self._log.finished))
        earliest = finished[:opening]
        later = finished[opening:]
        self._hear(later)
        self._expect(self._log.running)
        self._ready = self._scheduler.ask(1)
        self._hear(earliest)
        if len(earliest) == opening:
            self._ready += self._scheduler.ask(1)
        elif (x := self._best_elsewhere()) is not None:
            self._ready.append(self._scheduler.expect(x))

    def _best_elsewhere(self) -> np.ndarray | None:
        """The place (d,) of the best trial with other held values, if that is new: a good start."""
        problem = self.problem
        sign = self.problem.sign
        others = [trial for trial in self._log.complete if not problem.includes(trial)]
        best = min(others, key=lambda trial: sign * trial.values[0], default=None)
        x = None if best is None else self._space.point(best.params, self._middle)
        return (
            None
            if x is None or not self._scheduler.plan.problem.box.holds(x) or self._twin(x)
            else x
        )

    def _next(self) -> Trial | None:
        """A new point, unless a long row of them has twins."""
        for left in reversed(range(_FREE_ANSWERS + 1)):
            ours = self._ready.pop() if self._ready else next(iter(self._scheduler.ask(1)), None)
            if not (ours and left and (twin := self._twin(ours.x))):
                break
            self._scheduler.record([dataclasses.replace(twin, number=ours.number, x=ours.x)])
        return ours

    def _twin(self, x: np.ndarray) -> Evaluation | None:
        """That of a trial which is at `x` (d,) in all the parameters that it asked for."""
        partial = (known.get(point_key(x[list(used)])) for used, known in self._partial.items())
        twins = filter(None, [self._scheduler.trials.at(x), *partial])
        return None if self.problem.noisy else next(twins, None)

    def _expect(self, running: Iterable[FrozenTrial]) -> None:
        for trial in running:
            if len(trial.params) > self._placed.get(trial.number, 0):
                self._placed[trial.number] = len(trial.params)
                self._place(trial)

    def _hear(self, finished: Iterable[FrozenTrial]) -> list[tuple[FrozenTrial, Evaluation]]:
        _, _, sign, constraints, _ = self.problem
        heard = []
        for trial in finished:
            if ours := self._place(trial):
                told = ours.answered(*outcome(trial, sign, constraints, self._log.complete))
                self._scheduler.record([told])
                heard.append((trial, told))
            for running in self._proposed, self._out, self._placed:
                running.pop(trial.number, None)
        return heard

    def _note_partial(self, trial: FrozenTrial, told: Evaluation) -> None:
        """Not for trials from before the start: the objective may have had fewer parameters."""
        used = self._space.used(trial.params)
        if trial.state == TrialState.COMPLETE and len(used) < len(told.x):
            self._partial.setdefault(used, {})[point_key(told.x[list(used)])] = told

    def _place(self, trial: FrozenTrial) -> Trial | None:
        """Where `trial` is, if it is in the space. It need not be where it was sent."""
        x = self._point(trial)
        out = self._out.pop(trial.number, None)
        if x is None or not self._scheduler.plan.problem.box.holds(x):
            if out:
                self._scheduler.give_up(out.number)
            return None
        if not out or not np.array_equal(x, out.x):
            out = self._scheduler.expect(x, out and out.number)
        self._out[trial.number] = out
        return out

    def _point(self, trial: FrozenTrial) -> np.ndarray | None:
        """For the parameters that a complete trial did not ask for, any values will do.

        Another's failure has no place. Only our own are tried again, to tell a bad place from an
        accident, and an accident near the minimum would mislead the search for long.
        """
        if not self.problem.includes(trial):
            return None
        if trial.number in self._proposed:
            return self._space.point(trial.params, self._proposed[trial.number])
        if trial.state == TrialState.FAIL or not self._space.used(trial.params):
            return None
        best = self._scheduler.trials.best
        rest = best.x if best and trial.state == TrialState.COMPLETE else self._middle
        return self._space.point(trial.params, rest)


def _plan(problem: StudyProblem, seed: int) -> Plan:
    dim = len(problem.space.distributions)
    count = len(problem.constraints)
    return make_plan(
        Problem(None, problem.space.bounds, expensive_constraints=count, noisy=problem.noisy),
        max_evals=min(limits.MAX_EVALUATIONS, limits.MAX_COORDINATES // dim),
        seed=seed,
        asynchronous=True,
    )
