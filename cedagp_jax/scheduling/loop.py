"""The Python loop: evaluate the scheduler's trials until a stopping rule ends the run."""

import bisect
import contextlib
import dataclasses
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult
from tqdm import tqdm

from cedagp_jax.checks import check_count, check_seconds, is_number
from cedagp_jax.evaluation.objective import retried
from cedagp_jax.evaluation.workers import Refill, Stragglers, Task, Workers
from cedagp_jax.records.trials import PARTLY_FINITE, Evaluation, Trial, Trials
from cedagp_jax.scheduling.result import MinimizeResult, in_users_terms, summary_of
from cedagp_jax.scheduling.scheduler import Scheduler
from cedagp_jax.space.problem import Problem
from cedagp_jax.sweeps.run import only_random

_FAIR_TRY = 12  # evaluations
_NAMED = 4  # points that never returned
_OVERDUE = "overdue_after"  # a field of the checkpoint's outcome, in seconds


class _Standing(NamedTuple):
    """The `violation` and `value` of the last gain, and the evaluations paid for `since`."""

    violation: float = math.inf
    value: float = math.inf
    since: int = 0


class Stagnation:
    """A gain has less violation than the last one, or as much and a value over `min_gain` better.

    Evaluations count in the order of their numbers, so the count is a function of the history
    alone: neither a resume nor the order in which they finish changes it.
    """

    def __init__(self, min_gain: float) -> None:
        self._min_gain = min_gain
        self._counted: list[tuple[Evaluation, float | None]] = []  # each with its violation
        self._standings = [_Standing()]  # before the first of those, and after each
        self._awaited: list[int] = []
        self._last_number = 0

    def since_gain(self, trials: Trials, problem: Problem) -> int:
        """Only new evaluations are looked at, and those that overtook them."""
        if len(trials) > len(self._counted):
            for evaluation in self._news(trials):
                self._insert(evaluation, problem)
            for evaluation, violation in self._counted[len(self._standings) - 1 :]:
                self._standings.append(
                    self._after(self._standings[-1], evaluation, violation, trials.sign)
                )
        return self._standings[-1].since

    def _news(self, trials: Trials) -> list[Evaluation]:
        numbers = [*self._awaited, *range(self._last_number + 1, trials.last_number + 1)]
        self._awaited = [number for number in numbers if trials.numbered(number) is None]
        self._last_number = max(self._last_number, trials.last_number)
        return [new for number in numbers if (new := trials.numbered(number))]

    def _insert(self, new: Evaluation, problem: Problem) -> None:
        place = bisect.bisect(self._counted, new.number, key=lambda pair: pair[0].number)
        violation = None if new.failure else problem.violation(new.x, new.constraints)
        self._counted.insert(place, (new, violation))
        del self._standings[place + 1 :]

    def _after(
        self, last: _Standing, new: Evaluation, violation: float | None, sign: int
    ) -> _Standing:
        bar = (last.violation, last.value - self._min_gain)
        if violation is not None and (violation, sign * new.y) < bar:
            return _Standing(violation, sign * new.y)
        return last._replace(since=last.since + (not new.given))


@dataclasses.dataclass
class StopRules:
    """For one search. The clock starts when this is made."""

    target: float | None = None
    max_time: float | None = None
    callback: Callable[[OptimizeResult], Any] | None = None
    patience: int | None = None
    min_gain: float = 0.0

    def __post_init__(self) -> None:
        if self.target is not None and not is_number(self.target, finite=False):
            raise ValueError(f"target must be a number, not {self.target!r}")
        if self.max_time is not None:
            check_seconds("max_time", self.max_time)
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function, not {self.callback!r}")
        if not (is_number(self.min_gain) and self.min_gain >= 0):
            raise ValueError(f"min_gain must be a number of at least 0, not {self.min_gain!r}")
        if self.patience is not None:
            self.patience = check_count("patience", self.patience)
        elif self.min_gain:
            raise ValueError("min_gain needs patience: how many evaluations to wait for that gain")
        self._stagnation = Stagnation(float(self.min_gain))
        self.deadline = time.monotonic() + (self.max_time or math.inf)
        self._called_off: str | None = None
        self._first_failures: list[str | None] = []

    def call_off(self, reason: str) -> None:
        self._called_off = reason

    def notify(self, scheduler: Scheduler, new: Evaluation) -> None:
        if scheduler.trials.best is None and len(first := self._first_failures) < _FAIR_TRY:
            first.append(new.failure)
            partly = (new.failure or "").endswith(PARTLY_FINITE)
            if partly and first.count(new.failure) == _FAIR_TRY:
                self.call_off(
                    "the same residual was missing at every point: if its measurement is NaN or "
                    "masked, leave it out"
                )
        if self.callback is None:
            return
        problem = scheduler.plan.problem
        try:
            if self.callback(in_users_terms(summary_of(problem, scheduler.trials), problem)):
                raise StopIteration
        except StopIteration:
            self.call_off("the callback asked to stop")

    def reason(self, scheduler: Scheduler) -> str | None:
        if self.target_reached(scheduler):
            return "the target is reached"
        if self._called_off:
            return self._called_off
        if stagnant := self._stagnant(scheduler):
            return stagnant
        return "the time is up" if time.monotonic() >= self.deadline else None

    def target_reached(self, scheduler: Scheduler) -> bool:
        best = scheduler.trials.best
        if self.target is None or best is None:
            return False
        sign = scheduler.trials.sign
        return sign * best.y <= sign * self.target and not scheduler.trials.violation

    def _stagnant(self, scheduler: Scheduler) -> str | None:
        if self.patience is None:
            return None
        since = self._stagnation.since_gain(scheduler.trials, scheduler.plan.problem)
        if since < self.patience:
            return None
        size = f" of more than {self.min_gain:g}" if self.min_gain else ""
        return f"the search stagnated: no gain{size} in {since} evaluation{'s' * (since > 1)}"


