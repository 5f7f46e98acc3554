"""SciPy's constraint objects, checked once and then asked how far a point breaks them."""

import dataclasses
import reprlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from cedagp_jax.limits import MAX_CONSTRAINTS, check_limit
from cedagp_jax.space import equalities
from cedagp_jax.space.box import Box
from cedagp_jax.space.curved import EQUALITY_TOLERANCE, Curved, values_of

INEQUALITY_TOLERANCE = 1e-12  # relative to the size of the limit, or of a linear one's terms


@dataclasses.dataclass(frozen=True)
class Limits:
    """`lower` and `upper` (m,) limits on some values; either may be infinite."""

    lower: np.ndarray
    upper: np.ndarray

    def excess(self, values: np.ndarray, slack: Any = 0.0) -> np.ndarray:
        """How far `values` (..., m) pass each finite limit, less `slack`: (..., sides)."""
        above, below = np.isfinite(self.upper), np.isfinite(self.lower)
        over = (values - slack)[..., above] - self.upper[above]
        return np.concatenate([over, self.lower[below] - (values + slack)[..., below]], axis=-1)

    @property
    def sides(self) -> int:
        return int(np.isfinite([self.lower, self.upper]).sum())

    def take(self, rows: Any) -> "Limits":
        return Limits(self.lower[rows], self.upper[rows])

    def loosened(self, share: float) -> "Limits":
        return Limits(self.lower - share * abs(self.lower), self.upper + share * abs(self.upper))

    def as_json(self) -> list[list[float | None]]:
        pairs = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        return [[limit if np.isfinite(limit) else None for limit in pair] for pair in pairs]


@dataclasses.dataclass(frozen=True)
class Cheap:
    """Constraints that cost nothing: `matrix` (l, d) · x within `linear`, each of the `functions`
    within its limits, `equations` (e, d) · x = `totals` (e,), and the `curved` equalities.

    `written` describes them for the checkpoint as the user gave them, whatever was made of them.
    """

    matrix: np.ndarray
    linear: Limits
    functions: tuple[tuple[Callable[..., Any], Limits], ...]
    equations: np.ndarray
    totals: np.ndarray
    curved: Curved
    written: dict[str, Any]

    def __bool__(self) -> bool:
        return any(self.written.values())

    def excess(self, x: np.ndarray) -> np.ndarray:
        """A number for each side of each inequality, at most 0 where it holds. NaN becomes +inf."""
        terms = np.abs(self.matrix) @ np.abs(x)
        parts = [self.linear.excess(self.matrix @ x, INEQUALITY_TOLERANCE * terms)]
        for function, limits in self.functions:
            values = values_of(function, x, len(limits.lower))
            parts.append(limits.loosened(INEQUALITY_TOLERANCE).excess(values))
        excess = np.concatenate(parts)
        return np.where(np.isnan(excess), np.inf, excess)

    def violation(self, x: np.ndarray) -> float:
        """The most by which `x` (d,) breaks a constraint; 0 within the tolerances."""
        misses = np.abs(self.equations @ x - self.totals)
        broken = misses > EQUALITY_TOLERANCE * (np.abs(self.equations) @ np.abs(x))
        return float(np.max([self.curved.violation(x), *self.excess(x), *misses[broken]]))


_Functions = list[tuple[Callable[..., Any], Limits]]
_Pair = list[tuple[int, float]]


def make_cheap(constraints: Any, box: Box, near: Box, middle: np.ndarray) -> Cheap:
    """Check `constraints` on `box`, and sort the equalities from the inequalities.

    Functions are called at `middle` (d,) to learn their size, and `near` it to compare them.
    """
    matrix, linear, functions = _read(constraints, middle)
    equal = linear.lower == linear.upper
    written = {
        "inequalities": list(
            zip(matrix[~equal].tolist(), linear.take(~equal).as_json(), strict=True)
        ),
        "equalities": list(zip(matrix[equal].tolist(), linear.lower[equal].tolist(), strict=True)),
        "nonlinear_limits": [limits.as_json() for _, limits in functions],
    }
    # The linear rows, and then the functions' values.
    ends = np.hstack([[each.lower, each.upper] for each in (linear, *(f[1] for f in functions))])
    check_limit("constraints", ends.shape[1], MAX_CONSTRAINTS)
    ends, leading = _joined(ends, list(_meeting(matrix, functions, ends, near)))
    equal, count = ends[0] == ends[1], len(matrix)
    limits = Limits(np.where(equal, -np.inf, ends[0]), np.where(equal, np.inf, ends[1]))
    bounded, held, rows, first = [], [], np.arange(0), count
    for function, given in functions:
        own = np.arange(first, first := first + len(given.lower))
        if not equal[own].all():
            bounded.append((function, limits.take(own)))
        if equal[own].any():
            held.append((function, len(own)))
            rows = np.r_[rows, own]
    places = np.flatnonzero(equal[rows])
    chosen = rows[places]
    units = np.where(box.log, 0, np.minimum(near.upper - near.lower, 1))
    curved = Curved(tuple(held), places, ends[0, chosen], leading[chosen], box, units)
    equations, totals = matrix[leading[:count]], ends[0, :count][leading[:count]]
    if curved.leading.any():
        curved, equations, totals = _straightened(curved, equations, totals, near)
    rest = np.flatnonzero(~equal[:count])
    return Cheap(
        matrix[rest], limits.take(rest), tuple(bounded), equations, totals, curved, written
    )


