"""Between a method's unit box and the user's space: points go out, and values come back."""

from itertools import islice

import numpy as np

from cedagp_jax.algorithms import Evaluations
from cedagp_jax.algorithms.plus.grid import Grid
from cedagp_jax.algorithms.plus.settings import Parts
from cedagp_jax.space.box import point_key
from cedagp_jax.space.demands import Demands

_FREE_REPEATS = 8  # in a row; they cost nothing, and let a finished run reach its restart
_LONGEST_WALK = 50_000


def parts_for(demands: Demands) -> Parts:
    """What `ceda-gp-plus` must be given. It models the cheap constraints too."""
    region = demands.region
    cheap = len(region.relaxed_excess(np.full(len(region.searched), 0.5)))
    grid = region.grid if region.grid.axes else Grid()
    return Parts(demands.expensive.sides + cheap, grid, demands.noisy)


class Placement:
    """Places a method's points so that they keep the cheap `demands`, given the `known` (n, d).

    `exhausted` says why there will be no new points, once that is known.
    """

    def __init__(self, demands: Demands, known: np.ndarray) -> None:
        self._demands, self._region = demands, demands.region
        self._anchor = demands.feasible_point(known)
        self._asked, self._repeats = set(map(point_key, known)), 0
        self.exhausted: str | None = None

    def place(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points (n, d) to evaluate for the method's `unit` (n, k), and the rows to tell it."""
        region = self._region
        if not (region.cheap or region.grid.axes):
            return region.box.from_unit(unit), unit
        points = np.array([self._settle(row) for row in unit])
        moved = (points != [region.point(row) for row in unit]).any(axis=1, keepdims=True)
        return points, np.where(moved, region.to_unit(points), unit)

    def outputs(self, xs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What to tell of points (n, d) and `values`: (n,), or with constraints (n, 1 + m)."""
        if not self._demands.constrained:
            return values
        values = values.reshape(len(xs), -1)
        cheap = np.array([self._region.excess(x) for x in xs])
        # Rounding in an equality must not make a point that was admitted look infeasible.
        admitted = np.array([[self._region.admits(x)] for x in xs])
        cheap = np.clip(cheap, -1e300, np.where(admitted, 0, 1e300))
        rows = np.hstack([values[:, :1], self._demands.expensive.excess(values[:, 1:]), cheap])
        return rows if rows.shape[1] > 1 else rows[:, 0]

    def known(self, xs: np.ndarray, values: np.ndarray) -> Evaluations | None:
        """Earlier evaluations, for `init`. One that misses an equality has no place in its box."""
        if self._region.cheap:
            solved = np.array([self._region.completed(x) for x in xs]).reshape(xs.shape)
            rows = np.isclose(solved, xs, rtol=1e-9, atol=0).all(axis=1)
            xs, values = xs[rows], values[rows]
        if not len(xs):
            return None
        return Evaluations(self._region.to_unit(xs), self.outputs(xs, values))  # type: ignore[arg-type]

    def _settle(self, unit: np.ndarray) -> np.ndarray:
        """The point (d,) to evaluate for the method's `unit` (k,)."""
        assert self._anchor is not None
        x = self._anchor = self._demands.repair.feasible(unit, self._anchor)
        if self._demands.noisy or self.exhausted:
            return x
        self._repeats = self._repeats + 1 if point_key(x) in self._asked else 0
        if self._repeats > _FREE_REPEATS and self._region.grid.whole.all():
            x, self._repeats = self._unvisited(x), 0
        self._asked.add(point_key(x))
        return x

    def _unvisited(self, x: np.ndarray) -> np.ndarray:
        """The nearest feasible point of the grid that is new; `x` if the grid is exhausted."""
        walk, longest = self._demands.repair.walk(x), _LONGEST_WALK + len(self._asked)
        for near in islice(walk, longest):
            if point_key(near) not in self._asked and self._region.admits(near):
                return near
        if next(walk, None) is None:
            self.exhausted = "the grid is exhausted"
        else:
            self.exhausted = f"the nearest {longest:,} points of the grid hold no new feasible one"
        return x
