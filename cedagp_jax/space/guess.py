"""What a first guess says of each variable's scale, where the bounds say too little."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cedagp_jax.space.box import Box

LARGEST_INTEGER = 1e12  # the unit box resolves a cell at this size to three digits
_REACH = 1e18  # of an open side, in sizes of the guess
_HUGE = 1e3  # a range of so many times the guess says nothing of the scale
_MODEST = 1e4  # a range up to this is believed against a guess of about zero
_HUGE_LOG = np.log(1e40)
_TINY, _ZERO = 1e-3, 1e-100  # guesses that may stand for zero, and that do
_SLIGHT, _LEEWAY = 0.01, 100  # a relative change, and the factor by which it may miss a forecast
_LEAST_INTEGER_SCALE = 3
_NEAR = 3  # scales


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


class _Doubt(NamedTuple):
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
        bend, rounding = abs(np.diff(values, 2)[0]), 8 * np.spacing(abs(values[0]))
        straight = bend <= _SLIGHT * abs(values[1] - values[0]) + rounding
        return self.slight(values, power=2) or (self.slight(values) and straight)


class Scaling:
    """Chooses the scales about `centre` (d,), for the variables whose `bounds` are huge.

    A variable's scale is the size of its guess, unless trials show that size not to matter.
    `value_at` gives a point's value, or NaN if it has none.
    """

    def __init__(self, bounds: Box, integers: np.ndarray, centre: np.ndarray) -> None:
        widths, zero = bounds.upper - bounds.lower, np.abs(centre) < _ZERO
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
        self._centre, self._own, self._huge = centre, own, huge
        self._first = np.where(huge & ~(tiny & modest), own, 0)
        steps = np.where(centre < 0, -own, own)
        inside = (bounds.lower <= centre + 2 * steps) & (centre + 2 * steps <= bounds.upper)
        line = centre + np.arange(3)[:, None] * np.where(inside, steps, -steps)
        # A tiny guess may stand for zero, and any other may be far from where the bounds point.
        rivals = np.where(tiny & ~modest, 1, widths / 10)
        otherwise = np.where(tiny & ~modest, 1.0, 0.0)
        self._doubts = [
            _Doubt(moved, max(own[moved] / rivals[moved]), otherwise, np.where(moved, line, centre))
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
