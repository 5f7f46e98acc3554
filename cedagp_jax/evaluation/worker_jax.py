"""JAX as an objective finds it on a worker. Workers import this, so it never loads JAX itself."""

import contextlib
import dataclasses
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

from cedagp_jax import jax_internals

_X64 = "JAX_ENABLE_X64"
_forked_from_jax = False


class ForkedJaxError(RuntimeError):
    """The objective used JAX where that would hang. No point is to blame."""


@dataclasses.dataclass(frozen=True)
class Precision:
    """The caller's `x64` setting, and whether it `overrides` a process that has 64 bits on."""

    x64: bool
    overrides: bool

    def applied(self) -> contextlib.ExitStack:
        """Give this thread the setting, until the result is closed."""
        stack = contextlib.ExitStack()
        inherited = os.environ.get(_X64, "").lower() in ("1", "true", "t", "yes", "y", "on")
        if "jax" not in sys.modules:
            if inherited != self.x64:  # JAX reads this, should the objective import it
                os.environ[_X64] = str(int(self.x64))
        # Otherwise 32 bits are only JAX's default, and an objective may turn on 64 for itself.
        elif self.x64 or self.overrides or inherited:
            import jax

            stack.enter_context(_x64(jax, self.x64))
        return stack


@dataclasses.dataclass(frozen=True)
class OnWorker:
    """`fun` with the caller's `precision`, and an error in place of a hang after a fork."""

    precision: Precision
    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any, *scattered: Any) -> Any:
        with self.precision.applied(), _jax_refused_after_fork():
            return self.fun(x, *self.args, *scattered)

    def __reduce__(self) -> tuple[Any, ...]:
        # Arguments load in order, so the arrays that `fun` holds load with the precision applied.
        return _loaded, (_Applying(self.precision), self.precision, self.fun, self.args)


def call_pickled(call: bytes) -> Any:
    """Load `(function, args, kwargs)` and call it. Loading a JAX array hangs after a fork too."""
    with _jax_refused_after_fork():
        function, args, kwargs = pickle.loads(call)
    return function(*args, **kwargs)


@dataclasses.dataclass(frozen=True)
class _Applying:
    precision: Precision

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepared, (self.precision,)


def _prepared(precision: Precision) -> contextlib.ExitStack:
    # Otherwise the first worker to use a GPU takes three quarters of it, and the next one fails.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return precision.applied()


def _loaded(applied: contextlib.ExitStack, *fields: Any) -> OnWorker:
    applied.close()
    return OnWorker(*fields)


@contextlib.contextmanager
def _x64(jax: Any, on: bool) -> Iterator[None]:
    """A generator, which also ends when a failed unpickling drops it."""
    with jax.enable_x64(on):
        yield


@contextlib.contextmanager
def _jax_refused_after_fork() -> Iterator[None]:
    """A fork copies JAX without its threads, and JAX would wait for them for ever."""
    if not _forked_from_jax:
        yield
        return
    jax = sys.modules["jax"]
    try:
        with (
            jax.no_tracing(True),
            jax.no_execution(True),
            jax.transfer_guard_host_to_device("disallow_explicit"),
        ):
            yield
    except Exception as error:
        if not jax_internals.is_guards_error(error):
            raise
        raise ForkedJaxError(
            "fun uses JAX, which hangs in a process that was forked after JAX had started. Give "
            "the pool mp_context=multiprocessing.get_context('spawn'), or pass a number as workers"
        ) from None


def _note_fork() -> None:
    global _forked_from_jax
    _forked_from_jax = jax_internals.has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
