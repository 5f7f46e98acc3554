"""One call of the user's function. Worker processes import this, so it stays clear of JAX."""

import dataclasses
import math
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from cedagp_jax.evaluation.worker_jax import ForkedJaxError
from cedagp_jax.records.history import Evaluation, Request


@dataclasses.dataclass(frozen=True)
class Objective:
    """`fun(x, *args)`. With `skip_errors`, an exception is a failed evaluation.

    It returns the values of so many expensive `constraints` after its own.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    skip_errors: bool
    constraints: int = 0

    def __call__(self, request: Request) -> Evaluation:
        try:
            returned = self.fun(request.x.copy(), *self.args)
        except Exception as error:
            if not self.skip_errors or isinstance(error, ForkedJaxError):
                raise
            return request.failed(f"{type(error).__name__}: {error}"[:500])
        complaint = "fun must return {}, but returned"
        return request.answered(*as_outputs(returned, self.constraints, complaint))


def as_outputs(returned: Any, constraints: int, complaint: str) -> list[float]:
    """A value, then those of the `constraints`, from `[f, g1, g2]` or `(f, [g1, g2])`.

    `complaint` has a place for what was wanted. A lone NaN will do for a failure.
    """
    if not constraints:
        return [as_value(returned, complaint.format("one real number"))]
    complaint = complaint.format(f"a value and {constraints} of the expensive constraints")
    parts = _listed(returned)
    if len(parts) == 2:
        parts = [parts[0], *_listed(parts[1])]
    outputs = [as_value(part, complaint) for part in parts]
    if len(outputs) == 1 + constraints or (outputs and not math.isfinite(outputs[0])):
        return outputs
    raise ValueError(f"{complaint} {reprlib.repr(returned)}")


def _listed(value: Any) -> list[Any]:
    # A set or a mapping would hand over its items in an order that means nothing.
    ordered = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return list(value) if ordered else [value]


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
