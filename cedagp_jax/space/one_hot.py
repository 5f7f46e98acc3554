"""Between a region's unit box, with an axis for a category, and a method's, with its flags."""

import dataclasses
from types import ModuleType
from typing import Any

import numpy as np

from cedagp_jax.algorithms.plus.grid import CLEAR, SET, Axis, Grid


@dataclasses.dataclass(frozen=True)
class OneHot:
    """Each of k axes takes so many of the method's w: one of `widths` (k,). `xp` may be JAX's."""

    widths: tuple[int, ...]

    @property
    def width(self) -> int:
        return sum(self.widths)

    @property
    def starts(self) -> np.ndarray:
        """The first place (k,) of each axis among the method's."""
        return np.cumsum([0, *self.widths])[:-1]

    def expand(self, unit: Any, xp: ModuleType = np) -> Any:
        """Map (..., k) to (..., w)."""
        if self.width == len(self.widths):
            return unit
        axes = np.repeat(np.arange(len(self.widths)), self.widths)
        shares = unit[..., axes]
        counts, places = (
            np.broadcast_to(row, shares.shape).astype(unit.dtype)
            for row in (np.take(self.widths, axes), np.arange(self.width) - self.starts[axes])
        )
        chosen = xp.clip(xp.floor(shares * counts), 0, counts - 1) == places
        return xp.where(counts > 1, xp.where(chosen, SET, CLEAR), shares)

    def collapse(self, flags: Any, xp: ModuleType = np) -> Any:
        """Map (..., w) to (..., k): each category has the choice with the highest flag."""
        if self.width == len(self.widths):
            return flags

        def share(part: Any) -> Any:
            count = part.shape[-1]
            chosen = xp.argmax(part, axis=-1).astype(part.dtype)
            return (chosen + 0.5) / count if count > 1 else part[..., 0]

        return xp.stack(list(map(share, xp.split(flags, self.starts[1:], axis=-1))), axis=-1)

    def grid(self, grid: Grid) -> Grid:
        """The method's, for the region's `grid`."""
        starts = self.starts.tolist()
        spans = [range(start, start + n) for start, n in zip(starts, self.widths, strict=True)]
        axes = [
            axis._replace(variable=place) if len(span) == 1 else Axis(place, 0.0, 1.0, False)
            for axis in grid.axes
            for span in [spans[axis.variable]]
            for place in span
        ]
        categories = tuple(span for span in spans if len(span) > 1)
        fields: dict[str, Any] = {"dim": self.width, "axes": tuple(axes), "categories": categories}
        if stretches := getattr(grid, "stretches", ()):
            fields["stretches"] = tuple(s._replace(variable=starts[s.variable]) for s in stretches)
        return dataclasses.replace(grid, **fields)
