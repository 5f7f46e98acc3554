"""Trials handed to an executor, and their evaluations collected as they finish."""

import contextlib
import dataclasses
import functools
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import jax
import loky

from cedagp_jax import limits
from cedagp_jax.checks import check_count
from cedagp_jax.evaluation.cluster import Cluster, dask_executor
from cedagp_jax.evaluation.objective import GRACE_SECONDS, PickledError, timed_out
from cedagp_jax.evaluation.processes import LocalProcesses, MendedPool, fresh_process
from cedagp_jax.evaluation.worker_jax import Precision
from cedagp_jax.records.trials import Evaluation, Trial

Task = Callable[[Trial], Evaluation]

_DEATHS = {"TerminatedWorkerError", "KilledWorker", "WorkerLostError"}  # Dask is optional
_SECONDS_BETWEEN_COUNTS = 1.0
_TIMES = {2: "twice", 3: "three times"}
_TYPICAL_DURATIONS = 200
_LONGEST_DURATIONS = 2
_LEAST_SECONDS = 30.0
_LATE_DURATIONS = 10  # of the longest success, once the time is up
_LATE_SECONDS = 10.0
_LEAST_RETURNED = 10
_RETURNED_PER_STRAGGLER = 4


class Refill(NamedTuple):
    """Where a free worker gets `more`, with at most `width` under way, if that is given."""

    more: Callable[[], list[Trial]]
    width: int | None


@dataclasses.dataclass
class Stragglers:
    """Tells hung evaluations from slow ones, by the times of the successes: failures may be quick.

    The run may take `max_time` seconds, which end at the `deadline`. `earlier_limit` is what an
    earlier run of the checkpoint found to be too long.
    """

    deadline: float = math.inf
    max_time: float | None = None
    earlier_limit: float | None = None

    def __post_init__(self) -> None:
        self._starts: dict[int, float] = {}
        self._returned = 0
        self._total = 0.0
        self._longest = 0.0

    def start(self, number: int) -> None:
        self._starts[number] = time.monotonic()

    def finish(self, number: int, success: bool) -> float:
        """Gives the seconds that it took."""
        seconds = time.monotonic() - self._starts.pop(number)
        if success:
            self._returned += 1
            self._total += seconds
            self._longest = max(self._longest, seconds)
        return seconds

    def limit(self, count: int) -> float | None:
        """The seconds after which `count` evaluations are taken to hang, if that can be told."""
        if self._returned < max(_LEAST_RETURNED, _RETURNED_PER_STRAGGLER * count):
            return self.earlier_limit and max(
                self.earlier_limit, _LONGEST_DURATIONS * self._longest
            )
        typical = self._total / self._returned
        return max(_TYPICAL_DURATIONS * typical, _LONGEST_DURATIONS * self._longest, _LEAST_SECONDS)

    def all_overdue(self, numbers: Collection[int], last: bool) -> bool:
        """Whether all these hang, once the time is up or they are the `last` of the run."""
        now = time.monotonic()
        limit = (self.limit(len(numbers)) if last else None) or math.inf
        if self.max_time and now >= self.deadline:
            late = _LATE_DURATIONS * self._longest if self._returned else self.max_time
            limit = min(limit, max(late, _LATE_SECONDS))
        return all(now - self._starts[number] > limit for number in numbers)


