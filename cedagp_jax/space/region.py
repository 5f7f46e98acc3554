"""The feasible region, and its unit box when variables are integers or follow from equalities."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from cedagp_jax.algorithms.plus.grid import Axis, Grid
from cedagp_jax.space.box import Box
from cedagp_jax.space.constraints import INEQUALITY_TOLERANCE, CheapConstraints, Limits
from cedagp_jax.space.guess import LARGEST_INTEGER, Guess, UnitMap
from cedagp_jax.space.one_hot import OneHot

_RELUCTANCE = 1e-6  # to solve for an integer variable, which may not come out whole


def whole_bounds(box: Box, integers: np.ndarray, names: Sequence[str]) -> Box:
    """`box`, with the bounds of the `integers` (d,) moved inward to whole numbers."""
    lower = np.where(integers, np.ceil(box.lower) + 0.0, box.lower)
    lower = np.where(integers & box.log, np.maximum(lower, 1), lower)
    upper = np.where(integers, np.floor(box.upper) + 0.0, box.upper)
    for i in np.flatnonzero(integers).tolist():
        bounds = f"bounds of the integer {names[i]}, ({box.lower[i]}, {box.upper[i]}),"
        if lower[i] > upper[i]:
            raise ValueError(f"{bounds} hold no whole number")
        if any(LARGEST_INTEGER < abs(end) < np.inf for end in (lower[i], upper[i])):
            raise ValueError(f"{bounds} pass ±{LARGEST_INTEGER:g}")
    return Box(lower, upper, box.log, np.flatnonzero(lower < upper))


def search_boxes(bounds: Box, integers: np.ndarray, guess: Guess | None) -> tuple[Box, Box]:
    """The finite box to search within `bounds`, and the part of it that is near the `guess`."""
    if guess is None:
        return bounds, bounds
    box = guess.closed(bounds, integers)
    return box, guess.near(box)


class Region:
    """The points within `bounds` that are whole in the `integers` (d,) and satisfy `cheap`.

    `box` has far limits where `bounds` are open. Each independent linear equality is solved for
    one variable, a pivot, whose bounds become two more inequalities. The other free variables are
    `searched` (k,). An integer may be the place among so many `choices` (d,), which is 0 for a
    number. A method sees those through `one_hot`.
    """

    def __init__(
        self,
        bounds: Box,
        integers: np.ndarray,
        cheap: CheapConstraints,
        guess: Guess | None = None,
        choices: np.ndarray | None = None,
    ) -> None:
        box, self._near = search_boxes(bounds, integers, guess)
        self.bounds = bounds
        self.box = box
        self.integers = integers
        self.cheap = cheap
        self.guess = guess
        self.choices = np.zeros(len(integers), int) if choices is None else choices
        self._pivots = _pivots(self._near, integers, cheap.equations)
        self._row_sizes = np.abs(cheap.equations).max(axis=1, keepdims=True) + np.finfo(float).tiny
        self._solver = np.linalg.pinv((cheap.equations / self._row_sizes)[:, self._pivots])
        self._pivot_bounds = Limits(bounds.lower, bounds.upper).take(self._pivots)
        self.searched = np.setdiff1d(box.free, self._pivots)
        # Half a cell beyond each bound gives every whole number an equal share.
        beyond = 0.5 * (integers & (box.lower < box.upper))
        outer = Box(box.lower - beyond, box.upper + beyond, box.log, self.searched)
        self.unit_map = UnitMap(outer, guess)
        axes = {
            i: Axis(k, float(box.lower[i]), float(box.upper[i]), bool(box.log[i]))
            for k, i in enumerate(self.searched.tolist())
            if integers[i]
        }
        self.grid = Grid(len(self.searched), tuple(axes.values()))
        counts = self.choices[self.searched].tolist()
        self.one_hot = OneHot(tuple(n if n > 2 else 1 for n in counts))  # two need only one flag
        stretched = [i for i in axes if self.unit_map.stretched[i]]
        if stretches := tuple(
            StretchedAxis._make(axes[i] + self.unit_map.stretch(i)) for i in stretched
        ):
            self.grid = StretchedGrid(self.grid.dim, self.grid.axes, stretches)

    @property
    def method_grid(self) -> Grid:
        """`grid` as a method sees it, through `one_hot`. Without integers it is the empty one."""
        return self.one_hot.grid(self.grid) if self.grid.axes else Grid()

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        """Map (..., d) to (..., k)."""
        return np.clip(self.unit_map.position(x), 0.0, 1.0)

    def typical(self, shares: np.ndarray) -> np.ndarray:
        """`shares` (..., k) of the unit box, drawn in to the guess along the stretched axes."""
        low = self.to_unit(self._near.lower)
        high = self.to_unit(self._near.upper)
        return np.where(self.unit_map.stretched[self.searched], low + shares * (high - low), shares)

    def point(self, unit: np.ndarray) -> np.ndarray:
        """The point (d,) at `unit` (k,): in the box and whole, but perhaps infeasible."""
        return self.completed(self._rounded(self.unit_map.from_unit(unit)))

    def relaxed_point(self, unit: np.ndarray) -> np.ndarray:
        """`point` without rounding."""
        return np.clip(self.solved(self.unit_map.from_unit(unit)), self.box.lower, self.box.upper)

    def tangents(self, x: np.ndarray) -> np.ndarray:
        """How `x` (d,), pivots included, moves per typical range of each axis: (d, k)."""
        low, high, log = self._near[:3]
        ranges = np.where(
            log, x * np.log(np.where(log, high, 1) / np.where(log, low, 1)), high - low
        )
        moves = np.diag(ranges)[:, self.searched]
        moves[self._pivots] = -self._solver @ (self.cheap.equations / self._row_sizes) @ moves
        return moves

    def completed(self, x: np.ndarray) -> np.ndarray:
        """`x` (d,) with its pivots solved for, as far as their bounds and integrality allow."""
        return self._rounded(self.solved(x))

    def admits(self, x: np.ndarray) -> bool:
        return bool(self.bounds.holds(x)) and self.cheap.violation(x) == 0

    def excess(self, x: np.ndarray) -> np.ndarray:
        """The inequalities at `x` (d,), the pivots' bounds included; at most 0 where they hold."""
        x = self.solved(x)
        slack = INEQUALITY_TOLERANCE * (self._near.upper - self._near.lower)[self._pivots]
        inside = np.clip(x, self.box.lower, self.box.upper)
        bounds = self._pivot_bounds.excess(x[self._pivots], slack)
        return np.concatenate([self.cheap.excess(inside), bounds])

    def relaxed_excess(self, unit: np.ndarray) -> np.ndarray:
        """`excess` at `unit` (k,) without rounding, which makes it smooth."""
        return self.excess(self.unit_map.from_unit(unit))

    def solved(self, x: np.ndarray) -> np.ndarray:
        """`x` (d,) with its pivots solved for, wherever that puts them."""
        x = x.copy()
        x[self._pivots] = 0
        misses = self.cheap.totals - self.cheap.equations @ x
        x[self._pivots] = self._solver @ (misses / self._row_sizes[:, 0])
        return x

    def _rounded(self, x: np.ndarray) -> np.ndarray:
        whole = np.where(self.integers, np.round(x) + 0.0, x)  # adding zero turns −0.0 into 0.0
        return np.clip(whole, self.box.lower, self.box.upper)


