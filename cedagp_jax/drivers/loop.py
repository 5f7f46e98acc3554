"""The host loop: evaluate what a search waits for, until a rule stops it."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator

from scipy.optimize import OptimizeResult
from tqdm import tqdm

from cedagp_jax.drivers.search import Search
from cedagp_jax.drivers.stop_rules import StopRules
from cedagp_jax.evaluation.workers import Task, Workers
from cedagp_jax.records.history import Evaluation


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
