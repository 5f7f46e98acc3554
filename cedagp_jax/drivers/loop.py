"""The host loop: evaluate what a search waits for, until a rule stops it."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator

from tqdm import tqdm

from cedagp_jax.drivers.minimize_result import MinimizeResult
from cedagp_jax.drivers.search import Search
from cedagp_jax.drivers.stop_rules import StopRules
from cedagp_jax.evaluation.retries import retried
from cedagp_jax.evaluation.workers import Refill, Task, Workers
from cedagp_jax.records.history import Evaluation, Request


def drive(
    search: Search,
    task: Task,
    workers: Workers,
    rules: StopRules,
    progress: bool,
    report: Callable[[Evaluation], None] = lambda evaluation: None,
) -> MinimizeResult:
    """Run `search` to its end. Each evaluation is recorded before anyone is told of it."""
    history, refill, unreturned = search.history, None, 0

    def more() -> list[Request]:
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
