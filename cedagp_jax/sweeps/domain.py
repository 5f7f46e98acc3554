"""A problem's region as arrays, so that a compiled run maps a method's points to codes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.space.box import Box
from cedagp_jax.space.one_hot import OneHot
from cedagp_jax.space.problem import Problem

_FEWEST_VALUES = 100  # that 32 bits must have between a pair of bounds
_LARGEST_WHOLE = 2**22  # below it, 32 bits hold a whole number and its half


class Domain(NamedTuple):
    """The `box`, which reaches half a cell beyond the bounds of any `integers` (d,).

    The codes `start` (d,) of any `x0` lie at the method's point `first` (w,). `ranges` is the
    table of the method's grid.
    """

    box: Box
    integers: Any
    start: Any
    first: Any
    ranges: Any

    def codes(self, point: Array, one_hot: OneHot) -> Array:
        """Map a method's `point` (w,) to (d,)."""
        x = self.box.from_unit(one_hot.collapse(point, jnp), jnp)
        if self.integers is not None:
            beyond = jnp.where(self.box.lower < self.box.upper, 0.5, 0)
            whole = jnp.clip(jnp.round(x), self.box.lower + beyond, self.box.upper - beyond)
            x = jnp.where(self.integers, whole + 0.0, x)
        if self.start is not None:  # exactly, whatever the rounding above
            x = jnp.where(jnp.all(point == self.first), self.start, x)
        return x

    def lengths(self, lengths: Array, one_hot: OneHot) -> Array:
        """A method's length scales (w,) for the codes (d,). A choice among three has none."""
        own = jnp.where(np.equal(one_hot.widths, 1), lengths[one_hot.starts], np.nan)
        return self.box.lengths_from_unit(own, jnp)


def make_domain(problem: Problem, x64: bool) -> Domain:
    """Of a `problem` with finite bounds, whose `x0` gives no scales."""
    region = problem.region
    integers = region.integers
    box = region.bounds if x64 else _in_32_bits(region.bounds, integers, problem.names)
    start = first = None
    if problem.start is not None:
        start = np.clip(problem.start, box.lower, box.upper)
        first = region.one_hot.expand(region.to_unit(start))
    beyond = 0.5 * (integers & (box.lower < box.upper))
    outer = box._replace(lower=box.lower - beyond, upper=box.upper + beyond)
    ranges = region.method_grid.split()[1]
    return Domain(outer, integers if integers.any() else None, start, first, ranges)


def _in_32_bits(box: Box, integers: np.ndarray, names: list[str]) -> Box:
    """With its bounds rounded inward, so that no point is outside the ones that were given."""
    free = box.lower < box.upper
    with np.errstate(over="ignore", invalid="ignore"):
        low = box.lower.astype(np.float32)
        high = box.upper.astype(np.float32)
        low = np.where(free & (low < box.lower), np.nextafter(low, np.float32(np.inf)), low)
        high = np.where(free & (high > box.upper), np.nextafter(high, np.float32(-np.inf)), high)
        floats = np.finfo(np.float32)
        size = np.maximum(np.abs(box.lower), np.abs(box.upper))
        step = np.maximum(floats.eps * size, floats.tiny)
        coarse = free & ~((high - low >= _FEWEST_VALUES * step) & np.isfinite(high - low))
    coarse = np.where(integers, size > _LARGEST_WHOLE, coarse)
    for i in np.flatnonzero(coarse | (size > floats.max) | (box.log & (low < floats.tiny))):
        raise ValueError(
            f"32 bits cannot resolve the bounds of {names[i]}, ({box.lower[i]}, {box.upper[i]}): "
            "shift or scale that variable, or leave dtype at 'float64'"
        )
    return box._replace(lower=low.astype(float), upper=high.astype(float))
