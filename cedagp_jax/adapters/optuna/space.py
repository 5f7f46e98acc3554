"""A study's parameters as the search's variables."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution

from cedagp_jax.algorithms.plus.method import LARGEST_DIM
from cedagp_jax.space.guess import LARGEST_INTEGER

MOST_CHOICES = 20


@dataclasses.dataclass(frozen=True)
class StudySpace:
    """Parameters as d variables: the number itself, a count of steps, or a flag for each choice.

    Two choices need only one flag.
    """

    distributions: Mapping[str, BaseDistribution]

    @functools.cached_property
    def columns(self) -> dict[str, range]:
        ends = itertools.accumulate(map(width, self.distributions.values()), initial=0)
        ranges = itertools.starmap(range, itertools.pairwise(ends))
        return dict(zip(self.distributions, ranges, strict=True))

    def arguments(self) -> dict[str, Any]:
        """What `make_problem` must know of the variables."""
        rows = [_variable(each) for each in self.distributions.values() for _ in range(width(each))]
        low, high, log, whole = zip(*rows, strict=True)
        return {
            "bounds": list(zip(low, high, strict=True)),
            "log_scale": log,
            "integrality": whole,
            "categories": tuple(flags for flags in self.columns.values() if len(flags) > 1),
        }

    def params(self, x: np.ndarray) -> dict[str, Any]:
        """The parameters at the point `x` (d,)."""
        columns = self.columns.items()
        return {name: _decode(self.distributions[name], x[where]) for name, where in columns}

    def used(self, names: Iterable[str]) -> tuple[int, ...]:
        """The variables of the parameters with these `names`."""
        return tuple(sorted(i for name in names for i in self.columns.get(name, ())))

    def point(self, params: Mapping[str, Any], rest: np.ndarray) -> np.ndarray | None:
        """The point (d,) with `params`, and otherwise as `rest` (d,). It may be out of bounds.

        None if a value has no place, such as one between two steps.
        """
        x = rest.copy()
        for name, where in self.columns.items():
            if name in params:
                x[where] = _encode(self.distributions[name], params[name])
        return x if np.isfinite(x).all() else None


def obstacle(distribution: BaseDistribution, room: int) -> str | None:
    """Why a parameter cannot be searched, if there is `room` for so many more variables."""
    if (
        isinstance(distribution, CategoricalDistribution)
        and len(distribution.choices) > MOST_CHOICES
    ):
        return f"it has more than {MOST_CHOICES} choices"
    low, high, _, whole = _variable(distribution)
    if not math.isfinite(high - low) or (whole and max(-low, high) > LARGEST_INTEGER):
        return "its range is too wide"
    if width(distribution) > room:
        return f"the search takes at most {LARGEST_DIM} variables, counting each choice as one"
    return None


def width(distribution: BaseDistribution) -> int:
    if isinstance(distribution, CategoricalDistribution) and len(distribution.choices) > 2:
        return len(distribution.choices)
    return 1


def _variable(distribution: Any) -> tuple[float, float, bool, bool]:
    """Its bounds, whether it is on a log scale, and whether it is whole."""
    if isinstance(distribution, CategoricalDistribution):
        return 0, 1, False, True
    low = distribution.low
    high = distribution.high
    if _counts_steps(distribution):
        return 0, float(np.round((high - low) / distribution.step)), False, True
    return low, high, distribution.log, isinstance(distribution, IntDistribution)


def _counts_steps(distribution: Any) -> bool:
    return distribution.step != (1 if isinstance(distribution, IntDistribution) else None)


def _encode(distribution: Any, value: Any) -> Any:
    """The variables' values, or NaN."""
    try:
        number = distribution.to_internal_repr(value)
    except ValueError:
        return math.nan
    if isinstance(distribution, CategoricalDistribution):
        return np.arange(width(distribution)) == number if width(distribution) > 1 else number
    if _counts_steps(distribution):
        number = (number - distribution.low) / distribution.step
    if not _variable(distribution)[3]:
        return number
    whole = np.round(number)
    return whole if math.isclose(number, whole, rel_tol=1e-13, abs_tol=1e-4) else math.nan


def _decode(distribution: Any, x: np.ndarray) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[int(np.argmax(x) if len(x) > 1 else x[0])]
    number = int(x[0]) if _variable(distribution)[3] else float(x[0])
    if _counts_steps(distribution):
        return min(distribution.low + number * distribution.step, distribution.high)
    return number
