"""Evaluations handed to an executor, and collected as they finish."""

import contextlib
import dataclasses
import functools
import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from queue import Empty, SimpleQueue
from typing import Any

import jax
import loky

from cedagp_jax import limits
from cedagp_jax.checks import check_count
from cedagp_jax.evaluation.cluster import Cluster
from cedagp_jax.evaluation.processes import LocalProcesses, MendedPool, fresh_process
from cedagp_jax.evaluation.worker_jax import Precision
from cedagp_jax.records.history import Evaluation, Request

Task = Callable[[Request], Evaluation]

_DEATHS = {"TerminatedWorkerError", "KilledWorker", "WorkerLostError"}  # Dask is optional
_SECONDS_BETWEEN_COUNTS = 1.0


@dataclasses.dataclass
class Workers:
    """An `executor`, or None for this thread, and how many tasks it runs at once, if known.

    With `skip_deaths`, a point that kills its worker twice is a failed evaluation.
    """

    executor: Executor | None
    count: int | None
    skip_deaths: bool = False

    def __post_init__(self) -> None:
        self._running: dict[Future[Evaluation], Request] = {}
        # Unlike `concurrent.futures.wait`, this hears of futures that a shutdown cancels.
        self._done: SimpleQueue[Future[Evaluation]] = SimpleQueue()

    def evaluate(self, task: Task, queue: deque[Request]) -> Iterator[Evaluation]:
        """Empty `queue`. Clearing it meanwhile stops new work, and lets running work finish."""
        if self.executor is not None:
            yield from self._in_parallel(task, queue)
        while queue:
            yield task(queue.popleft())

    def abandon(self) -> list[Evaluation]:
        """Wait for nothing more: cancel what has not started, and return what has finished."""
        ended = [future for future in self._running if not future.cancel() and future.done()]
        self._running.clear()
        return [future.result() for future in ended if future.exception() is None]

    def _in_parallel(self, task: Task, queue: deque[Request]) -> Iterator[Evaluation]:
        """An error waits for the running evaluations, which are paid for. Ctrl-C does not."""
        retried: set[int] = set()
        errors: list[Exception] = []
        while queue or self._running:
            try:
                self._fill(task, queue, retried)
            except Exception as refusal:
                errors.append(refusal)
                queue.clear()
                continue
            try:
                future = self._done.get(timeout=_SECONDS_BETWEEN_COUNTS)
            except Empty:
                continue
            request = self._running[future]
            error = _cancelled(request) if future.cancelled() else future.exception()
            died = type(error) is BrokenProcessPool or type(error).__name__ in _DEATHS
            if error is None:
                yield future.result()
            elif not isinstance(error, Exception):
                raise error
            elif died and request.number not in retried:
                retried.add(request.number)
                if not errors:
                    queue.appendleft(request)
            elif died and self.skip_deaths:
                yield request.failed("its worker died twice")
            else:
                errors.append(_twice_dead(request, error) if died else error)
                queue.clear()
            del self._running[future]  # only now, so that `abandon` finds what was not recorded
        if errors:
            raise errors[0]

    def _fill(self, task: Task, queue: deque[Request], retried: set[int]) -> None:
        """Submit from `queue` while there is room."""
        assert self.executor is not None
        if queue and isinstance(self.executor, Cluster):
            self.count = self.executor.size()
        while queue and len(self._running) < (self.count or math.inf):
            if isinstance(self.executor, Cluster) and self._running:
                # Its tasks share processes, so only a second try that runs alone shows the culprit.
                numbers = (request.number for request in [queue[0], *self._running.values()])
                if retried.intersection(numbers):
                    return
            future = self.executor.submit(task, queue[0])
            self._running[future] = queue.popleft()
            future.add_done_callback(self._done.put)


@contextlib.contextmanager
def open_workers(workers: Any, skip_deaths: bool, most_tasks: int) -> Iterator[Workers]:
    """Workers from a number or an executor. The user's own executor is left open.

    No more than `most_tasks` will run at once.
    """
    if hasattr(workers, "get_executor"):  # a Dask client
        workers = workers.get_executor()
    # The executor interface has no size, but the common executors keep theirs.
    count = getattr(workers, "_max_workers", None)
    if hasattr(getattr(workers, "_client", None), "nthreads"):
        with Cluster(workers) as cluster:
            yield Workers(cluster, cluster.size(), skip_deaths)
    elif isinstance(workers, ProcessPoolExecutor | loky.ProcessPoolExecutor):
        with MendedPool(workers) as pool:
            yield Workers(pool, count, skip_deaths)
    elif isinstance(workers, Executor):
        yield Workers(workers, count, skip_deaths)
    elif (count := check_worker_count(workers)) == 1:
        yield Workers(None, 1)
    else:
        limits.check_open_files(min(count, most_tasks))
        precision = {"JAX_ENABLE_X64": str(int(jax.enable_x64.value))}
        with LocalProcesses(functools.partial(fresh_process, precision)) as processes:
            yield Workers(processes, count, skip_deaths)


def callers_precision() -> Precision:
    """An objective written in JAX must give the same value on a worker as it would here."""
    return Precision(bool(jax.enable_x64.value), bool(jax.enable_x64.get_global()))


def check_worker_count(workers: Any) -> int:
    count = check_count("workers", workers)
    limits.check_limit("workers", count, limits.MAX_WORKERS)
    return count


def _cancelled(request: Request) -> CancelledError:
    return CancelledError(f"the executor cancelled the evaluation of x = {request.x.tolist()}")


def _twice_dead(request: Request, cause: BaseException) -> RuntimeError:
    error = RuntimeError(
        f"the worker died twice at x = {request.x.tolist()}; "
        "on_error='skip' would count that as a failed evaluation"
    )
    error.__cause__ = cause
    return error
