"""The record of one evaluation, and of all of them."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np


class Request(NamedTuple):
    """A point `x` in the user's units that waits for a value, and its `number` in the history."""

    number: int
    x: np.ndarray

    def answered(self, y: float, **extra: Any) -> "Evaluation":
        if not math.isfinite(y):
            return self.failed(f"the value was {y}", **extra)
        return Evaluation(self.number, self.x, y, extra=extra)

    def failed(self, failure: str, **extra: Any) -> "Evaluation":
        return Evaluation(self.number, self.x, math.nan, failure, extra=extra)


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """A finite value `y` at `x`, or NaN and the `failure` that explains it.

    A `given` one came with a warm start and cost nothing. `extra` holds any other JSON fields.
    """

    number: int
    x: np.ndarray
    y: float
    failure: str | None = None
    given: bool = False
    extra: Mapping[str, Any] = dataclasses.field(default_factory=dict)


def point_key(x: np.ndarray) -> bytes:
    """A hashable stand-in for `x`. Adding zero makes −0.0 the same point as 0.0."""
    return (x + 0.0).tobytes()


class History:
    """Evaluations in the order they were asked for, whatever the order they finished in."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.best: Evaluation | None = None
        self.paid = self.failures = self.last_number = 0
        self._by_number: dict[int, Evaluation] = {}
        self._values: dict[bytes, float] = {}

    def add(self, new: Evaluation) -> None:
        self._by_number[new.number] = new
        self._values.setdefault(point_key(new.x), new.y)
        self.last_number = max(self.last_number, new.number)
        if not new.given:
            self.paid += 1
            self.failures += new.failure is not None
        best = self.best
        if new.failure is None and (best is None or (new.y, new.number) < (best.y, best.number)):
            self.best = new

    def value_at(self, x: np.ndarray) -> float:
        return self._values[point_key(x)]

    def arrays(self, before: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
        """Points (n, d) and values (n,) of the evaluations numbered below `before`."""
        chosen = [evaluation for evaluation in self if evaluation.number < before]
        xs = np.array([evaluation.x for evaluation in chosen]).reshape(len(chosen), self.dim)
        return xs, np.array([evaluation.y for evaluation in chosen], dtype=float)

    def __contains__(self, x: np.ndarray) -> bool:
        return point_key(x) in self._values

    def __iter__(self) -> Iterator[Evaluation]:
        return (self._by_number[number] for number in sorted(self._by_number))

    def __len__(self) -> int:
        return len(self._by_number)
