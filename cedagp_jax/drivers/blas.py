"""One BLAS thread for our small matrices, and the user's own number for everything else."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_limit: Any = None


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Blocks may nest, and overlap in any number of threads.

    The limit holds for the whole process, so the first block in sets it and the last out lifts it.
    """
    global _holders, _limit
    with _lock:
        if not _holders:
            _limit = _libraries().limit(limits=1)
            _hand_over()
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.restore_original_limits()
                _hand_over()


def _hand_over() -> None:
    """threadpoolctl ignores other threads until the one that set a limit leaves a `with`."""
    with _libraries().limit(limits=None):
        pass


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
