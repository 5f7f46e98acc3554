"""Local worker processes. They import this, so it stays clear of JAX."""

import os
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

import loky


class LocalProcesses(Executor):
    """A fresh process, never a fork, for each task that is submitted while the others are busy.

    Each is a loky pool of one: a pool fails all its tasks when a process dies, and only the
    evaluation that died should be lost.
    """

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = dict(environment)
        self._latest: dict[loky.ProcessPoolExecutor, Future[Any]] = {}

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        idle = (pool for pool, future in self._latest.items() if future.done())
        pool = next(idle, None) or loky.ProcessPoolExecutor(
            1, initializer=_end_with_parent, initargs=(os.getpid(),), env=self._environment
        )
        try:
            self._latest[pool] = pool.submit(fn, *args, **kwargs)
        except BrokenExecutor:
            del self._latest[pool]
            pool.shutdown()
            return self.submit(fn, *args, **kwargs)
        return self._latest[pool]

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Close the idle processes and kill the busy ones."""
        closers = [
            threading.Thread(target=pool.shutdown, kwargs={"kill_workers": not future.done()})
            for pool, future in self._latest.items()
        ]
        for closer in closers:
            closer.start()
        for closer in closers:
            closer.join()


def _end_with_parent(parent: int) -> None:
    """A parent that is killed cannot close its workers, so they watch for it themselves."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
