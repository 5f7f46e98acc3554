"""Exceptions that pickle cannot bring back from a worker, as when `__init__` takes two arguments.

A pool that fails to load one breaks, and takes its other evaluations with it.
"""

import contextlib
import pickle
from typing import Any, Self

import cloudpickle


class PickledError(Exception):
    """Stands in for an exception. Its `args` are that one's text, and its class and fields."""

    @classmethod
    def of(cls, error: Exception) -> Self:
        parts = b""
        with contextlib.suppress(Exception):
            parts = cloudpickle.dumps((type(error), error.args, vars(error)))
        return cls(f"{type(error).__name__}: {error}", parts)

    def original(self) -> Exception:
        """The exception, made without its `__init__`; or failing that, one with its text."""
        text, parts = self.args
        error: Any = RuntimeError(text)
        with contextlib.suppress(Exception):
            kind, args, fields = pickle.loads(parts)
            copy = kind.__new__(kind)
            copy.args, copy.__dict__ = args, fields
            if f"{kind.__name__}: {copy}" == text:
                error = copy
        error.__cause__ = self.__cause__  # the pool's record of the worker's traceback
        return error

    def __str__(self) -> str:
        return str(self.args[0])


def survives_pickling(error: Exception) -> bool:
    with contextlib.suppress(Exception):
        return str(pickle.loads(pickle.dumps(error))) == str(error)
    return False