@dataclasses.dataclass
class Workers:
    """An `executor`, or None for this thread, and how many tasks it runs at once, if known.

    With `skip_deaths`, a point that keeps killing its worker is a failed evaluation. Each task
    gets the `scattered` arguments too, which hold Dask's futures. If tasks keep to a `timeout`,
    none is taken to hang. An evaluation that must wait to be recorded, or that succeeds after it
    was abandoned, is passed to `secure` from another thread.
    """

    executor: Executor | None
    count: int | None
    skip_deaths: bool = False
    timeout: float | None = None
    scattered: tuple[Any, ...] = ()
    secure: Callable[[Evaluation], None] = lambda evaluation: None
    stragglers: Stragglers = dataclasses.field(default_factory=Stragglers)

    def __post_init__(self) -> None:
        self._running: dict[Future[Evaluation], Trial] = {}
        # Unlike `concurrent.futures.wait`, this hears of futures that a shutdown cancels.
        self._done: SimpleQueue[Future[Evaluation]] = SimpleQueue()
        self._refill: Refill | None = None
        self._deaths = Counter[int]()
        self._abandoned = False
        self._idle = False

    @property
    def busy(self) -> list[Trial]:
        return list(self._running.values())

    @property
    def are_ours(self) -> bool:
        """Whether they are processes that this run started, and so may kill."""
        return isinstance(self.executor, LocalProcesses)

    def evaluate(
        self, task: Task, queue: deque[Trial], refill: Refill | None = None
    ) -> Iterator[Evaluation]:
        """Empty `queue`. Clearing it meanwhile stops new work, and lets running work finish.

        With `refill`, go on until that has no more. Evaluations that hang are left `busy`.
        """
        self._refill = refill
        if self.executor is not None:
            yield from self._in_parallel(task, queue)
        while queue:
            yield task(queue.popleft())

    def check_size(self, width: int | None) -> None:
        """An asynchronous run must know how many evaluations to keep under way."""
        if not (width or self.count or isinstance(self.executor, Cluster)):
            raise ValueError(
                "an asynchronous run cannot tell the size of this executor: give it as batch_size"
            )

    def abandon(self) -> list[Evaluation]:
        """Wait for nothing more: cancel what has not started, and return what has finished."""
        self._abandoned = True
        ended = [future for future in self._running if not future.cancel() and future.done()]
        self._running.clear()
        return [future.result() for future in ended if future.exception() is None]

    def _in_parallel(self, task: Task, queue: deque[Trial]) -> Iterator[Evaluation]:
        """An error waits for the running evaluations, which are paid for. Ctrl-C does not."""
        errors: list[Exception] = []
        while True:
            try:
                if isinstance(self.executor, Cluster) and not errors:
                    self.count = self.executor.size()
                self._fill(task, queue, None if errors else self._refill)
            except Exception as refusal:
                errors.append(refusal)
                queue.clear()
                continue
            if not self._running:
                break
            try:
                future = self._next_done()
            except Empty:
                numbers = [trial.number for trial in self._running.values()]
                last = bool(self._refill) and not queue and len(numbers) < self._room
                if self.timeout is None and self.stragglers.all_overdue(numbers, last):
                    break
                continue
            trial = self._running[future]
            error = _cancelled(trial) if future.cancelled() else future.exception()
            error = error.original() if isinstance(error, PickledError) else error
            died = type(error) is BrokenProcessPool or type(error).__name__ in _DEATHS
            success = error is None and not future.result().failure
            seconds = self.stragglers.finish(trial.number, success)
            if error is None:
                yield future.result()
            elif not isinstance(error, Exception):
                raise error
            elif died and self.are_ours and self.timeout and seconds > self.timeout + GRACE_SECONDS:
                yield timed_out(trial, self.timeout)  # by the `TimeLimit`'s last resort
            elif died and not self._on_last_try(trial):
                self._deaths[trial.number] += 1
                if not errors:
                    queue.appendleft(trial)
            elif died and self.skip_deaths:
                yield trial.failed(f"its worker died {_TIMES[self._tries]}")
            else:
                errors.append(_dead(trial, self._tries, error) if died else error)
                queue.clear()
            del self._running[future]  # only now, so that `abandon` finds what was not recorded
        if errors:
            raise errors[0]

    def _fill(self, task: Task, queue: deque[Trial], refill: Refill | None) -> None:
        """Submit from `queue` while there is room."""
        assert self.executor is not None
        while len(self._running) < self._room:
            if refill and not queue and self._done.empty():  # the next point should know of those
                queue.extend(refill.more())
            if not queue:
                return
            # A cluster's tasks share processes, so only a try that runs alone shows the culprit.
            company = isinstance(self.executor, Cluster) and self._running
            if company and any(map(self._on_last_try, [queue[0], *self._running.values()])):
                return
            future = self.executor.submit(task, queue[0], *self.scattered)
            self.stragglers.start(queue[0].number)
            self._running[future] = queue.popleft()
            future.add_done_callback(self._on_done)

    def _next_done(self) -> Future[Evaluation]:
        self._idle = self._done.empty()
        try:
            return self._done.get(timeout=_SECONDS_BETWEEN_COUNTS)
        finally:
            self._idle = False

    def _on_done(self, future: Future[Evaluation]) -> None:
        awaited = self._idle
        self._idle = False
        self._done.put(future)
        if future.cancelled() or future.exception():
            return
        # Ctrl-C reaches an objective's own subprocesses too, so a failure after it proves nothing.
        late = self._abandoned and not future.result().failure
        if late or (self._refill and not awaited and not self._abandoned):
            self.secure(future.result())

    @property
    def _room(self) -> float:
        """How many may be under way. A cluster that adapts grows only for tasks that queue."""
        if self._refill is None:
            return self.count or math.inf
        if (width := self._refill.width) and isinstance(self.executor, Cluster):
            return width
        return min(filter(None, [width, self.count]), default=1)

    @property
    def _tries(self) -> int:
        """A cluster's workers come and go, and a try that runs alone idles the others."""
        return 3 if self._refill and isinstance(self.executor, Cluster) else 2

    def _on_last_try(self, trial: Trial) -> bool:
        return self._deaths[trial.number] == self._tries - 1


