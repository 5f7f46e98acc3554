"""The points that a program can be given, when the formats of its fields drop digits.

The search is kept to those, so the history holds what the program saw and nothing is paid twice.
"""

import decimal
import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cedagp_jax.programs.command import HERE, Field, Variables
from cedagp_jax.space.problem import Problem

_EXACT = decimal.Context(prec=500)  # room for the largest float with 99 decimal places
_ALL_DIGITS = 17
_SAMPLES = 24


class _Steps(NamedTuple):
    """The numbers that all the `fields` of a variable write exactly."""

    fields: list[Field]

    @property
    def label(self) -> str:
        return " with ".join(field.label for field in self.fields)

    def round(self, value: float, mode: str = decimal.ROUND_HALF_EVEN) -> float:
        if not (self.fields and math.isfinite(value)):
            return value
        number = decimal.Decimal(repr(float(value)))
        places = [field.places for field in self.fields if field.places is not None]
        places += [field.digits - 1 - number.adjusted() for field in self.fields if field.digits]
        rounded = number.quantize(decimal.Decimal(1).scaleb(-min(places)), mode, _EXACT)
        return float(rounded) + 0.0  # never -0.0


class Rounding:
    """Moves points to where the `fields` write them exactly. False if they always do.

    It refuses formats that do not suit the `problem`, and `notes` are for the user.
    """

    def __init__(self, fields: Iterable[Field], variables: Variables, problem: Problem) -> None:
        self._region = problem.region
        self._lower, self._upper = (ends.copy() for ends in self._region.bounds[:2])
        self._steps: dict[int, _Steps] = {}
        self.notes: list[str] = []
        formats: dict[str, dict[str, Field]] = {name: {} for name in (*variables.names, HERE)}
        for field in fields:
            formats[field.name].setdefault(field.spec, field)
        for i, name in enumerate(variables.names):
            self._admit(i, name, list(formats[name].values()))
        self._refuge = self._find_refuge(problem) if self and self._region.cheap else None

    def __bool__(self) -> bool:
        return bool(self._steps)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Such a point for `x` (d,), within the bounds and the cheap constraints."""
        if self._refuge is None:
            return self._nearest(x)
        return self._refuge if (near := self._feasible(x)) is None else near

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        rounded = x.copy()
        for i, steps in self._steps.items():
            rounded[i] = steps.round(x[i])
        return np.clip(rounded, self._lower, self._upper)

    def _feasible(self, x: np.ndarray) -> np.ndarray | None:
        """Round one variable after another the other way, until the constraints hold."""
        violation = self._region.cheap.violation
        point = self._balanced(self._nearest(x))
        untried = list(self._steps)
        places = np.arange(len(x))
        others = self._other_way(x, point)
        while violation(point):
            if not untried:
                return None
            trials = {i: self._balanced(np.where(places == i, others, point)) for i in untried}
            _, best = min((violation(trial), i) for i, trial in trials.items())
            point = trials[best]
            untried.remove(best)
        return point

    def _other_way(self, x: np.ndarray, rounded: np.ndarray) -> np.ndarray:
        others = rounded.copy()
        for i, steps in self._steps.items():
            mode = decimal.ROUND_FLOOR if rounded[i] > x[i] else decimal.ROUND_CEILING
            others[i] = steps.round(x[i], mode)
        return np.clip(others, self._lower, self._upper)

    def _balanced(self, x: np.ndarray) -> np.ndarray:
        """Others take up what rounding did to the equalities: first those that keep all digits."""
        region = self._region
        cheap = self._region.cheap
        if not len(cheap.totals):
            return x
        solved = region.solved(x + self._spread @ (cheap.totals - cheap.equations @ x))
        return self._nearest(np.where(region.integers, np.round(solved) + 0.0, solved))

    @functools.cached_property
    def _spread(self) -> np.ndarray:
        """The least moves (d, e) of those variables that make up for a miss in each equality."""
        region = self._region
        room = np.where(region.integers, 0, region.box.upper - region.box.lower)
        room[list(self._steps)] = 0
        return room[:, None] * np.linalg.pinv(region.cheap.equations * room)

    def _find_refuge(self, problem: Problem) -> np.ndarray | None:
        """A feasible point, to stand in for the few that have none around them."""
        if (anchor := problem.feasible_point([])) is None:
            return None
        shares = np.random.default_rng(0).random((_SAMPLES, len(self._region.searched)))
        points = (problem.repair.feasible(unit, anchor) for unit in self._region.typical(shares))
        found = [near for x in points if (near := self._feasible(x)) is not None]
        if len(found) < _SAMPLES / 2:
            tied = np.flatnonzero(self._region.cheap.equations.any(axis=0))
            culprits = [i for i in self._steps if i in tied] or self._steps
            labels = "; ".join(self._steps[i].label for i in culprits)
            raise ValueError(
                f"the constraints seldom hold once points are rounded by {labels}: "
                "leave the format out for a variable of each equality, or give more digits"
            )
        return found[0]

    def _admit(self, i: int, name: str, fields: list[Field]) -> None:
        whole = self._region.integers[i]
        steps = _Steps([] if whole else list(filter(_rounds, fields)))
        if steps.fields:
            self._narrow(i, name, steps)
        # Most formats that are too narrow show it here, before anything is paid for.
        low = float(self._lower[i])
        high = float(self._upper[i])
        for value in filter(math.isfinite, (low, high, low + (high - low) / math.pi)):
            for field in fields:
                field.text(round(value) if whole else steps.round(value))

    def _narrow(self, i: int, name: str, steps: _Steps) -> None:
        low = float(self._lower[i])
        high = float(self._upper[i])
        log = self._region.bounds.log[i]
        least = steps.round(max(low, math.ulp(0)) if log else low, decimal.ROUND_CEILING)
        most = steps.round(high, decimal.ROUND_FLOOR)
        if least > most or (least == most and low < high):
            raise ValueError(
                f"{steps.label} is too coarse for the bounds of {name}, {low!r} to {high!r}: "
                "give it more digits, or leave the format out"
            )
        self._steps[i] = steps
        self._lower[i] = least
        self._upper[i] = most
        if least - low > math.ulp(0) or most < high:
            self.notes.append(f"{steps.label} keeps {name} between {least!r} and {most!r}")


def _rounds(field: Field) -> bool:
    return field.places is not None or (field.digits or _ALL_DIGITS) < _ALL_DIGITS