def drive(
    scheduler: Scheduler,
    task: Task,
    workers: Workers,
    rules: StopRules,
    progress: bool,
    report: Callable[[Evaluation], None] = lambda evaluation: None,
) -> MinimizeResult:
    """Run `scheduler` to its end. Each evaluation is recorded before anyone is told of it."""
    plan = scheduler.plan
    trials = scheduler.trials
    workers.secure = scheduler.secure
    workers.stragglers = Stragglers(rules.deadline, rules.max_time, scheduler.outcome.get(_OVERDUE))
    refill = None
    unreturned: list[Trial] = []

    def more() -> list[Trial]:
        return [] if rules.reason(scheduler) else scheduler.ask(1)

    if plan.asynchronous:
        workers.check_size(plan.batch_size)
        refill = Refill(more, plan.batch_size)
    with (
        _Bar(total=plan.max_evals, initial=trials.paid, disable=not progress) as bar,
        _saving_what_finished(scheduler, workers),
    ):
        while not rules.reason(scheduler) and (queue := deque(scheduler.waiting())):
            finishing = workers.evaluate(task, queue, refill)
            try:
                for evaluation in finishing:
                    scheduler.record([evaluation])
                    bar.count(scheduler)
                    report(evaluation)
                    rules.notify(scheduler, evaluation)
                    if rules.reason(scheduler):
                        queue.clear()
            except Exception:
                # A callback's error must not cost the evaluations that are still running.
                queue.clear()
                rules.call_off("an error")
                scheduler.rescue(finishing)
                raise
            if unreturned := workers.busy:
                break
            scheduler.grow_to(workers.count or 1)
    reasons = [rules.reason(scheduler) or scheduler.end_reason()]
    outcome = {}
    if unreturned:
        reasons.append(_never_returned(unreturned, plan.problem))
        if limit := workers.stragglers.limit(len(unreturned)):
            outcome[_OVERDUE] = limit
    elif _ended_in_random_batch(scheduler):
        reasons.append("it ended inside the method's first, random batch")
    result = scheduler.result(", and ".join(filter(None, reasons)), **outcome)
    result.nretry = sum(1 for _ in retried(trials))
    if rules.target_reached(scheduler):
        result.success = True  # even at the far limit of an open side
    elif result.success and rules.target is not None:
        result.success = False
        result.message = f"{result.message}, and the target is not reached"
    return result


def _ended_in_random_batch(scheduler: Scheduler) -> bool:
    """Whether the whole budget went on the first populations of one of the paper's methods."""
    plan = scheduler.plan
    if scheduler.unspent or plan.batched or scheduler.trials.paid < len(scheduler.trials):
        return False
    return only_random(plan.build(1)[0], plan.max_evals)


def _never_returned(hung: list[Trial], problem: Problem) -> str:
    points = "; ".join(problem.space.described(trial.x) for trial in hung[:_NAMED])
    points += "; …" * (len(hung) > _NAMED)
    return f"{len(hung)} evaluation{'s' * (len(hung) > 1)} never returned (x = {points})"


@contextlib.contextmanager
def _saving_what_finished(scheduler: Scheduler, workers: Workers) -> Iterator[None]:
    """Ctrl-C waits for no evaluation, but some may have finished unseen."""
    try:
        yield
    finally:
        scheduler.rescue(
            new for new in workers.abandon() if not scheduler.trials.numbered(new.number)
        )


class _Bar(tqdm):
    monitor_interval = 0  # no background thread

    def count(self, scheduler: Scheduler) -> None:
        if not self.disable:
            best = summary_of(scheduler.plan.problem, scheduler.trials)
            lead = (
                f"least violation {best.maxcv:.3g}" if best.get("maxcv") else f"best {best.fun:.6g}"
            )
            self.set_postfix_str(f"{lead}, {best.nfail} failed", refresh=False)
            self.update()
