"""Equalities on the user's functions: how far a point misses them, and their slopes."""

import dataclasses
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from cedagp_jax.space.box import Box

EQUALITY_TOLERANCE = 1e-9  # relative to the size of the terms
_LEAST_TERM = 1e-4  # of a variable's unit, so that an equality can hold at the origin
_DIFFERENCE = 1e-7


@dataclasses.dataclass(frozen=True)
class Curved:
    """Of all the values of the `functions`, each with its count, the `rows` (e,) equal `totals`.

    Points are moved to meet those that are `leading` (e,); the rest follow, and are only checked.
    The functions are called within `box`, and `units` (d,) are the variables' sizes near zero.
    """

    functions: tuple[tuple[Callable[..., Any], int], ...]
    rows: np.ndarray
    totals: np.ndarray
    leading: np.ndarray
    box: Box
    units: np.ndarray

    def misses(self, x: np.ndarray) -> np.ndarray:
        """Each function's value less its total at `x` (d,): (e,)."""
        values = [values_of(function, x, count) for function, count in self.functions]
        return np.concatenate([[], *values])[self.rows] - self.totals

    def slopes(self, x: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """(e, d) at `x`, which has the `misses`; 0 where a difference is not finite."""
        box, slopes = self.box, np.zeros((len(misses), len(x)))
        steps = _DIFFERENCE * np.maximum(np.abs(x), self.units)
        beside = np.clip(np.where(box.upper - x >= x - box.lower, x + steps, x - steps), *box[:2])
        for i in np.flatnonzero(beside != x):
            moved = x.copy()
            moved[i] = beside[i]
            there = self.misses(moved)
            with np.errstate(all="ignore"):
                slopes[:, i] = (there - misses) / (beside[i] - x[i])
        return np.where(np.isfinite(slopes), slopes, 0)

    def terms(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The sizes (e,) that the tolerance is relative to. For a linear function, Σ|aᵢxᵢ|."""
        return np.abs(slopes) @ np.maximum(np.abs(x), _LEAST_TERM * self.units)

    def violation(self, x: np.ndarray) -> float:
        """The most by which `x` (d,) misses one; 0 within the tolerance, and +inf for NaN."""
        if not len(self.rows) or not (misses := self.misses(x)).any():
            return 0.0
        if not np.isfinite(misses).all():
            return np.inf
        sizes = np.abs(misses)
        broken = sizes > EQUALITY_TOLERANCE * np.abs(self.totals)
        if broken.any():
            broken &= sizes > EQUALITY_TOLERANCE * self.terms(x, self.slopes(x, misses))
        return float(np.max(sizes[broken], initial=0))


def values_of(function: Callable[..., Any], x: np.ndarray, count: int | None = None) -> np.ndarray:
    """The `count` numbers that a constraint's `function` gives at `x`."""
    returned = function(x.copy())
    try:
        values = np.ravel(returned)
        if values.dtype.kind in "biuf" and count in (None, len(values)):
            return values.astype(float)
    except ValueError:
        pass
    raise ValueError(
        f"a NonlinearConstraint must return {count or 'real'} numbers, "
        f"but returned {reprlib.repr(returned)} at x = {x.tolist()}"
    )
