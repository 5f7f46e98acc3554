"""A proposer whose points keep the cheap constraints, and whose method hears of all of them."""

from itertools import islice
from typing import Any

import numpy as np

from cedagp_jax.algorithms import Evaluations
from cedagp_jax.algorithms.engineering.method import Engineering
from cedagp_jax.algorithms.engineering.vectors import Features
from cedagp_jax.algorithms.plus.noise import Recommendation
from cedagp_jax.drivers.proposer import Proposer
from cedagp_jax.records.history import point_key
from cedagp_jax.space.demands import Demands

_FREE_REPEATS = 8  # in a row; they cost nothing, and let a finished run reach its restart
_LONGEST_WALK = 50_000


def engineering_method(plain: Any, demands: Demands) -> Engineering:
    """The `plain` ceda-gp-plus, fitted out for `demands`."""
    region = demands.region
    cheap = len(region.relaxed_excess(np.full(len(region.searched), 0.5)))
    features = Features(demands.expensive.sides + cheap, region.grid, demands.noisy)
    return Engineering(plain.dim, plain.config, features)


class EngineeringProposer(Proposer):
    """Values are rows: the objective, then the expensive constraints. `anchor` (d,) is feasible."""

    def __init__(
        self,
        method: Engineering,
        params: Any,
        seed: int,
        demands: Demands,
        known: tuple[np.ndarray, np.ndarray],
        anchor: np.ndarray,
    ) -> None:
        self._demands, self._region, self._anchor = demands, demands.region, anchor
        self._asked, self._repeats = set(map(point_key, known[0])), 0
        super().__init__(method, params, seed, demands.region.box, known, method.config.batch_size)

    def recommend(self) -> Recommendation:
        """From the evaluations told so far; its point is in the unit box."""
        return self._inspect(Engineering.recommend)

    def _known(self, xs: np.ndarray, ys: np.ndarray) -> Evaluations | None:
        # A point that misses an equality has no place in the method's box.
        solved = np.array([self._region.completed(x) for x in xs]).reshape(xs.shape)
        rows = np.isclose(solved, xs, rtol=1e-9, atol=0).all(axis=1)
        if not rows.any():
            return None
        return Evaluations(self._region.to_unit(xs[rows]), self._outputs(xs[rows], ys[rows]))  # type: ignore[arg-type]

    def _told(self, values: list[Any]) -> np.ndarray:
        return self._outputs(self.points, np.array(values))

    def _place(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.array([self._settle(row) for row in unit])
        moved = (points != [self._region.point(row) for row in unit]).any(axis=1, keepdims=True)
        return points, np.where(moved, self._region.to_unit(points), unit)

    def _outputs(self, xs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The method's rows (n, 1 + m) for points (n, d) and their `values`."""
        values = values.reshape(len(xs), -1)
        cheap = np.array([self._region.excess(x) for x in xs])
        # Rounding in an equality must not make a point that was admitted look infeasible.
        admitted = np.array([[self._region.admits(x)] for x in xs])
        cheap = np.clip(cheap, -1e300, np.where(admitted, 0, 1e300))
        return np.hstack([values[:, :1], self._demands.expensive.excess(values[:, 1:]), cheap])

    def _settle(self, unit: np.ndarray) -> np.ndarray:
        """The point (d,) to evaluate for the method's `unit` (k,)."""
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
