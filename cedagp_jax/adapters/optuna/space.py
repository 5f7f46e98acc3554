"""A study's parameters as a named space."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution

from cedagp_jax.algorithms.plus.method import LARGEST_DIM
from cedagp_jax.space.guess import LARGEST_INTEGER
from cedagp_jax.space.space import CheckedBounds, read_bounds
from cedagp_jax.space.variables import Choice, Integer, Real

MOST_CHOICES = 20


@dataclasses.dataclass(frozen=True)
class StudySpace:
    """The d parameters with these `distributions`, each of which has one code."""

    distributions: Mapping[str, BaseDistribution]

    @functools.cached_property
    def bounds(self) -> CheckedBounds:
        leaves = {name: _leaf(each) for name, each in self.distributions.items()}
        return read_bounds(leaves, None, None, may_be_open=False)

    def params(self, x: np.ndarray) -> dict[str, Any]:
        """The parameters at the codes `x` (d,)."""
        point = self.bounds.space.decode(x)
        return {name: self.distributions[name].to_external_repr(point[name]) for name in point}

    def used(self, names: Iterable[str]) -> tuple[int, ...]:
        """The places of the parameters with these `names`."""
        wanted = set(names)
        return tuple(i for i, name in enumerate(self.distributions) if name in wanted)

    def point(self, params: Mapping[str, Any], rest: np.ndarray) -> np.ndarray | None:
        """The codes (d,) of `params`, and otherwise `rest` (d,). They may be out of bounds.

        None if a value has no place, such as one between two steps.
        """
        x = rest.copy()
        for i in self.used(params):
            variable = self.bounds.space.variables[i]
            try:
                number = self.distributions[variable.name].to_internal_repr(params[variable.name])
                x[i] = variable.codes("a trial", number)
            except ValueError:
                return None
        return x if np.isfinite(x).all() and not (x[self.bounds.integers] % 1).any() else None


def obstacle(distribution: Any, room: int) -> str | None:
    """Why a parameter cannot be searched, if there is `room` for so many more variables."""
    if isinstance(distribution, CategoricalDistribution):
        if len(distribution.choices) > MOST_CHOICES:
            return f"it has more than {MOST_CHOICES} choices"
    elif _too_wide(distribution):
        return "its range is too wide"
    if width(distribution) > room:
        return f"the search takes at most {LARGEST_DIM} variables, counting each choice as one"
    return None


def width(distribution: BaseDistribution) -> int:
    if isinstance(distribution, CategoricalDistribution) and len(distribution.choices) > 2:
        return len(distribution.choices)
    return 1


def _too_wide(distribution: Any) -> bool:
    span = distribution.high - distribution.low
    if isinstance(distribution, IntDistribution) and distribution.step == 1:
        return max(-distribution.low, distribution.high) > LARGEST_INTEGER
    return not math.isfinite(span) or span / (distribution.step or math.inf) > LARGEST_INTEGER


def _leaf(distribution: Any) -> Real | Integer | Choice:
    """In Optuna's internal terms, where a choice is its place."""
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    kind = Integer if isinstance(distribution, IntDistribution) else Real
    return kind(distribution.low, distribution.high, log=distribution.log, step=distribution.step)
