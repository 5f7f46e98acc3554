"""Reading an Optuna study: its parameters so far, and the outcome of each finished trial."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from cedagp_jax.adapters.optuna import space
from cedagp_jax.algorithms.plus.method import LARGEST_DIM
from cedagp_jax.limits import MAX_CONSTRAINTS

_LEAST_WAIT = 16  # later trials, before one that still runs is no longer kept away from
_COMPARED = 200  # complete trials, the latest


@dataclasses.dataclass
class _Use:
    """A parameter's latest `distribution`, its `changes` so far, and the trials `since` one."""

    distribution: BaseDistribution
    changes: int = 0
    since: int = 0

    def note(self, distribution: BaseDistribution) -> None:
        if distribution != self.distribution:
            self.distribution = distribution
            self.changes = self.changes + 1
            self.since = 0
        self.since += 1

    @property
    def settled(self) -> bool:
        """A range that was edited soon is. One that depends on other values never is."""
        return self.since > 2 * (self.changes - 1)


class StudyLog:
    """The `finished` trials in the order that they were seen to end, and the `running` ones.

    Only the `complete` ones show which parameters and `constraints` there are, since any other
    may have stopped halfway.
    """

    def __init__(self) -> None:
        self.finished: list[FrozenTrial] = []
        self.complete: list[FrozenTrial] = []
        self.running: list[FrozenTrial] = []
        self.constraints: set[str] = set()
        self._uses: dict[str, _Use] = {}
        self._unfinished: list[int] = []
        self._trials: Sequence[FrozenTrial] = []
        self._count = 0

    def fits(self, trials: Sequence[FrozenTrial]) -> bool:
        """Whether these are the trials of the study that was read, and not of a namesake."""
        if len(trials) < self._count:
            return False
        ends = self.finished[-1:]
        return all(trials[old.number].datetime_complete == old.datetime_complete for old in ends)

    def read(self, trials: Sequence[FrozenTrial]) -> None:
        """Take all the study's `trials`, in order."""
        news = [*(trials[number] for number in self._unfinished), *trials[self._count :]]
        self._unfinished = [trial.number for trial in news if not trial.state.is_finished()]
        running = [trial for trial in news if trial.state == TrialState.RUNNING]
        # A kill leaves its trial running for ever.
        oldest = len(trials) - len(self._unfinished) - max(_LEAST_WAIT, 4 * len(running))
        self.running = [trial for trial in running if trial.number >= oldest]
        self._trials = trials
        self.finished += [trial for trial in news if trial.state.is_finished()]
        self._count = len(trials)
        for trial in (trial for trial in news if trial.state == TrialState.COMPLETE):
            self.complete.append(trial)
            self.constraints.update(trial.constraints)
            for name, distribution in trial.distributions.items():
                self._uses.setdefault(name, _Use(distribution)).note(distribution)

    def enqueued_again(self, trial: FrozenTrial) -> set[str]:
        """The parameters that `trial` and the one before it were enqueued with, at one value."""
        before = _enqueued(self._trials[trial.number - 1]) if trial.number else {}
        return {name for name, value in _enqueued(trial).items() if (name, value) in before.items()}

    def held(self, trial: FrozenTrial, varying: Collection[str]) -> dict[str, Any]:
        """The values of the parameters that are not `varying`: `trial`'s, or else the latest."""
        values = {}
        for name in self._uses.keys() - varying:
            others = (other.params for other in reversed(self._trials))
            sources = itertools.chain([_enqueued(trial), trial.params], others)
            values[name] = next(params[name] for params in sources if name in params)
        return values

    def sort_out(self) -> tuple[dict[str, BaseDistribution], dict[str, str]]:
        """The parameters that are searched, and why each other one is not.

        A parameter need not be in every trial: it has no effect on one that does not ask for it.
        """
        searched = {}
        refused = {}
        room = LARGEST_DIM
        for name, use in self._uses.items():
            if len(self.constraints) > MAX_CONSTRAINTS:
                refused[name] = f"the study has more than {MAX_CONSTRAINTS:,} constraints"
            elif not use.settled:
                refused[name] = "its range changes from trial to trial"
            elif use.distribution.single():
                continue
            elif obstacle := space.obstacle(use.distribution, room):
                refused[name] = obstacle
            else:
                searched[name] = use.distribution
                room = room - space.width(use.distribution)
        return dict(sorted(searched.items())), refused


def _enqueued(trial: FrozenTrial) -> dict[str, Any]:
    return trial.system_attrs.get("fixed_params", {})


def outcome(
    trial: FrozenTrial, sign: int, constraints: Sequence[str], complete: Sequence[FrozenTrial]
) -> list[float]:
    """The value times `sign`, then the `constraints`. Any NaN makes it a failure."""
    reported = trial.constraints
    if trial.state == TrialState.COMPLETE:
        # To Optuna, a constraint that was not set holds.
        return [sign * trial.values[0], *(reported.get(name, 0.0) for name in constraints)]
    pruned = trial.state == TrialState.PRUNED
    value = _foreseen(trial, sign, complete[-_COMPARED:]) if pruned else math.nan
    return [value, *(reported.get(name, math.nan) for name in constraints)]


def _foreseen(pruned: FrozenTrial, sign: int, complete: Sequence[FrozenTrial]) -> float:
    """The final value of a trial that kept its rank among the `complete` ones at its last step.

    Its last report is on another scale than final values, and may well be below them all.
    """
    if (step := pruned.last_step) is None:
        return math.nan
    pairs = [(each.intermediate_values.get(step, math.nan), each.values[0]) for each in complete]
    table = sign * np.array(pairs).reshape(-1, 2)
    reports, finals = np.sort(table[np.isfinite(table).all(axis=1)], axis=0).T
    report = sign * pruned.intermediate_values[step]
    if not len(reports) or not report > reports[0]:  # so it was not pruned for its rank
        return math.nan
    spread, final_spread = (float(each[-1]) - float(each[0]) for each in (reports, finals))
    slope = final_spread / spread if spread and final_spread else 1.0
    return float(np.interp(report, reports, finals)) + slope * max(report - float(reports[-1]), 0)