@contextlib.contextmanager
def open_workers(
    workers: Any, skip_deaths: bool, most_tasks: int, timeout: float | None = None
) -> Iterator[Workers]:
    """Workers from a number or an executor. The user's own executor is left open.

    No more than `most_tasks` will run at once. With a `timeout`, even one worker is a process.
    """
    # The executor interface has no size, but the common executors keep theirs.
    count = getattr(workers, "_max_workers", None)
    if dask := dask_executor(workers):
        with Cluster(dask) as cluster:
            yield Workers(cluster, cluster.size(), skip_deaths, timeout)
    elif isinstance(workers, ProcessPoolExecutor | loky.ProcessPoolExecutor):
        with MendedPool(workers) as pool:
            yield Workers(pool, count, skip_deaths, timeout)
    elif isinstance(workers, Executor):
        yield Workers(workers, count, skip_deaths, timeout)
    elif (count := check_worker_count(workers)) == 1 and timeout is None:
        yield Workers(None, 1)
    else:
        limits.check_open_files(min(count, most_tasks))
        precision = {"JAX_ENABLE_X64": str(int(jax.enable_x64.value))}
        with LocalProcesses(functools.partial(fresh_process, precision)) as processes:
            yield Workers(processes, count, skip_deaths, timeout)


def callers_precision() -> Precision:
    """An objective written in JAX must give the same value on a worker as it would here."""
    return Precision(bool(jax.enable_x64.value), bool(jax.enable_x64.get_global()))


def check_worker_count(workers: Any) -> int:
    count = check_count("workers", workers)
    limits.check_limit("workers", count, limits.MAX_WORKERS)
    return count


def _cancelled(trial: Trial) -> CancelledError:
    return CancelledError(f"the executor cancelled the evaluation of x = {trial.x.tolist()}")


def _dead(trial: Trial, tries: int, cause: BaseException) -> RuntimeError:
    error = RuntimeError(
        f"the worker died {_TIMES[tries]} at x = {trial.x.tolist()}; "
        "on_error='skip' would count that as a failed evaluation"
    )
    error.__cause__ = cause
    return error