def _joined(ends: np.ndarray, pairs: list[_Pair]) -> tuple[np.ndarray, np.ndarray]:
    """The limits (2, m) with each pair made an equality, and the rows (m,) that stand for one."""
    ends, leading = ends.copy(), ends[0] == ends[1]
    for pair in pairs:
        if not any(ends[0, row] == ends[1, row] for row, _ in pair):
            leading[pair[0][0]] = True
        for row, limit in pair:
            ends[:, row] = limit
    return ends, leading


def _straightened(
    curved: Curved, equations: np.ndarray, totals: np.ndarray, near: Box
) -> tuple[Curved, np.ndarray, np.ndarray]:
    """Move functions that prove linear to the `equations`, which each save the search an axis."""
    forms, offsets, straight = equalities.linear_forms(curved.misses, near)
    straight &= curved.leading
    curved = dataclasses.replace(curved, leading=curved.leading & ~straight)
    return curved, np.vstack([equations, forms[straight]]), np.r_[totals, -offsets[straight]]


def _read(constraints: Any, probe: np.ndarray) -> tuple[np.ndarray, Limits, _Functions]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    rows, functions = [np.empty((0, len(probe) + 2))], []
    for i, constraint in enumerate(() if constraints is None else listed):
        name = f"constraints[{i}]"
        if isinstance(constraint, LinearConstraint):
            matrix = _matrix(name, constraint.A, len(probe))
            limits = make_limits(name, constraint.lb, constraint.ub, len(matrix))
            rows.append(np.column_stack([matrix, limits.lower, limits.upper]))
        elif isinstance(constraint, NonlinearConstraint):
            count = len(values_of(constraint.fun, probe))
            limits = make_limits(name, constraint.lb, constraint.ub, count)
            functions.append((constraint.fun, limits))
        else:
            raise ValueError(
                f"{name} must be a LinearConstraint or a NonlinearConstraint of scipy.optimize, "
                f"not {reprlib.repr(constraint)}"
            )
    table = np.concatenate(rows)
    return table[:, :-2], Limits(table[:, -2], table[:, -1]), functions


def _meeting(
    matrix: np.ndarray, functions: _Functions, ends: np.ndarray, near: Box
) -> Iterator[_Pair]:
    """Pairs of inequalities that leave no room between them, each as its row and its limit."""
    rows, uppers = np.nonzero((np.isfinite(ends) & (ends[0] < ends[1])).T)
    if len(set(rows)) < 2:
        return
    limits, signs = ends[uppers, rows], np.where(uppers, 1, -1)[:, None]
    # Linear rows are compared exactly, by their coefficients and limits.
    linear = rows < len(matrix)
    sides = signs[linear] * np.column_stack([matrix[rows[linear]], limits[linear]])
    pairs = list(equalities.opposed(sides, np.abs(sides)))
    if functions:
        points = equalities.probes(near)
        values = [[values_of(f, x, len(its.lower)) for x in points] for f, its in functions]
        table = np.hstack([points @ matrix.T, *values]).T[rows]
        varies = np.array([len(np.unique(row)) > len(row) / 4 for row in table])
        sides = np.where(varies[:, None], signs * (table - limits[:, None]), 0)
        found = equalities.opposed(sides, np.abs(table) + np.abs(limits[:, None]))
        pairs += [pair for pair in found if not linear[pair[1]]]
    for pair in pairs:
        yield [(rows[side], limits[side]) for side in pair]


def make_limits(name: str, lower: Any, upper: Any, count: int) -> Limits:
    try:
        lower, upper = (np.broadcast_to(np.array(side, float), (count,)) for side in (lower, upper))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} has {count} values, so each limit must be one number or {count}: "
            f"{reprlib.repr(lower)}, {reprlib.repr(upper)}"
        ) from None
    for low, high in zip(lower, upper, strict=True):
        if not (low <= high and low < np.inf and high > -np.inf):
            raise ValueError(f"{name} has limits that nothing satisfies: ({low}, {high})")
    return Limits(lower, upper)


def _matrix(name: str, coefficients: Any, dim: int) -> np.ndarray:
    dense = coefficients.toarray() if scipy.sparse.issparse(coefficients) else coefficients
    matrix = np.array(dense, dtype=float)
    if matrix.shape[1] != dim:
        raise ValueError(f"{name} has {matrix.shape[1]} columns, but there are {dim} variables")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} has a coefficient that is not finite")
    return matrix