def _pivots(box: Box, integers: np.ndarray, equations: np.ndarray) -> np.ndarray:
    """The variables to solve for: those that move the `equations` (e, d) most, reals first."""
    effects = (equations * (box.upper - box.lower))[:, box.free]
    effects = effects[effects.any(axis=1)]
    if not effects.size:
        return np.array([], dtype=int)
    effects /= np.abs(effects).max(axis=1, keepdims=True)
    # Among integers, the one with the smallest coefficient is the likeliest to come out whole.
    sizes = np.abs(equations[:, box.free]).max(axis=0)
    lengths = np.linalg.norm(effects, axis=0)
    used = sizes > 0
    reluctant = _RELUCTANCE * sizes[used].min() / np.where(used, sizes * lengths, 1)
    weighted = effects * np.where(integers[box.free], reluctant, 1)
    order = scipy.linalg.qr(weighted, mode="r", pivoting=True)[1]
    return np.sort(box.free[order[: np.linalg.matrix_rank(effects)]])


class StretchedAxis(NamedTuple):
    """At u, a `variable` is `centre` + `scale` · sinh(sinh(`start` + u · `width`)).

    On a `log` scale that is its logarithm. It takes the whole numbers `low` to `high`.
    """

    variable: int
    low: float
    high: float
    log: bool
    centre: float
    scale: float
    start: float
    width: float

    def number(self, unit: Array) -> Array:
        far = self.centre + self.scale * jnp.sinh(jnp.sinh(self.start + unit * self.width))
        return jnp.clip(jnp.round(jnp.exp(far) if self.log else far), self.low, self.high)

    def unit(self, number: Array) -> Array:
        distance = ((jnp.log(number) if self.log else number) - self.centre) / self.scale
        return (jnp.arcsinh(jnp.arcsinh(distance)) - self.start) / self.width


@dataclasses.dataclass(frozen=True)
class StretchedGrid(Grid):
    """A grid, some of whose axes have `stretches`."""

    stretches: tuple[StretchedAxis, ...] = ()

    def round(self, x: Array) -> Array:
        snapped = super().round(x)
        for axis in self.stretches:
            whole = axis.unit(axis.number(x[:, axis.variable]))
            snapped = snapped.at[:, axis.variable].set(whole)
        return snapped

    def cells(self, x: Array) -> Array:
        widths = super().cells(x)
        for axis in self.stretches:
            low, high = axis.unit(axis.number(x[axis.variable]) + np.array([-0.5, 0.5]))
            widths = widths.at[axis.variable].set(high - low)
        return widths
