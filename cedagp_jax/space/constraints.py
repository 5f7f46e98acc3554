"""Cheap constraints: SciPy's objects, checked once and then asked how far a point breaks them.

Equalities are told from inequalities, also where two inequalities meet or a function is linear.
"""

import dataclasses
import functools
import reprlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from cedagp_jax.limits import MAX_CONSTRAINTS, check_limit
from cedagp_jax.space.box import Box
from cedagp_jax.space.space import Space

EQUALITY_TOLERANCE = 1e-9  # relative to the size of the terms
_LEAST_TERM = 1e-4  # of a variable's unit, so that an equality can hold at the origin
_DIFFERENCE = 1e-7
INEQUALITY_TOLERANCE = 1e-12  # relative to the size of the limit, or of a linear one's terms
_PROBES = 32
_ROUNDING = 1e-13  # relative


@dataclasses.dataclass(frozen=True)
class NonlinearEqualities:
    """Of all the values of the `functions`, each with its count, the `rows` (e,) equal `totals`.

    Points are moved to meet those that are `leading` (e,); the rest follow, and are only checked.
    The functions are called within `box`, and `units` (d,) are the variables' sizes near zero.
    """

    functions: tuple[tuple[Callable[..., Any], int], ...]
    rows: np.ndarray
    totals: np.ndarray
    leading: np.ndarray
    box: Box
    units: np.ndarray

    def misses(self, x: np.ndarray) -> np.ndarray:
        """Each function's value less its total at `x` (d,): (e,)."""
        values = [values_of(function, x, count) for function, count in self.functions]
        return np.concatenate([[], *values])[self.rows] - self.totals

    def slopes(self, x: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """(e, d) at `x`, which has the `misses`; 0 where a difference is not finite."""
        box = self.box
        slopes = np.zeros((len(misses), len(x)))
        steps = _DIFFERENCE * np.maximum(np.abs(x), self.units)
        beside = np.clip(np.where(box.upper - x >= x - box.lower, x + steps, x - steps), *box[:2])
        for i in np.flatnonzero(beside != x):
            moved = x.copy()
            moved[i] = beside[i]
            there = self.misses(moved)
            with np.errstate(all="ignore"):
                slopes[:, i] = (there - misses) / (beside[i] - x[i])
        return np.where(np.isfinite(slopes), slopes, 0)

    def terms(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The sizes (e,) that the tolerance is relative to. For a linear function, Σ|aᵢxᵢ|."""
        return np.abs(slopes) @ np.maximum(np.abs(x), _LEAST_TERM * self.units)

    def violation(self, x: np.ndarray) -> float:
        """The most by which `x` (d,) misses one; 0 within the tolerance, and +inf for NaN."""
        if not len(self.rows) or not (misses := self.misses(x)).any():
            return 0.0
        if not np.isfinite(misses).all():
            return np.inf
        sizes = np.abs(misses)
        broken = sizes > EQUALITY_TOLERANCE * np.abs(self.totals)
        if broken.any():
            broken &= sizes > EQUALITY_TOLERANCE * self.terms(x, self.slopes(x, misses))
        return float(np.max(sizes[broken], initial=0))


def values_of(function: Callable[..., Any], x: np.ndarray, count: int | None = None) -> np.ndarray:
    """The `count` numbers that a constraint's `function` gives at `x`."""
    returned = function(x.copy())
    try:
        values = np.ravel(returned)
        if values.dtype.kind in "biuf" and count in (None, len(values)):
            return values.astype(float)
    except ValueError:
        pass
    raise ValueError(
        f"a NonlinearConstraint must return {count or 'real'} numbers, "
        f"but returned {reprlib.repr(returned)} at x = {x.tolist()}"
    )


@dataclasses.dataclass(frozen=True)
class Limits:
    """`lower` and `upper` (m,) limits on some values; either may be infinite."""

    lower: np.ndarray
    upper: np.ndarray

    def excess(self, values: np.ndarray, slack: Any = 0.0) -> np.ndarray:
        """How far `values` (..., m) pass each finite limit, less `slack`: (..., sides)."""
        above = np.isfinite(self.upper)
        below = np.isfinite(self.lower)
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
class CheapConstraints:
    """Constraints that cost nothing: `matrix` (l, d) · x within `linear`, each of the `functions`
    within its limits, `equations` (e, d) · x = `totals` (e,), and the `nonlinear_equalities`.

    `written` describes them for the checkpoint as the user gave them, whatever was made of them.
    """

    matrix: np.ndarray
    linear: Limits
    functions: tuple[tuple[Callable[..., Any], Limits], ...]
    equations: np.ndarray
    totals: np.ndarray
    nonlinear_equalities: NonlinearEqualities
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
        return float(
            np.max([self.nonlinear_equalities.violation(x), *self.excess(x), *misses[broken]])
        )


_Functions = list[tuple[Callable[..., Any], Limits]]
_Pair = list[tuple[int, float]]


def make_cheap(
    constraints: Any, box: Box, near: Box, middle: np.ndarray, space: Space | None = None
) -> CheapConstraints:
    """Check `constraints` on `box`, and sort the equalities from the inequalities.

    Functions are called at `middle` (d,) to learn their size, and `near` it to compare them.
    They take the points of the `space`, and what is returned takes its codes.
    """
    matrix, linear, functions = _read(constraints, middle, space)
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
    equal = ends[0] == ends[1]
    count = len(matrix)
    limits = Limits(np.where(equal, -np.inf, ends[0]), np.where(equal, np.inf, ends[1]))
    bounded = []
    held = []
    rows = np.arange(0)
    first = count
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
    nonlinear_equalities = NonlinearEqualities(
        tuple(held), places, ends[0, chosen], leading[chosen], box, units
    )
    equations = matrix[leading[:count]]
    totals = ends[0, :count][leading[:count]]
    if nonlinear_equalities.leading.any():
        nonlinear_equalities, equations, totals = _straightened(
            nonlinear_equalities, equations, totals, near
        )
    rest = np.flatnonzero(~equal[:count])
    return CheapConstraints(
        matrix[rest],
        limits.take(rest),
        tuple(bounded),
        equations,
        totals,
        nonlinear_equalities,
        written,
    )


def _joined(ends: np.ndarray, pairs: list[_Pair]) -> tuple[np.ndarray, np.ndarray]:
    """The limits (2, m) with each pair made an equality, and the rows (m,) that stand for one."""
    leading = ends[0] == ends[1]
    ends = ends.copy()
    for pair in pairs:
        if not any(ends[0, row] == ends[1, row] for row, _ in pair):
            leading[pair[0][0]] = True
        for row, limit in pair:
            ends[:, row] = limit
    return ends, leading


def _straightened(
    nonlinear_equalities: NonlinearEqualities, equations: np.ndarray, totals: np.ndarray, near: Box
) -> tuple[NonlinearEqualities, np.ndarray, np.ndarray]:
    """Move functions that prove linear to the `equations`, which each save the search an axis."""
    forms, offsets, straight = linear_forms(nonlinear_equalities.misses, near)
    straight &= nonlinear_equalities.leading
    nonlinear_equalities = dataclasses.replace(
        nonlinear_equalities, leading=nonlinear_equalities.leading & ~straight
    )
    return (
        nonlinear_equalities,
        np.vstack([equations, forms[straight]]),
        np.r_[totals, -offsets[straight]],
    )


def _read(
    constraints: Any, probe: np.ndarray, space: Space | None
) -> tuple[np.ndarray, Limits, _Functions]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    rows = [np.empty((0, len(probe) + 2))]
    functions = []
    for i, constraint in enumerate(() if constraints is None else listed):
        name = f"constraints[{i}]"
        if isinstance(constraint, LinearConstraint):
            matrix = _matrix(name, constraint.A, len(probe))
            limits = make_limits(name, constraint.lb, constraint.ub, len(matrix))
            matrix, offsets = _on_codes(name, matrix, space) if space else (matrix, 0)
            rows.append(np.column_stack([matrix, limits.lower - offsets, limits.upper - offsets]))
        elif isinstance(constraint, NonlinearConstraint):
            function = constraint.fun
            if space and space.tree is not None:
                function = functools.partial(_decoding, function, space)
            count = len(values_of(function, probe))
            limits = make_limits(name, constraint.lb, constraint.ub, count)
            functions.append((function, limits))
        else:
            raise ValueError(
                f"{name} must be a LinearConstraint or a NonlinearConstraint of scipy.optimize, "
                f"not {reprlib.repr(constraint)}"
            )
    table = np.concatenate(rows)
    return table[:, :-2], Limits(table[:, -2], table[:, -1]), functions


def _decoding(function: Callable[..., Any], space: Space, codes: np.ndarray) -> Any:
    return function(space.decode(codes))


def _on_codes(name: str, matrix: np.ndarray, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """A matrix (l, d) and offsets (l,) that give from the codes what `matrix` does from values."""
    for i in np.flatnonzero(matrix.any(axis=0) & (space.choice_counts > 0)):
        raise ValueError(f"{name} has a coefficient for {space.names[i]}, which is a choice")
    lows, _, steps = np.transpose([each.steps or (0, 0, 1) for each in space.owners])
    return matrix * steps, matrix @ lows


def _meeting(
    matrix: np.ndarray, functions: _Functions, ends: np.ndarray, near: Box
) -> Iterator[_Pair]:
    """Pairs of inequalities that leave no room between them, each as its row and its limit."""
    rows, uppers = np.nonzero((np.isfinite(ends) & (ends[0] < ends[1])).T)
    if len(set(rows)) < 2:
        return
    limits = ends[uppers, rows]
    signs = np.where(uppers, 1, -1)[:, None]
    # Linear rows are compared exactly, by their coefficients and limits.
    linear = rows < len(matrix)
    sides = signs[linear] * np.column_stack([matrix[rows[linear]], limits[linear]])
    pairs = list(opposed(sides, np.abs(sides)))
    if functions:
        points = probes(near)
        values = [[values_of(f, x, len(its.lower)) for x in points] for f, its in functions]
        table = np.hstack([points @ matrix.T, *values]).T[rows]
        varies = np.array([len(np.unique(row)) > len(row) / 4 for row in table])
        sides = np.where(varies[:, None], signs * (table - limits[:, None]), 0)
        found = opposed(sides, np.abs(table) + np.abs(limits[:, None]))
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


def probes(box: Box) -> np.ndarray:
    """Points (n, d) of `box` at which functions are compared; always the same ones."""
    return box.from_unit(np.random.default_rng(0).random((_PROBES, len(box.free))))


def opposed(sides: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[int, int]]:
    """The pairs i < j of rows of `sides` (s, n) that are negative multiples of each other.

    `sizes` (s, n) are those of the numbers that each entry was rounded among.
    """
    known = np.isfinite(sides)
    sides = np.where(known, sides, 0)
    sizes = np.where(known, sizes, 0)
    largest = np.abs(sides).max(axis=1, keepdims=True) + np.finfo(float).tiny
    sides = sides / largest
    sizes = sizes / largest
    products = sides @ sides.T
    lengths = np.sqrt(np.diag(products))
    for i, j in np.argwhere(np.triu(products < -0.999999 * np.outer(lengths, lengths))).tolist():
        slack = _ROUNDING * (sizes[i] + sizes[j] + np.abs(sides[i]) * sizes[[i, j]].max())
        if (known[i] == known[j]).all() and (np.abs(sides[i] + sides[j]) <= slack).all():
            yield i, j


def linear_forms(
    function: Callable[[np.ndarray], np.ndarray], box: Box
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A matrix (m, d), offsets (m,), and which of `function`'s values (m,) they give in `box`."""
    # From the point nearest to zero, the offsets lose the fewest digits.
    base = np.clip(0.0, box.lower, box.upper)
    ends = np.where(box.upper - base >= base - box.lower, box.upper, box.lower)
    corners = np.where(np.eye(len(base), dtype=bool), ends, base)
    points = probes(box)
    with np.errstate(all="ignore"):
        rises = np.array([function(x) for x in corners]) - (first := function(base))
        matrix = rises.T / np.where(ends == base, 1, ends - base)
        offsets = first - matrix @ base
        misses = np.abs(points @ matrix.T + offsets - [function(x) for x in points])
        sizes = np.abs(matrix) @ np.abs(ends) + np.abs(offsets)
    return matrix, offsets, np.isfinite(sizes) & (misses <= _ROUNDING * sizes).all(axis=0)
