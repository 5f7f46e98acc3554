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
    """The client and options of Dask's `executor`, with which a task starts at most once.

    Left alone, Dask hands the tasks of a dead worker to three more. So each task sets a mark on
    the scheduler as it starts, and one that finds its mark set reports the death instead.
    """

    def __init__(self, executor: Any) -> None:
        self._client, self._options = executor._client, {**executor._kwargs, "pure": False}
        self._marks: deque[tuple[str, Future[Any]]] = deque()
        self._size: int | None = None
        self._warn_at = time.monotonic() + _QUIET_SECONDS

    def size(self) -> int | None:
        """Its threads now. While it has none, the last count, if there was one."""
        if self._client.status in ("closing", "closed"):
            raise RuntimeError("the Dask client is closed")
        if threads := sum(self._client.nthreads().values()):
            self._size, self._warn_at = threads, time.monotonic() + _QUIET_SECONDS
        elif time.monotonic() > self._warn_at:
            self._warn_at = math.inf
            warnings.warn("the Dask cluster has no workers; the run waits for one", stacklevel=2)
        return self._size

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        while len(self._marks) > _MARKS_KEPT and self._marks[0][1].done():
            self._clear_oldest_mark()
        mark = f"cedagp-{uuid.uuid4().hex}"
        task = self._client.submit(_start_once, mark, fn, *args, **self._options, **kwargs)
        future = asyncio.run_coroutine_threadsafe(self._fetch(task), self._client.loop.asyncio_loop)
        self._marks.append((mark, future))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Clear our marks. The cluster stays the user's."""
        while self._marks and self._client.status == "running":
            self._clear_oldest_mark()

    async def _fetch(self, task: Any) -> Any:
        """A worker may leave with a result unsent. Dask's executor would then wait for ever."""
        try:
            return await self._client.gather(task, asynchronous=True)
        finally:
            task.release()

    def _clear_oldest_mark(self) -> None:
        from distributed import Event

        Event(self._marks.popleft()[0], self._client).clear()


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
