"""The host loop: evaluate what a search waits for, until a rule stops it."""

import contextlib
import dataclasses
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from scipy.optimize import OptimizeResult
from tqdm import tqdm

from cedagp_jax.checks import check_seconds, is_number
from cedagp_jax.drivers.search import Search
from cedagp_jax.evaluation.workers import Task, Workers
from cedagp_jax.records.history import Evaluation


@dataclasses.dataclass
class StopRules:
    """What may end a run before its budget does. The clock starts when this is made."""

    target: float | None = None
    max_time: float | None = None
    callback: Callable[[OptimizeResult], Any] | None = None

    def __post_init__(self) -> None:
        if self.target is not None and not is_number(self.target, finite=False):
            raise ValueError(f"target must be a number, not {self.target!r}")
        if self.max_time is not None:
            check_seconds("max_time", self.max_time)
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function, not {self.callback!r}")
        self._deadline = time.monotonic() + (self.max_time or math.inf)
        self._called_off: str | None = None

    def call_off(self, reason: str) -> None:
        self._called_off = reason

    def notify(self, search: Search) -> None:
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
        return "the time is up" if time.monotonic() >= self._deadline else None

    def target_reached(self, search: Search) -> bool:
        best = search.history.best
        if self.target is None or best is None:
            return False
        return best.y <= self.target and not search.history.violation


def drive(
    search: Search,
    task: Task,
    workers: Workers,
    rules: StopRules,
    progress: bool,
    report: Callable[[Evaluation], None] = lambda evaluation: None,
) -> OptimizeResult:
    """Run `search` to its end. Each evaluation is recorded before anyone is told of it."""
    history = search.history
    with (
        _Bar(total=search.plan.max_evals, initial=history.paid, disable=not progress) as bar,
        _saving_what_finished(search, workers),
    ):
        while not rules.reason(search) and (queue := deque(search.waiting())):
            finishing = workers.evaluate(task, queue)
            try:
                for evaluation in finishing:
                    search.record([evaluation])
                    bar.count(search)
                    report(evaluation)
                    rules.notify(search)
                    if rules.reason(search):
                        queue.clear()
            except Exception:
                # A callback's error must not cost the evaluations that are still running.
                queue.clear()
                search.rescue(finishing)
                raise
            search.grow_to(workers.count or 1)
    result = search.result(rules.reason(search) or search.end_reason() or "")
    if rules.target_reached(search):
        result.success = True  # even at the far limit of an open side
    elif result.success and rules.target is not None:
        result.success, result.message = False, f"{result.message}, and the target is not reached"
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
