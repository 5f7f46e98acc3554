"""Bounds that are huge or open: scales from a first guess, and the unit box stretched about it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cedagp_jax.space.box import Box

LARGEST_INTEGER = 1e12  # the unit box resolves a cell at this size to three digits
_REACH = 1e18  # of an open side, in sizes of the guess
_HUGE = 1e3  # a range of so many times the guess says nothing of the scale
_MODEST = 1e4  # a range up to this is believed against a guess of about zero
_HUGE_LOG = np.log(1e40)
_TINY = 1e-3  # a guess that may stand for zero
_ZERO = 1e-100  # and one that does
_SLIGHT = 0.01  # a relative change
_LEEWAY = 100  # the factor by which that may miss a forecast
_LEAST_INTEGER_SCALE = 3
_NEAR = 3  # scales
_FARTHEST = 1e300  # scales; more would overflow


class Guess(NamedTuple):
    """A `centre` (d,), and the `scales` (d,) on which to search about it.

    A scale of 0 leaves its variable to the bounds. On a log scale it is that of the logarithm.
    """

    centre: np.ndarray
    scales: np.ndarray

    def closed(self, bounds: Box, integers: np.ndarray) -> Box:
        """`bounds`, with a far limit on each open side."""
        with np.errstate(over="ignore"):
            reach = _REACH * np.maximum(np.abs(self.centre), 1)
            low = np.where(bounds.log, self.centre / _REACH, self.centre - reach)
            high = np.where(bounds.log, self.centre * _REACH, self.centre + reach)
        largest = np.where(integers, LARGEST_INTEGER, np.finfo(float).max / 4)
        least = np.where(bounds.log, np.where(integers, 1, np.finfo(float).tiny), -largest)
        below, above = bounds.open_sides()
        return bounds._replace(
            lower=np.where(below, np.minimum(np.maximum(low, least), self.centre), bounds.lower),
            upper=np.where(above, np.maximum(np.minimum(high, largest), self.centre), bounds.upper),
        )

    def near(self, box: Box) -> Box:
        """The part of `box` within a few scales, where sizes and slopes are typical."""
        steps = _NEAR * np.array([-self.scales, self.scales])
        factors = np.exp(np.where(box.log, steps, 0))
        ends = np.clip(np.where(box.log, self.centre * factors, self.centre + steps), *box[:2])
        lower, upper = np.where(self.scales > 0, ends, box[:2])
        return box._replace(lower=lower, upper=upper)


class _ScaleTest(NamedTuple):
    """Variables `moved` (d,) whose guess may be an accident, a `share` of their real scale.

    They are then given the scales `otherwise` (d,). `line` (3, d) steps from the centre along them.
    """

    moved: np.ndarray
    share: float
    otherwise: np.ndarray
    line: np.ndarray

    def slight(self, values: np.ndarray, power: int = 1) -> bool:
        """Whether the first step changes the value as little as a far larger scale predicts."""
        most = min(_LEEWAY * self.share**power, _SLIGHT**power) * abs(values[0])
        return bool(abs(values[1] - values[0]) <= most)

    def holds(self, values: np.ndarray) -> bool:
        """A large offset makes any change slight, but only a step too small finds no bend."""
        bend = abs(np.diff(values, 2)[0])
        rounding = 8 * np.spacing(abs(values[0]))
        straight = bend <= _SLIGHT * abs(values[1] - values[0]) + rounding
        return self.slight(values, power=2) or (self.slight(values) and straight)


class ScaleFinder:
    """Chooses the scales about `centre` (d,), for the variables whose `bounds` are huge.

    A variable's scale is the size of its guess, unless trials show that size not to matter.
    `value_at` gives a point's value, or NaN if it has none.
    """

    def __init__(self, bounds: Box, integers: np.ndarray, centre: np.ndarray) -> None:
        widths = bounds.upper - bounds.lower
        zero = np.abs(centre) < _ZERO
        own = np.where(zero | bounds.log, 1, np.abs(centre))
        own = np.where(integers & ~bounds.log, np.maximum(own, _LEAST_INTEGER_SCALE), own)
        modest = ~bounds.log & (widths <= _MODEST)
        with np.errstate(divide="ignore", invalid="ignore"):
            huge_log = np.log(bounds.upper) - np.log(bounds.lower) > _HUGE_LOG
        huge = np.where(bounds.log, huge_log, (widths / _HUGE >= own) & ~(zero & modest))
        # In an everyday box, one guess in a few hundred lands near zero by chance.
        huge &= ~modest | (own >= 1) | (own <= widths / _MODEST)
        tiny = huge & np.where(modest, own < 1, own <= _TINY)
        bounded = huge & ~tiny & ~bounds.log & np.isfinite(widths)
        self._centre = centre
        self._own = own
        self._huge = huge
        self._first = np.where(huge & ~(tiny & modest), own, 0)
        steps = np.where(centre < 0, -own, own)
        inside = (bounds.lower <= centre + 2 * steps) & (centre + 2 * steps <= bounds.upper)
        line = centre + np.arange(3)[:, None] * np.where(inside, steps, -steps)
        # A tiny guess may stand for zero, and any other may be far from where the bounds point.
        rivals = np.where(tiny & ~modest, 1, widths / 10)
        otherwise = np.where(tiny & ~modest, 1.0, 0.0)
        self._doubts = [
            _ScaleTest(
                moved, max(own[moved] / rivals[moved]), otherwise, np.where(moved, line, centre)
            )
            for moved in (tiny, bounded)
            if moved.any()
        ]

    def first(self) -> Guess | None:
        """The scales before any value is known; None if the bounds give them all."""
        return Guess(self._centre, self._first.copy()) if self._huge.any() else None

    def trials(self, value_at: Callable[[np.ndarray], float]) -> list[np.ndarray]:
        """The points (d,) whose values are wanted, given those so far: at most four."""
        wanted: list[np.ndarray] = []
        for doubt in self._doubts:
            values = np.array([value_at(x) for x in doubt.line])
            if np.isfinite(values[0]):
                unsure = doubt.slight(values) and not doubt.slight(values, power=2)
                wanted.extend(doubt.line[1 : 2 + unsure])
        return wanted

    def judged(self, value_at: Callable[[np.ndarray], float]) -> Guess | None:
        """The scales, once the `trials` are made."""
        scales = self._first.copy()
        for doubt in self._doubts:
            values = np.array([value_at(x) for x in doubt.line])
            if np.isfinite(values[:2]).all():
                chosen = doubt.otherwise if doubt.holds(values) else self._own
                scales[doubt.moved] = chosen[doubt.moved]
        return Guess(self._centre, scales) if self._huge.any() else None


class UnitMap:
    """Maps as `box` does, except for the variables that `guess` has a scale for.

    For those the unit interval is even in asinh(asinh(distance / scale)): a tenth of it is about
    one scale near the centre, and many powers of ten at its ends.
    """

    def __init__(self, box: Box, guess: Guess | None) -> None:
        self._box = box
        self._even = box
        self.stretched = np.zeros_like(box.log) if guess is None else guess.scales > 0
        if guess is not None and self.stretched.any():
            self._log = box.log[self.stretched]
            self._scales = guess.scales[self.stretched]
            self._centre = self._logged(guess.centre[self.stretched])
            ends = self._squeezed(box.lower), self._squeezed(box.upper)
            self._even = Box(*ends, box.log & ~self.stretched, box.free)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map (..., k) to (..., d), never outside the bounds."""
        box = self._box
        even = self._even
        squeezed = even.from_unit(unit)
        if even is box:
            return squeezed
        x = squeezed.copy()
        far = self._centre + self._scales * np.sinh(np.sinh(squeezed[..., self.stretched]))
        x[..., self.stretched] = np.where(self._log, np.exp(np.where(self._log, far, 0)), far)
        x = np.where(squeezed <= even.lower, box.lower, x)
        return np.clip(np.where(squeezed >= even.upper, box.upper, x), box.lower, box.upper)

    def position(self, x: np.ndarray) -> np.ndarray:
        """Map (..., d) to (..., k), as `Box.position` does."""
        return self._even.position(x if self._even is self._box else self._squeezed(x))

    def stretch(self, i: int) -> tuple[float, ...]:
        """Variable `i`'s centre and scale, and the start and width of its squeezed range."""
        j = self.stretched[:i].sum()
        start = self._even.lower[i]
        end = self._even.upper[i]
        return tuple(map(float, (self._centre[j], self._scales[j], start, end - start)))

    def warp(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fields (d,) of the `Warp` that a fit's descent undoes."""
        even = self._even
        log = self._box.log
        start, width = (
            np.where(self.stretched, a, 0) for a in (even.lower, even.upper - even.lower)
        )
        rate = np.log(np.where(even.log, even.upper, 1)) - np.log(np.where(even.log, even.lower, 1))
        if self.stretched.any():
            rate[self.stretched] = self._scales
        return start, width, rate * log

    def _squeezed(self, x: np.ndarray) -> np.ndarray:
        x = x.copy()
        with np.errstate(all="ignore"):
            distances = (self._logged(x[..., self.stretched]) - self._centre) / self._scales
        x[..., self.stretched] = np.arcsinh(np.arcsinh(np.clip(distances, -_FARTHEST, _FARTHEST)))
        return x

    def _logged(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._log, np.log(np.where(self._log, x, 1)), x)
