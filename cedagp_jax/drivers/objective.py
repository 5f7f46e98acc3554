"""One call of the user's function. Worker processes import this, so it stays clear of JAX."""

import dataclasses
import math
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from cedagp_jax.drivers.history import Evaluation, Request


@dataclasses.dataclass(frozen=True)
class Objective:
    """`fun(x, *args)`. With `skip_errors`, an exception is a failed evaluation."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    skip_errors: bool

    def __call__(self, request: Request) -> Evaluation:
        try:
            returned = self.fun(request.x.copy(), *self.args)
        except Exception as error:
            if not self.skip_errors:
                raise
            return request.failed(f"{type(error).__name__}: {error}"[:500])
        return request.answered(as_value(returned, "fun must return one real number, but returned"))


def as_value(value: Any, complaint: str) -> float:
    """`value` as a float if it is one real number, in any wrapping."""
    try:
        array = np.asarray(value)
        number = array.item()
        if not isinstance(number, str | bytes):
            return math.nan if np.ma.is_masked(value) else float(number)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        pass
    shape = f" of shape {value.shape}" if getattr(value, "shape", ()) else ""
    raise ValueError(f"{complaint} {reprlib.repr(value)} ({type(value).__name__}{shape})")
