"""Local worker processes. They import this, so it stays clear of JAX."""

import functools
import os
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from multiprocessing.reduction import ForkingPickler
from typing import Any

import loky

from cedagp_jax.evaluation.objective import TIMED_OUT
from cedagp_jax.evaluation.worker_jax import call_pickled


class LocalProcesses(Executor):
    """A process for each task that is submitted while the others are busy.

    Each is a `new_pool` of one: a pool fails all its tasks when a process dies, and only the
    evaluation that died should be lost.
    """

    def __init__(self, new_pool: Callable[[], Executor]) -> None:
        self._new_pool = new_pool
        self._latest: dict[Executor, Future[Any]] = {}

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        for spoilt in [pool for pool, future in self._latest.items() if _timed_out(future)]:
            del self._latest[spoilt]
            _close(spoilt, busy=True)
        idle = (
            pool
            for pool, future in self._latest.items()
            if future.done() and not _timed_out(future)
        )
        pool = next(idle, None) or self._new_pool()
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
            threading.Thread(target=_close, args=(pool, _is_busy(future)))
            for pool, future in self._latest.items()
        ]
        for closer in closers:
            closer.start()
        for closer in closers:
            closer.join()


class MendedPool(Executor):
    """The user's process `pool`, and once a death has broken it, our own processes of its kind."""

    def __init__(self, pool: Any) -> None:
        self._pool = pool
        start = {"initializer": pool._initializer, "initargs": pool._initargs}
        new_pool: Callable[[], Executor]
        if isinstance(pool, loky.ProcessPoolExecutor):
            start.update(context=pool._context, env=pool._env)
            new_pool = functools.partial(loky.ProcessPoolExecutor, 1, **start)
        else:
            new_pool = functools.partial(ProcessPoolExecutor, 1, pool._mp_context, **start)
        self._stand_ins = LocalProcesses(new_pool)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if isinstance(self._pool, ProcessPoolExecutor):
            # Its processes die of a task that does not load, and the point would get the blame.
            call = bytes(ForkingPickler.dumps((fn, args, kwargs)))
            fn = call_pickled
            args = (call,)
            kwargs = {}
        try:
            return self._pool.submit(fn, *args, **kwargs)
        except BrokenExecutor:
            return self._stand_ins.submit(fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Close our own processes. The pool stays the user's."""
        self._stand_ins.shutdown()


def fresh_process(environment: Mapping[str, str]) -> Executor:
    """A pool of one process, never a fork."""
    return loky.ProcessPoolExecutor(
        1, initializer=_end_with_parent, initargs=(os.getpid(),), env=dict(environment)
    )


def _timed_out(future: Future[Any]) -> bool:
    """Whether its call was left behind in the process, which must then be killed."""
    returned = future.done() and not future.cancelled() and not future.exception()
    return returned and TIMED_OUT in getattr(future.result(), "extra", ())


def _is_busy(future: Future[Any]) -> bool:
    return not future.done() or future.cancelled() or _timed_out(future)


def _close(pool: Any, busy: bool) -> None:
    if isinstance(pool, loky.ProcessPoolExecutor):
        return pool.shutdown(kill_workers=busy)
    if busy:
        for process in list(pool._processes.values()):
            process.kill()
    pool.shutdown()


def _end_with_parent(parent: int) -> None:
    """A parent that is killed cannot close its workers, so they watch for it themselves."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
