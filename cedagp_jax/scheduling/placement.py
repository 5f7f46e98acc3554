"""Between a method's unit box and the user's space: points go out, and values come back."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from cedagp_jax.algorithms import Evaluations
from cedagp_jax.algorithms.plus.fit.frame import Warp
from cedagp_jax.algorithms.plus.grid import Grid
from cedagp_jax.algorithms.plus.settings import Parts
from cedagp_jax.space.box import point_key
from cedagp_jax.space.problem import Demands

FREE_REPEATS = 8  # in a row; they cost nothing, and let a finished run reach its restart
_LONGEST_WALK = 50_000
_NUDGES = np.geomspace(1e-8, 1, 160)  # in box widths
_FARTHEST = 2  # box widths outside, beyond which a point says nothing of the box
_JUST_OUTSIDE = 1e-12
_INWARD = 0.01  # of a point's distance outside, for a difference within the bounds
Vectors = Sequence[np.ndarray | None]

_LEAST_WIDTH = 128
_MOST_KNOWN = 2**23  # residuals handed to `init`, padding included
_LEAST_KNOWN_ROWS = 200


def parts_for(demands: Demands, width: int) -> Parts:
    """What `ceda-gp-plus` must be given. It models the cheap constraints too.

    In a fit, it has room for `width` residuals.
    """
    region = demands.region
    cheap = len(region.relaxed_excess(np.full(len(region.searched), 0.5)))
    grid = region.grid if region.grid.axes else Grid()
    return Parts(demands.expensive.sides + cheap, grid, demands.noisy, width)


class Placement:
    """Places a method's points so that they keep the cheap `demands`, given the `known` (n, d).

    `exhausted` says why there will be no new points, once that is known. In a fit, the method has
    room for `width` residuals.
    """

    def __init__(self, demands: Demands, known: np.ndarray, width: int = 0) -> None:
        self._demands = demands
        self._region = demands.region
        self._width = width
        self._anchor = demands.feasible_point(known)
        self._asked = set(map(point_key, known))
        self._repeats = 0
        self.exhausted: str | None = None
        region = self._region
        # With as many equalities as real variables, only single points are feasible.
        isolated = 0 < (~region.grid.whole).sum() <= region.cheap.nonlinear_equalities.leading.sum()
        self._roots = list(filter(region.admits, known)) if isolated else None

    def place(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points (n, d) to evaluate for the method's `unit` (n, k), and the rows to tell it."""
        region = self._region
        if not (region.cheap or region.grid.axes or self._demands.rounding):
            return region.unit_map.from_unit(unit), unit
        if self._demands.rounding and self._repeats > FREE_REPEATS:
            unit = np.array([self._to_a_new_cell(row) for row in unit])
        points = np.array([self._settle(row) for row in unit])
        if region.cheap.nonlinear_equalities.leading.any():
            # Points on a surface alone leave the model blind across it, and runs stall. So the
            # method sees the objective as a function of the point that it asked for.
            return points, unit
        unmoved = [self._demands.rounded(region.point(row)) for row in unit]
        moved = (points != unmoved).any(axis=1, keepdims=True)
        return points, np.where(moved, region.to_unit(points), unit)

    def rounding(self, points: np.ndarray, unit: np.ndarray) -> np.ndarray | None:
        """How far (n, k) a program's formats moved the `points` and `unit` that `place` gave."""
        if not self._demands.rounding or self._region.cheap.nonlinear_equalities.leading.any():
            return None
        return self._region.to_unit(points) - unit

    def locate(self, x: np.ndarray) -> np.ndarray | None:
        """The method's point (k,) for an `x` (d,) that came from elsewhere, if it has one."""
        self._asked.add(point_key(x))
        placed = self._region.box.holds(x) and self._has_a_place(x)
        return self._region.to_unit(x) if placed else None

    @property
    def warp(self) -> Warp:
        """That of the searched variables. Integers keep the grid's own spacing."""
        region = self._region
        return Warp(*(row[region.searched] * ~region.grid.whole for row in region.unit_map.warp()))

    @property
    def trail(self) -> np.ndarray:
        """What the next placement depends on, beside the points so far: (d + 1,)."""
        assert self._anchor is not None
        return np.append(self._anchor, self._repeats)

    @trail.setter
    def trail(self, trail: np.ndarray) -> None:
        self._anchor = trail[:-1]
        self._repeats = int(trail[-1])

    def outputs(self, xs: np.ndarray, values: np.ndarray, residuals: Vectors) -> np.ndarray:
        """What to tell of points (n, d): their `values`, then any constraints and `residuals`."""
        told = self._with_constraints(xs, values)
        return with_residuals(told, residuals, self._width) if self._width else told

    def known(
        self, xs: np.ndarray, values: np.ndarray, residuals: Vectors = (), *, outside: bool
    ) -> Evaluations | None:
        """Earlier evaluations for `init`; with `outside`, also those somewhat beyond the box."""
        region = self._region
        unit = region.unit_map.position(xs)
        inside = region.box.holds(xs)
        rows = inside | (outside & (np.abs(unit - 0.5) <= 0.5 + _FARTHEST).all(axis=1))
        rows[rows] = [self._has_a_place(x) for x in xs[rows]]
        if not rows.any():
            return None
        # Rounding must not carry a point across a face, in either direction.
        below = (xs < region.box.lower)[:, region.searched]
        above = (xs > region.box.upper)[:, region.searched]
        unit = np.where(below | above, unit, np.clip(unit, 0, 1))
        unit = np.where(below, np.minimum(unit, -_JUST_OUTSIDE), unit)
        unit = np.where(above, np.maximum(unit, 1 + _JUST_OUTSIDE), unit)
        told = self._with_constraints(xs[rows], values[rows])
        rows = np.flatnonzero(rows)
        if self._width:
            kept = worth_knowing(told, inside[rows], self._width)
            rows = rows[kept]
            told = with_residuals(told[kept], [residuals[row] for row in rows], self._width)
        return Evaluations(unit[rows], told)  # type: ignore[arg-type]

    def _with_constraints(self, xs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For points (n, d) and their `values`: (n,), or with constraints (n, 1 + m)."""
        if not self._demands.constrained:
            return values
        values = values.reshape(len(xs), -1)
        cheap = np.array([self._excess(x) for x in xs])
        # Rounding in an equality must not make a point that was admitted look infeasible.
        admitted = np.array([[self._region.admits(x)] for x in xs])
        cheap = np.clip(cheap, -1e300, np.where(admitted, 0, 1e300))
        rows = np.hstack([values[:, :1], self._demands.expensive.excess(values[:, 1:]), cheap])
        return rows if rows.shape[1] > 1 else rows[:, 0]

    def _has_a_place(self, x: np.ndarray) -> bool:
        """A point that misses an equality, or a pinned value, is nowhere in the method's space."""
        region = self._region
        box = self._region.box
        if ((box.lower == box.upper) & (x != box.lower)).any():
            return False
        if not region.cheap:
            return True
        if box.holds(x):
            solved = region.completed(x)
            nonlinear_equalities = region.cheap.nonlinear_equalities.violation(x)
        else:  # where the constraints' functions may not be called
            solved = region.solved(x)
            nonlinear_equalities = float(region.cheap.nonlinear_equalities.leading.any())
        return not nonlinear_equalities and np.allclose(solved, x, rtol=1e-9, atol=0)

    def _excess(self, x: np.ndarray) -> np.ndarray:
        """The cheap inequalities at `x`. Outside the box they are continued by their slopes."""
        region = self._region
        if not region.cheap or region.box.holds(x):
            return region.excess(x)
        unit = region.unit_map.position(x)
        face = region.to_unit(x)
        there, inner = (region.relaxed_excess(u) for u in (face, face - _INWARD * (unit - face)))
        with np.errstate(invalid="ignore"):
            continued = there + (there - inner) / _INWARD
        return np.where(np.isfinite(continued), continued, there)

    def _settle(self, unit: np.ndarray) -> np.ndarray:
        """The point (d,) to evaluate for the method's `unit` (k,)."""
        assert self._anchor is not None
        x = self._anchor = self._as_before(self._demands.repair.feasible(unit, self._anchor))
        x = self._demands.rounded(x)
        if self._demands.noisy or self.exhausted:
            return x
        self._repeats = self._repeats + 1 if point_key(x) in self._asked else 0
        if self._repeats > FREE_REPEATS and self._region.grid.whole.all():
            x = self._unvisited(x)
            self._repeats = 0
        self._asked.add(point_key(x))
        return x

    def _to_a_new_cell(self, unit: np.ndarray) -> np.ndarray:
        """A point (k,) near `unit` that is rounded to a new one, if ever longer steps find one."""
        steps = np.random.default_rng(len(self._asked)).normal(size=(len(_NUDGES), len(unit)))
        for near in np.clip(unit + _NUDGES[:, None] * steps, 0, 1):
            x = self._demands.rounded(self._region.point(near))
            if point_key(x) not in self._asked and self._region.admits(x):
                return near
        return unit

    def _as_before(self, x: np.ndarray) -> np.ndarray:
        """A single feasible point is not paid for again because its last digits differ."""
        if self._roots is None:
            return x
        if self._roots:
            slack = 1e-9 * np.maximum(np.abs(x), self._region.cheap.nonlinear_equalities.units)
            for row in np.flatnonzero((np.abs(self._roots - x) <= slack).all(axis=1)):
                return self._roots[row]
        self._roots.append(x)
        return x

    def _unvisited(self, x: np.ndarray) -> np.ndarray:
        """The nearest feasible point of the grid that is new; `x` if the grid is exhausted."""
        walk = self._demands.repair.walk(x)
        longest = _LONGEST_WALK + len(self._asked)
        for near in islice(walk, longest):
            if point_key(near) not in self._asked and self._region.admits(near):
                return near
        if next(walk, None) is None:
            self.exhausted = "the grid is exhausted"
        else:
            self.exhausted = f"the nearest {longest:,} points of the grid hold no new feasible one"
        return x


def padded_width(count: int) -> int:
    """The width is compiled in, so fits of about the same length share one."""
    unit = max(_LEAST_WIDTH, (1 << (count - 1).bit_length()) // 32)
    return max(-(-count // unit), 1) * unit


def with_residuals(values: np.ndarray, vectors: Vectors, width: int) -> np.ndarray:
    """`values`, (n,) or (n, c), and then the `vectors` padded with zeros, or NaN for None."""
    values = values.reshape(len(vectors), -1)
    rows = np.zeros((len(values), values.shape[1] + width))
    rows[:, : values.shape[1]] = values
    for row, vector in zip(rows[:, values.shape[1] :], vectors, strict=True):
        if vector is None:
            row[:] = np.nan
        else:
            row[: len(vector)] = vector
    return rows


def worth_knowing(values: np.ndarray, inside: np.ndarray, width: int) -> np.ndarray:
    """The places, in order, of all the earlier `values`, or of the best if they are too many.

    Those `inside` (n,) the box come first, and among them those that break no constraint.
    """
    values = values.reshape(len(inside), -1)
    violations = np.maximum(values[:, 1:], 0).max(axis=1, initial=0)
    order = np.lexsort((values[:, 0], violations, ~inside, np.isnan(values[:, 0])))
    return np.sort(order[: max(_LEAST_KNOWN_ROWS, _MOST_KNOWN // width)])
