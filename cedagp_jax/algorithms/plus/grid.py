"""Integers and categories, as the methods see them: cells along some axes of the unit box.

A category has a flag for each choice, an integer of 0 or 1, and exactly one of them is set. So
every choice is equally far from every other, and their order means nothing.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.algorithms.contract import can
from cedagp_jax.distributions.adaptive import Gaussian

_LEAST_DEVIATION = 0.6  # in cells, shared out among the integer variables
CLEAR = 0.25  # where a flag's 0 lies in the unit box
SET = 0.75  # and its 1


class Axis(NamedTuple):
    """A `variable` that takes the whole numbers `low` to `high`; [0, 1] reaches a half beyond."""

    variable: int
    low: float | None
    high: float | None
    log: bool


@dataclasses.dataclass(frozen=True)
class Grid:
    """The integer `axes` among `dim` variables. Without any, it changes nothing.

    Each of the `categories` is a range of those variables: its flags. A `table` takes the place
    of the axes' own ranges, and may be traced.
    """

    dim: int = 0
    axes: tuple[Axis, ...] = ()
    categories: tuple[range, ...] = dataclasses.field(default=(), kw_only=True)
    table: Any = dataclasses.field(default=None, kw_only=True, compare=False, repr=False)

    @property
    def whole(self) -> np.ndarray:
        """Which variables are integers: (d,)."""
        return np.isin(np.arange(self.dim), [axis.variable for axis in self.axes])

    @property
    def flags(self) -> np.ndarray:
        """Which variables belong to a category: (d,)."""
        return np.isin(np.arange(self.dim), [flag for each in self.categories for flag in each])

    @property
    def extra_flags(self) -> int:
        """By how many the variables outnumber the decisions."""
        return sum(len(flags) - 1 for flags in self.categories)

    def snap(self, x: Array) -> Array:
        """Points (n, d), moved to their cells' whole numbers, and to one choice per category."""
        return self._chosen(self.round(x), x)

    def round(self, x: Array) -> Array:
        """Points (n, d), with each integer rounded on its own, even if it is a flag."""
        if not self.axes:
            return x
        return jnp.where(self.whole[None], self._to_unit(self._numbers(x)), x)

    def moved(self, x: Array, variable: Array, t: Array) -> Array:
        """The point `x` (d,) with `variable` at `t`. A flag is only cleared by setting another."""
        votes = x.at[variable].max(jnp.round(t))
        return self._chosen(x.at[variable].set(t)[None], votes[None])[0]

    def keep_choices(self, x: Array, old: Array) -> Array:
        """Points (..., d) with the choices of the point `old` (d,)."""
        if not self.categories:
            return x
        flags, old = (jnp.broadcast_to(each, x.shape) for each in (self.flags, old))
        return jnp.where(flags, old, x)

    def switched(self, x: Array, lots: Array) -> Array:
        """The point `x` (d,), in which the clear flag with the highest of `lots` (..., d) wins."""
        x = jnp.broadcast_to(x, lots.shape)
        lots = jnp.where(jnp.broadcast_to(self.flags, x.shape) & (x < 0.5), lots, -1)
        return jnp.where(lots == jnp.max(lots, axis=-1, keepdims=True), 1, x)

    def per_category(self, lots: Array) -> Array:
        """`lots` (..., d), in which the flags of a category all have that of its first."""
        for flags in self.categories:
            lots = lots.at[..., flags.start : flags.stop].set(lots[..., flags.start, None])
        return lots

    def cells(self, x: Array) -> Array:
        """The widths (d,) of the cells around the point `x` (d,); zero for real variables."""
        numbers = self._numbers(x[None])
        widths = self._to_unit(numbers + 0.5) - self._to_unit(numbers - 0.5)
        return jnp.where(self.whole, widths[0], 0)

    def keep_moving(self, gaussian: Gaussian) -> Gaussian:
        """Widen `gaussian` where its draws would stay on one plateau."""
        if not self.axes:
            return gaussian
        least = _LEAST_DEVIATION / len(self.axes) ** 0.25 * self.cells(gaussian.mean)
        factors = jnp.maximum(1, least / gaussian.deviations)
        # The shape keeps its unit determinant, and the step takes up the difference.
        overall = jnp.exp(jnp.mean(jnp.log(factors)))
        return gaussian._replace(
            step=gaussian.step * overall,
            shape=gaussian.shape * (factors / overall)[:, None],
            inverse=gaussian.inverse / (factors / overall)[None],
        )

    def _chosen(self, x: Array, votes: Array) -> Array:
        """Points `x` (n, d), in which each category has the choice with the most `votes` (n, d)."""
        for flags in self.categories:
            winners = jnp.argmax(votes[:, flags.start : flags.stop], axis=1, keepdims=True)
            chosen = jnp.where(winners == jnp.arange(len(flags))[None], SET, CLEAR)
            x = x.at[:, flags.start : flags.stop].set(chosen.astype(x.dtype))
        return x

    def _numbers(self, x: Array) -> Array:
        low, high, start, width = self._table()
        log = self._logarithmic
        warped = start + x * width
        numbers = jnp.where(log, jnp.exp(jnp.where(log, warped, 0)), warped)
        return jnp.clip(jnp.round(numbers), low, high)

    def _to_unit(self, numbers: Array) -> Array:
        _, _, start, width = self._table()
        log = self._logarithmic
        return (jnp.where(log, jnp.log(jnp.where(log, numbers, 1)), numbers) - start) / width

    @property
    def _logarithmic(self) -> np.ndarray:
        return np.isin(np.arange(self.dim), [axis.variable for axis in self.axes if axis.log])[None]

    def _table(self) -> Any:
        """Four rows (1, d): the lowest and highest number, and where [0, 1] lies on the scale."""
        if self.table is not None:
            return self.table
        ends = np.ones((2, 1, self.dim))
        for axis in self.axes:
            ends[:, 0, axis.variable] = axis.low, axis.high
        edges = np.array([ends[0] - 0.5, ends[1] + 0.5])
        log = self._logarithmic
        start, end = np.where(log, np.log(np.where(log, edges, 1)), edges)
        return np.array([*ends, start, end - start])

    def split(self) -> tuple["Grid", Any]:
        """The grid without its ranges, which is the same for all bounds; and any `table`."""
        if not self.axes:
            return self, None
        axes = tuple(axis._replace(low=None, high=None) for axis in self.axes)
        return dataclasses.replace(self, axes=axes), self._table()


def without_ranges(method: Any) -> tuple[Any, Any]:
    """Any `method`, fit to be compiled once for all bounds of its integers; and those, or None."""
    if not can(method, "parts"):
        return method, None
    grid, table = method.parts.grid.split()
    return method.with_parts(method.parts._replace(grid=grid)), table


def with_ranges(method: Any, table: Any) -> Any:
    """The inverse of `without_ranges`."""
    if table is None:
        return method
    grid = dataclasses.replace(method.parts.grid, table=table)
    return method.with_parts(method.parts._replace(grid=grid))
