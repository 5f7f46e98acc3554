"""A Dask cluster as an executor. Its workers import this, so it stays clear of JAX."""

import asyncio
import math
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

_MARKS_KEPT = 1_000  # Dask may compute a task again for a moment after it has delivered it
_QUIET_SECONDS = 60  # a worker may take this long to start


class WorkerLostError(Exception):
    """A task had started before, on a worker that is gone."""


class Cluster(Executor):
    """The client and options of Dask's `executor`, with which a task starts at most `once`.

    Left alone, Dask hands the tasks of a dead worker to three more. So each task sets a mark on
    the scheduler as it starts, and one that finds its mark set reports the death instead.
    """

    def __init__(self, executor: Any, once: bool = True) -> None:
        self._once = once
        self._client = executor._client
        self._options = {**executor._kwargs, "pure": False}
        self._marks: deque[tuple[str, Future[Any]]] = deque()
        self._size: int | None = None
        self._warn_at = time.monotonic() + _QUIET_SECONDS

    def size(self) -> int | None:
        """How many tasks it can run at once. While none, the last count, if there was one."""
        if self._client.status in ("closing", "closed"):
            raise RuntimeError("the Dask client is closed")
        if threads := self._slots():
            self._size = threads
            self._warn_at = time.monotonic() + _QUIET_SECONDS
        elif time.monotonic() > self._warn_at:
            self._warn_at = math.inf
            kind = "suitable " * bool(self._client.nthreads())
            lack = f"the Dask cluster has no {kind}workers"
            warnings.warn(f"{lack}; the run waits for one", stacklevel=2)
        return self._size

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        while len(self._marks) > _MARKS_KEPT and self._marks[0][1].done():
            self._clear_oldest_mark()
        mark = f"cedagp-{uuid.uuid4().hex}"
        call = (_start_once, mark, fn) if self._once else (fn,)
        task = self._client.submit(*call, *args, **self._options, **kwargs)
        future = asyncio.run_coroutine_threadsafe(self._fetch(task), self._client.loop.asyncio_loop)
        if self._once:
            self._marks.append((mark, future))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Clear our marks. The cluster stays the user's."""
        while self._marks and self._client.status == "running":
            self._clear_oldest_mark()

    def _slots(self) -> int:
        """Its threads, as far as the executor's `resources` and `workers` let a task use them."""
        needs = self._options.get("resources") or {}
        named = self._options.get("workers") or []
        named = [] if self._options.get("allow_other_workers") else named
        named = {named} if isinstance(named, str | int) else set(named)
        if not (needs or named):
            return sum(self._client.nthreads().values())
        slots = 0
        for address, worker in self._client.scheduler_info(n_workers=-1)["workers"].items():
            names = {address, address.split("//")[-1], worker["name"], worker["host"]}
            if not named or named & names:
                has = worker["resources"]
                shares = (has.get(name, 0) / need for name, need in needs.items() if need)
                slots += int(min([worker["nthreads"], *shares]))
        return slots

    async def _fetch(self, task: Any) -> Any:
        """A worker may leave with a result unsent. Dask's executor would then wait for ever."""
        try:
            return await self._client.gather(task, asynchronous=True)
        finally:
            task.release()

    def _clear_oldest_mark(self) -> None:
        from distributed import Event

        Event(self._marks.popleft()[0], self._client).clear()


def dask_executor(workers: Any) -> Any:
    """That of `workers`, if it is Dask's client or its executor; otherwise None."""
    executor = workers.get_executor() if hasattr(workers, "get_executor") else workers
    return executor if hasattr(getattr(executor, "_client", None), "nthreads") else None


def holds_futures(args: tuple[Any, ...]) -> bool:
    from distributed import futures_of

    return bool(futures_of(args))


def _start_once(mark: str, fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    from distributed import Event, get_client

    started = Event(mark, get_client())
    if started.is_set():
        raise WorkerLostError
    started.set()
    try:
        return fn(*args, **kwargs)
    except Exception:
        started.clear()  # no death, and the executor may have been given `retries`
        raise
