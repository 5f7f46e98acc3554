"""SciPy's constraint objects, checked once and then asked how far a point breaks them."""

import dataclasses
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

# Relative to the size of the limit and of a linear constraint's terms.
INEQUALITY_TOLERANCE, EQUALITY_TOLERANCE = 1e-12, 1e-9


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

    def loosened(self, share: float) -> "Limits":
        return Limits(self.lower - share * abs(self.lower), self.upper + share * abs(self.upper))

    def as_json(self) -> list[list[float | None]]:
        pairs = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        return [[limit if np.isfinite(limit) else None for limit in pair] for pair in pairs]


@dataclasses.dataclass(frozen=True)
class Cheap:
    """Constraints that cost nothing: `matrix` (l, d) · x within `linear`, each of the `functions`
    within its limits, and `equations` (e, d) · x = `totals` (e,).
    """

    matrix: np.ndarray
    linear: Limits
    functions: tuple[tuple[Callable[..., Any], Limits], ...]
    equations: np.ndarray
    totals: np.ndarray

    def __bool__(self) -> bool:
        return bool(len(self.matrix) or self.functions or len(self.totals))

    def excess(self, x: np.ndarray) -> np.ndarray:
        """A number for each side of each inequality, at most 0 where it holds. NaN becomes +inf."""
        terms = np.abs(self.matrix) @ np.abs(x)
        parts = [self.linear.excess(self.matrix @ x, INEQUALITY_TOLERANCE * terms)]
        for function, limits in self.functions:
            values = _values(function, x, len(limits.lower))
            parts.append(limits.loosened(INEQUALITY_TOLERANCE).excess(values))
        excess = np.concatenate(parts)
        return np.where(np.isnan(excess), np.inf, excess)

    def violation(self, x: np.ndarray) -> float:
        """The most by which `x` (d,) breaks a constraint; 0 within the tolerances."""
        misses = np.abs(self.equations @ x - self.totals)
        broken = misses > EQUALITY_TOLERANCE * (np.abs(self.equations) @ np.abs(x))
        return float(np.max([0.0, *self.excess(x), *misses[broken]]))

    def as_json(self) -> dict[str, Any]:
        return {
            "inequalities": list(zip(self.matrix.tolist(), self.linear.as_json(), strict=True)),
            "equalities": list(zip(self.equations.tolist(), self.totals.tolist(), strict=True)),
            "nonlinear_limits": [limits.as_json() for _, limits in self.functions],
        }


def make_cheap(constraints: Any, probe: np.ndarray) -> Cheap:
    """Check `constraints`. Each function is called once, at `probe` (d,), to learn its size."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    rows, functions = [np.empty((0, len(probe) + 2))], []
    for i, constraint in enumerate(() if constraints is None else listed):
        name = f"constraints[{i}]"
        if isinstance(constraint, LinearConstraint):
            matrix = _matrix(name, constraint.A, len(probe))
            limits = make_limits(name, constraint.lb, constraint.ub, len(matrix))
            rows.append(np.column_stack([matrix, limits.lower, limits.upper]))
        elif isinstance(constraint, NonlinearConstraint):
            count = len(_values(constraint.fun, probe))
            limits = make_limits(name, constraint.lb, constraint.ub, count)
            refuse_equalities(name, limits)
            functions.append((constraint.fun, limits))
        else:
            raise ValueError(
                f"{name} must be a LinearConstraint or a NonlinearConstraint of scipy.optimize, "
                f"not {reprlib.repr(constraint)}"
            )
    table = np.concatenate(rows)
    equal = table[:, -2] == table[:, -1]
    linear = Limits(table[~equal, -2], table[~equal, -1])
    return Cheap(table[~equal, :-2], linear, tuple(functions), table[equal, :-2], table[equal, -1])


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


def refuse_equalities(name: str, limits: Limits) -> None:
    if (limits.lower == limits.upper).any():
        raise ValueError(
            f"{name} is an equality, and only linear ones are supported: "
            "solve it for one variable, or give it a band between two limits"
        )


def _matrix(name: str, coefficients: Any, dim: int) -> np.ndarray:
    dense = coefficients.toarray() if scipy.sparse.issparse(coefficients) else coefficients
    matrix = np.array(dense, dtype=float)
    if matrix.shape[1] != dim:
        raise ValueError(f"{name} has {matrix.shape[1]} columns, but there are {dim} variables")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} has a coefficient that is not finite")
    return matrix


def _values(function: Callable[..., Any], x: np.ndarray, count: int | None = None) -> np.ndarray:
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
