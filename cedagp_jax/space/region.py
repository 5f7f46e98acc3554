"""The method's unit box, when some variables are integers or follow from linear equalities."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from cedagp_jax.algorithms.plus.grid import Axis, Grid
from cedagp_jax.space.box import Box
from cedagp_jax.space.cheap import INEQUALITY_TOLERANCE, Cheap, Limits

_LARGEST_INTEGER = 1e12  # the unit box resolves a cell at this size to three digits
_RELUCTANCE = 1e-6  # to solve for an integer variable, which may not come out whole


def whole_bounds(box: Box, integers: np.ndarray, names: Sequence[str]) -> Box:
    """`box`, with the bounds of the `integers` (d,) moved inward to whole numbers."""
    lower = np.where(integers, np.ceil(box.lower) + 0.0, box.lower)
    upper = np.where(integers, np.floor(box.upper) + 0.0, box.upper)
    for i in np.flatnonzero(integers).tolist():
        bounds = f"bounds of the integer {names[i]}, ({box.lower[i]}, {box.upper[i]}),"
        if lower[i] > upper[i]:
            raise ValueError(f"{bounds} hold no whole number")
        if max(-lower[i], upper[i]) > _LARGEST_INTEGER:
            raise ValueError(f"{bounds} pass ±{_LARGEST_INTEGER:g}")
    return Box(lower, upper, box.log, np.flatnonzero(lower < upper))


class Region:
    """The points of `box` that are whole in the `integers` (d,) and satisfy `cheap`.

    Each independent equality is solved for one variable, a pivot, whose bounds become two more
    inequalities. The other free variables are `searched` (k,).
    """

    def __init__(self, box: Box, integers: np.ndarray, cheap: Cheap) -> None:
        self.box, self.integers, self.cheap = box, integers, cheap
        self._pivots = _pivots(box, integers, cheap.equations)
        self._row_sizes = np.abs(cheap.equations).max(axis=1, keepdims=True) + np.finfo(float).tiny
        self._solver = np.linalg.pinv((cheap.equations / self._row_sizes)[:, self._pivots])
        self._pivot_bounds = Limits(box.lower[self._pivots], box.upper[self._pivots])
        self.searched = np.setdiff1d(box.free, self._pivots)
        # Half a cell beyond each bound gives every whole number an equal share.
        beyond = 0.5 * (integers & (box.lower < box.upper))
        self._outer = Box(box.lower - beyond, box.upper + beyond, box.log, self.searched)
        columns = enumerate(self.searched)
        axes = (
            Axis(k, float(box.lower[i]), float(box.upper[i]), bool(box.log[i]))
            for k, i in columns
            if integers[i]
        )
        self.grid = Grid(len(self.searched), tuple(axes))

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        """Map (..., d) to (..., k)."""
        return self._outer.to_unit(x)

    def point(self, unit: np.ndarray) -> np.ndarray:
        """The point (d,) at `unit` (k,): in the box and whole, but perhaps infeasible."""
        return self.completed(self._rounded(self._outer.from_unit(unit)))

    def completed(self, x: np.ndarray) -> np.ndarray:
        """`x` (d,) with its pivots solved for, as far as their bounds and integrality allow."""
        return self._rounded(self._solved(x))

    def admits(self, x: np.ndarray) -> bool:
        return self.cheap.violation(x) == 0

    def excess(self, x: np.ndarray) -> np.ndarray:
        """The inequalities at `x` (d,), the pivots' bounds included; at most 0 where they hold."""
        x = self._solved(x)
        slack = INEQUALITY_TOLERANCE * (self._pivot_bounds.upper - self._pivot_bounds.lower)
        inside = np.clip(x, self.box.lower, self.box.upper)
        bounds = self._pivot_bounds.excess(x[self._pivots], slack)
        return np.concatenate([self.cheap.excess(inside), bounds])

    def relaxed_excess(self, unit: np.ndarray) -> np.ndarray:
        """`excess` at `unit` (k,) without rounding, which makes it smooth."""
        return self.excess(self._outer.from_unit(unit))

    def _solved(self, x: np.ndarray) -> np.ndarray:
        x = x.copy()
        x[self._pivots] = 0
        misses = self.cheap.totals - self.cheap.equations @ x
        x[self._pivots] = self._solver @ (misses / self._row_sizes[:, 0])
        return x

    def _rounded(self, x: np.ndarray) -> np.ndarray:
        whole = np.where(self.integers, np.round(x) + 0.0, x)  # adding zero turns −0.0 into 0.0
        return np.clip(whole, self.box.lower, self.box.upper)


def _pivots(box: Box, integers: np.ndarray, equations: np.ndarray) -> np.ndarray:
    """The variables to solve for: those that move the `equations` (e, d) most, reals first."""
    effects = (equations * (box.upper - box.lower))[:, box.free]
    effects = effects[effects.any(axis=1)]
    if not effects.size:
        return np.array([], dtype=int)
    effects /= np.abs(effects).max(axis=1, keepdims=True)
    # Among integers, the one with the smallest coefficient is the likeliest to come out whole.
    sizes = np.abs(equations[:, box.free]).max(axis=0)
    lengths = np.linalg.norm(effects, axis=0)
    used = sizes > 0
    reluctant = _RELUCTANCE * sizes[used].min() / np.where(used, sizes * lengths, 1)
    weighted = effects * np.where(integers[box.free], reluctant, 1)
    order = scipy.linalg.qr(weighted, mode="r", pivoting=True)[1]
    return np.sort(box.free[order[: np.linalg.matrix_rank(effects)]])
