"""Evaluations handed to an executor, and collected as they finish."""

import contextlib
import dataclasses
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

import jax

from cedagp_jax.algorithms.validation import check_count
from cedagp_jax.drivers import limits
from cedagp_jax.drivers.history import Evaluation, Request
from cedagp_jax.drivers.processes import LocalProcesses

Task = Callable[[Request], Evaluation]

_DEATHS = {"TerminatedWorkerError", "KilledWorker"}  # loky's and Dask's, which is optional


@dataclasses.dataclass(frozen=True)
class Workers:
    """An `executor`, or None for this thread, and how many tasks it runs at once, if known.

    With `skip_deaths`, a point that kills its worker twice is a failed evaluation.
    """

    executor: Executor | None
    count: int | None
    skip_deaths: bool = False

    def evaluate(self, task: Task, queue: deque[Request]) -> Iterator[Evaluation]:
        """Empty `queue`. Clearing it meanwhile stops new work, and lets running work finish."""
        if self.executor is not None:
            yield from self._in_parallel(self.executor, task, queue)
        while queue:
            yield task(queue.popleft())

    def _in_parallel(
        self, executor: Executor, task: Task, queue: deque[Request]
    ) -> Iterator[Evaluation]:
        running: dict[Future[Evaluation], Request] = {}
        retried: set[int] = set()
        errors: list[BaseException] = []
        while queue or running:
            while queue and (self.count is None or len(running) < self.count):
                request = queue.popleft()
                running[executor.submit(task, request)] = request
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                request, error = running.pop(future), future.exception()
                died = type(error).__name__ in _DEATHS
                if error is None:
                    yield future.result()
                elif died and request.number not in retried and not errors:
                    retried.add(request.number)
                    queue.appendleft(request)
                elif died and self.skip_deaths:
                    yield request.failed("its worker died twice")
                else:
                    errors.append(_twice_dead(request, error) if died else error)
                    queue.clear()
            # An error waits for the running evaluations, which are paid for. Ctrl-C does not.
            if interrupts := [error for error in errors if not isinstance(error, Exception)]:
                raise interrupts[0]
        if errors:
            raise errors[0]


@contextlib.contextmanager
def open_workers(workers: Any, skip_deaths: bool) -> Iterator[Workers]:
    """Workers from a number or an executor. The user's own executor is left open."""
    if hasattr(workers, "get_executor"):  # a Dask client
        workers = workers.get_executor(pure=False)
    if isinstance(workers, Executor):
        yield Workers(workers, _size_of(workers), skip_deaths)
    elif (count := check_worker_count(workers)) == 1:
        yield Workers(None, 1)
    else:
        # An objective written in JAX must give the same value in a worker as it would here.
        precision = {"JAX_ENABLE_X64": str(int(jax.enable_x64.value))}
        with LocalProcesses(precision) as executor:
            yield Workers(executor, count, skip_deaths)


def check_worker_count(workers: Any) -> int:
    count = check_count("workers", workers)
    limits.check_limit("workers", count, limits.MAX_WORKERS)
    return count


def _size_of(executor: Any) -> int | None:
    """The executor interface has no size, but the common executors keep theirs."""
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):
        return sum(client.nthreads().values()) or None  # type: ignore[union-attr]
    return getattr(executor, "_max_workers", None)


def _twice_dead(request: Request, cause: BaseException) -> RuntimeError:
    error = RuntimeError(
        f"the worker died twice at x = {request.x.tolist()}; "
        "on_error='skip' would count that as a failed evaluation"
    )
    error.__cause__ = cause
    return error
