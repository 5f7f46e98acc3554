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
from cedagp_jax.evaluation.workers import Refill, Task, Workers
from cedagp_jax.records.trials import PARTLY_FINITE, Evaluation, History, Trial
from cedagp_jax.scheduling.result import MinimizeResult
from cedagp_jax.scheduling.search import Search
from cedagp_jax.space.problem import Demands

_FAIR_TRY = 12  # evaluations


class _Standing(NamedTuple):
    """The `violation` and `value` of the last gain, and the evaluations paid for `since`."""

    violation: float = math.inf
    value: float = math.inf
    since: int = 0


class Stagnation:
    """A gain has less violation than the last one, or as much and a value over `min_gain` lower.

    Evaluations count in the order of their numbers, so the count is a function of the history
    alone: neither a resume nor the order in which they finish changes it.
    """

    def __init__(self, min_gain: float) -> None:
        self._min_gain = min_gain
        self._counted: list[tuple[Evaluation, float | None]] = []  # each with its violation
        self._standings = [_Standing()]  # before the first of those, and after each
        self._awaited: list[int] = []
        self._last_number = 0

    def since_gain(self, history: History, demands: Demands) -> int:
        """Only new evaluations are looked at, and those that overtook them."""
        if len(history) > len(self._counted):
            for evaluation in self._news(history):
                self._insert(evaluation, demands)
            for evaluation, violation in self._counted[len(self._standings) - 1 :]:
                self._standings.append(self._after(self._standings[-1], evaluation, violation))
        return self._standings[-1].since

    def _news(self, history: History) -> list[Evaluation]:
        numbers = [*self._awaited, *range(self._last_number + 1, history.last_number + 1)]
        self._awaited = [number for number in numbers if history.numbered(number) is None]
        self._last_number = history.last_number
        return [new for number in numbers if (new := history.numbered(number))]

    def _insert(self, new: Evaluation, demands: Demands) -> None:
        place = bisect.bisect(self._counted, new.number, key=lambda pair: pair[0].number)
        violation = None if new.failure else demands.violation(new.x, new.constraints)
        self._counted.insert(place, (new, violation))
        del self._standings[place + 1 :]

    def _after(self, last: _Standing, new: Evaluation, violation: float | None) -> _Standing:
        bar = (last.violation, last.value - self._min_gain)
        if violation is not None and (violation, new.y) < bar:
            return _Standing(violation, new.y)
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
        self._deadline = time.monotonic() + (self.max_time or math.inf)
        self._called_off: str | None = None
        self._first_failures: list[str | None] = []

    def call_off(self, reason: str) -> None:
        self._called_off = reason

    def notify(self, search: Search, new: Evaluation) -> None:
        if search.history.best is None and len(first := self._first_failures) < _FAIR_TRY:
            first.append(new.failure)
            partly = (new.failure or "").endswith(PARTLY_FINITE)
            if partly and first.count(new.failure) == _FAIR_TRY:
                self.call_off(
                    "the same residual was missing at every point: if its measurement is NaN or "
                    "masked, leave it out"
                )
        try:
            if self.callback is not None and self.callback(search.summary()):
                raise StopIteration
        except StopIteration:
            self.call_off("the callback asked to stop")

    def reason(self, search: Search) -> str | None:
        if self.target_reached(search):
            return "the target is reached"
        if self._called_off:
            return self._called_off
        if stagnant := self._stagnant(search):
            return stagnant
        return "the time is up" if time.monotonic() >= self._deadline else None

    def target_reached(self, search: Search) -> bool:
        best = search.history.best
        if self.target is None or best is None:
            return False
        return best.y <= self.target and not search.history.violation

    def _stagnant(self, search: Search) -> str | None:
        if self.patience is None:
            return None
        since = self._stagnation.since_gain(search.history, search.plan.demands)
        if since < self.patience:
            return None
        size = f" of more than {self.min_gain:g}" if self.min_gain else ""
        return f"the search stagnated: no gain{size} in {since} evaluation{'s' * (since > 1)}"


def drive(
    search: Search,
    task: Task,
    workers: Workers,
    rules: StopRules,
    progress: bool,
    report: Callable[[Evaluation], None] = lambda evaluation: None,
) -> MinimizeResult:
    """Run `search` to its end. Each evaluation is recorded before anyone is told of it."""
    history = search.history
    refill = None
    unreturned = 0

    def more() -> list[Trial]:
        return [] if rules.reason(search) else search.ask(1)

    if search.plan.asynchronous:
        workers.check_size(search.plan.batch_size)
        refill = Refill(more, search.secure, search.plan.batch_size)
    with (
        _Bar(total=search.plan.max_evals, initial=history.paid, disable=not progress) as bar,
        _saving_what_finished(search, workers),
    ):
        while not rules.reason(search) and (queue := deque(search.waiting())):
            finishing = workers.evaluate(task, queue, refill)
            try:
                for evaluation in finishing:
                    search.record([evaluation])
                    bar.count(search)
                    report(evaluation)
                    rules.notify(search, evaluation)
                    if rules.reason(search):
                        queue.clear()
            except Exception:
                # A callback's error must not cost the evaluations that are still running.
                queue.clear()
                rules.call_off("an error")
                search.rescue(finishing)
                raise
            if unreturned := workers.busy:
                break
            search.grow_to(workers.count or 1)
    reasons = [rules.reason(search) or search.end_reason()]
    if unreturned:
        reasons.append(f"{unreturned} evaluation{'s' * (unreturned > 1)} never returned")
    elif history.paid == len(history) and search.only_random:
        reasons.append("it ended inside the method's first, random batch")
    result = search.result(", and ".join(filter(None, reasons)))
    result.nretry = sum(1 for _ in retried(history))
    if rules.target_reached(search):
        result.success = True  # even at the far limit of an open side
    elif result.success and rules.target is not None:
        result.success = False
        result.message = f"{result.message}, and the target is not reached"
    return result


@contextlib.contextmanager
def _saving_what_finished(search: Search, workers: Workers) -> Iterator[None]:
    """Ctrl-C waits for no evaluation, but some may have finished unseen."""
    try:
        yield
    finally:
        search.rescue(new for new in workers.abandon() if not search.history.numbered(new.number))


class _Bar(tqdm):
    monitor_interval = 0  # no background thread

    def count(self, search: Search) -> None:
        if not self.disable:
            best = search.summary()
            lead = (
                f"least violation {best.maxcv:.3g}" if best.get("maxcv") else f"best {best.fun:.6g}"
            )
            self.set_postfix_str(f"{lead}, {best.nfail} failed", refresh=False)
            self.update()
