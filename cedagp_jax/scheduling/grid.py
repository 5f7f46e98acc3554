"""The grid that points are rounded to: by integers, by a program's formats, or by the user.

The first two are part of the `Problem`. A user's rounding is inferred from the points that are
told. A mistake in that is cheap: the method hears of a known neighbour, at that neighbour's place.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from cedagp_jax.space.problem import Problem

_LONGEST_WALK = 50_000
_NUDGES = np.geomspace(1e-8, 1, 160)  # in box widths
_WINDOW = 32  # told points
_MARGIN = 1.5  # the errors so far understate a cell


class RoundingGrid:
    """`exhausted` says why the grid of `problem` has no new point, once that is known.

    `errors` (2, d) are the least and the most of asked minus told points, and `recent` (n, d) are
    the latest told ones.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.errors = np.zeros((2, len(problem.names)))
        self.recent = self.errors[:0]
        self.exhausted: str | None = None

    @property
    def inferred(self) -> bool:
        """Whether any point has come back changed."""
        return bool(len(self.recent))

    @property
    def widths(self) -> np.ndarray:
        """Of a cell (d,). It is no wider than the gaps between told values, which jitter closes."""
        low, high = self.errors
        gaps = np.diff(np.sort(self.recent, axis=0), axis=0)
        return np.minimum(_MARGIN * (high - low), gaps.min(0, where=gaps > 0, initial=np.inf))

    def learn(self, asked: np.ndarray, told: np.ndarray) -> None:
        """From a point (d,) that was `told` in answer to the one `asked`."""
        if self.inferred or (asked != told).any():
            errors = np.vstack([self.errors, asked - told])
            self.errors = np.array([errors.min(axis=0), errors.max(axis=0)])
            self.recent = np.vstack([told, self.recent[: _WINDOW - 1]])

    def same_cell(self, x: np.ndarray, others: np.ndarray, told: np.ndarray) -> np.ndarray:
        """Which `others` (n, d) the user would round `x` (d,) to.

        Those that are not yet `told` (n,) will be rounded too, so they may be twice as far.
        """
        low, high = self.errors
        widths = self.widths
        middle = np.clip((low + high) / 2, -widths / 2, widths / 2)
        rounded = (np.abs(x - others - middle) <= widths / 2).all(axis=1)
        return np.where(told, rounded, (np.abs(x - others) <= 0.99 * widths).all(axis=1))

    def around(self, x: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """Feasible points (d,) ever farther from `x`, after so many trials. None without a grid."""
        problem = self._problem
        region = problem.region
        if region.grid.whole.all() and not self.exhausted:
            walk = problem.repair.walk(x)
            longest = _LONGEST_WALK + count
            yield from filter(region.admits, islice(walk, longest))
            nearest = f"the nearest {longest:,} points of the grid hold no new feasible one"
            self.exhausted = "the grid is exhausted" if next(walk, None) is None else nearest
        elif problem.rounding or self.inferred:
            steps = np.random.default_rng(count).normal(size=(len(_NUDGES), problem.dim))
            units = np.clip(region.to_unit(x) + _NUDGES[:, None] * steps, 0, 1)
            widths = self.widths
            for near in map(region.point, units):
                # By whole cells, since a cell's edges are known least well.
                cells = np.round((near - x) / np.where(widths > 0, widths, 1))
                near = np.where((widths > 0) & ~region.integers, x + widths * cells, near)
                if region.admits(near := problem.rounded(near)):
                    yield near
