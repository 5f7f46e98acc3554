"""Between a method's unit box and the user's space: points go out, and values come back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cedagp_jax.algorithms import Evaluations
from cedagp_jax.algorithms.plus.fit.frame import Warp
from cedagp_jax.algorithms.plus.settings import Parts
from cedagp_jax.scheduling.proposer import ProposedPoint
from cedagp_jax.space.problem import Problem

_FARTHEST = 2  # box widths outside, beyond which a point says nothing of the box
_JUST_OUTSIDE = 1e-12
_INWARD = 0.01  # of a point's distance outside, for a difference within the bounds
Vectors = Sequence[np.ndarray | None]

_LEAST_WIDTH = 128
_MOST_KNOWN = 2**23  # residuals handed to `init`, padding included
_LEAST_KNOWN_ROWS = 200


def parts_for(problem: Problem, width: int) -> Parts:
    """What `ceda-gp-plus` must be given. It models the cheap constraints too.

    In a fit, it has room for `width` residuals.
    """
    region = problem.region
    cheap = len(region.relaxed_excess(np.full(problem.dim, 0.5)))
    return Parts(problem.expensive.sides + cheap, region.method_grid, problem.noisy, width)


class Placement:
    """Maps a method's points into the `problem`'s region, given the `known` points (n, d).

    `anchor` (d,) is the latest feasible point, toward which others are repaired. In a fit, the
    method has room for `width` residuals.
    """

    def __init__(self, problem: Problem, known: np.ndarray, width: int = 0) -> None:
        self._problem = problem
        self._region = region = problem.region
        self._width = width
        anchor = problem.feasible_point(known)
        assert anchor is not None
        self.anchor = anchor
        equalities = region.cheap.nonlinear_equalities.leading.sum()
        # Points on a surface alone leave the model blind across it, and runs stall. So there the
        # method sees the objective as a function of the point that it asked for.
        self._on_surface = bool(equalities)
        # With as many equalities as real variables, only single points are feasible.
        isolated = 0 < (~region.grid.whole).sum() <= equalities
        self._roots = list(filter(region.admits, known)) if isolated else None

    def place(
        self, rows: np.ndarray, unit: np.ndarray, metadata: np.ndarray
    ) -> list[ProposedPoint]:
        """The points to evaluate for what `Proposer.ask` gave."""
        problem = self._problem
        region = self._region
        if not (region.cheap or region.grid.axes or problem.rounding):
            xs = region.unit_map.from_unit(unit)
            return list(map(ProposedPoint, xs, unit, rows.tolist(), metadata))
        points = []
        for row, asked, notes in zip(rows.tolist(), unit, metadata, strict=True):
            place = region.one_hot.collapse(asked)
            self.anchor = self._as_before(problem.repair.feasible(place, self.anchor))
            point = ProposedPoint(problem.rounded(self.anchor), asked, row, notes)
            if (point.x != problem.rounded(region.point(place))).any():
                point = self.replaced(point, point.x)
            if problem.rounding and notes.size and not self._on_surface:
                point = point.moved(point.x, self._unit(point.x))
            points.append(point)
        return points

    def replaced(self, point: ProposedPoint, x: np.ndarray) -> ProposedPoint:
        """`point`, for which `x` (d,) is evaluated: the method learns that it was not allowed."""
        return point._replace(x=x, unit=point.unit if self._on_surface else self._unit(x))

    def locate(self, x: np.ndarray) -> np.ndarray | None:
        """The method's point (k,) for an `x` (d,) that came from elsewhere, if it has one."""
        placed = self._region.box.holds(x) and self._has_a_place(x)
        return self._unit(x) if placed else None

    @property
    def warp(self) -> Warp:
        """That of the searched variables. Integers keep the grid's own spacing."""
        region = self._region
        rows = (row[region.searched] * ~region.grid.whole for row in region.unit_map.warp())
        fields: Any = (np.repeat(row, region.one_hot.widths) for row in rows)
        return Warp(*fields)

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
        return Evaluations(region.one_hot.expand(unit[rows]), told)  # type: ignore[arg-type]

    def _unit(self, x: np.ndarray) -> np.ndarray:
        return self._region.one_hot.expand(self._region.to_unit(x))

    def _with_constraints(self, xs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For points (n, d) and their `values`: (n,), or with constraints (n, 1 + m).

        A method always minimises.
        """
        if not self._problem.constrained:
            return self._problem.sign * values
        values = values.reshape(len(xs), -1)
        objective = self._problem.sign * values[:, :1]
        cheap = np.array([self._excess(x) for x in xs])
        # Rounding in an equality must not make a point that was admitted look infeasible.
        admitted = np.array([[self._region.admits(x)] for x in xs])
        cheap = np.clip(cheap, -1e300, np.where(admitted, 0, 1e300))
        rows = np.hstack([objective, self._problem.expensive.excess(values[:, 1:]), cheap])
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
            missed = region.cheap.nonlinear_equalities.violation(x)
        else:  # where the constraints' functions may not be called
            solved = region.solved(x)
            missed = float(self._on_surface)
        return not missed and np.allclose(solved, x, rtol=1e-9, atol=0)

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
