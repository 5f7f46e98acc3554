"""Calling JAX from Python: on which device and threads, and how to compile less often."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import ThreadpoolController

from cedagp_jax.jax_internals import compiler_options

_ROWS = 64
_AS_IT_IS = contextlib.nullcontext()
_lock = threading.Lock()
_holders = 0
_limit: Any = None


@contextlib.contextmanager
def double_on_cpu() -> Iterator[None]:
    """64 bits on the CPU, and JAX's defaults, whatever the caller has set for code of their own.

    The first array on a GPU would make JAX reserve most of its memory.
    """
    with (
        jax.enable_x64(True),
        jax.set_mesh(None) if jax.sharding.get_abstract_mesh().axis_names else _AS_IT_IS,
        jax.default_device(_cpu()),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_infs(False),
        jax.debug_nans(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
    ):
        yield


def jit_quickly(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with `compiler_options`, which are looked up at the first call, not on import."""
    jitted = functools.cache(lambda: jax.jit(function, compiler_options=compiler_options()))
    return functools.wraps(function)(lambda *arguments: jitted()(*arguments))


def padded(rows: np.ndarray) -> np.ndarray:
    """`rows` (n, ...) followed by zeros, up to a size that other calls are likely to share."""
    return np.pad(rows, [(0, -len(rows) % _ROWS)] + [(0, 0)] * (rows.ndim - 1))


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None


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
