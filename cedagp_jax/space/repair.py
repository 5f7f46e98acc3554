"""Repair: moving a point until it satisfies the cheap constraints."""

import functools
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import scipy.optimize

from cedagp_jax.space.box import point_key
from cedagp_jax.space.region import Region

_SAMPLES = 64  # of the search for a first feasible point
_STARTS = 8
_INSIDE = 1e-11  # a projection aims this far inside, in typical sizes of the constraint
_NEIGHBOURS = 200
_HALVINGS = 30
_NEWTON_STEPS = 100
_BACKTRACKS = 12
_CLOSE = 1e-15  # relative to the terms: as close as rounding allows
_DEPENDENT = 1e-6  # differences cannot tell equalities apart more finely


class Repair:
    """Finds feasible points of `region`. The same question always gets the same answer."""

    def __init__(self, region: Region) -> None:
        self._region = region

    @functools.cached_property
    def least_violating(self) -> np.ndarray:
        """A feasible point (d,) if one can be found, or else the closest miss."""
        region = self._region

        def violation(unit: np.ndarray) -> float:
            return min(region.cheap.violation(region.point(unit)), 1e100)

        if not region.cheap:
            return region.point(self._samples[0])
        ranked = sorted(self._samples, key=violation)
        if violation(ranked[0]) == 0 or not len(region.searched):
            return region.point(ranked[0])
        for unit in ranked[:_STARTS]:
            if (x := next(filter(region.admits, self._near(unit)), None)) is not None:
                return x
        found = scipy.optimize.differential_evolution(
            violation,
            [(0, 1)] * len(region.searched),
            init=np.array(ranked),
            maxiter=200,
            polish=False,
            seed=0,
            callback=lambda intermediate_result: intermediate_result.fun == 0,
        )
        return self._point(found.x)

    def feasible(self, unit: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """A feasible point (d,) near `unit` (k,). `anchor` (d,) is any feasible point."""
        region = self._region
        if region.admits(x := self._point(unit)):
            return x
        if (near := next(filter(region.admits, self._near(unit)), None)) is not None:
            return near
        # Without usable slopes, only the way to a feasible point is known to cross the boundary.
        inside = region.to_unit(anchor)
        outside = unit
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            if region.admits(x := self._point(middle)):
                inside = middle
                anchor = x
            else:
                outside = middle
        return anchor

    def walk(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Every point that differs from `x` (d,) only in its integers, fewest steps first."""
        region = self._region
        movable = region.searched[region.grid.whole]
        queue = deque([x])
        seen = {point_key(x[movable])}
        while queue:
            yield region.completed(here := queue.popleft())
            for there in self._steps(here):
                if (key := point_key(there[movable])) not in seen:
                    seen.add(key)
                    queue.append(there)

    def _steps(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """The points one step from `x` (d,): in an integer, or to any choice of a category."""
        region = self._region
        box = self._region.box
        for i in region.searched[region.grid.whole]:
            count = region.choices[i]
            numbers = (x[i] + np.arange(1, count)) % count if count else (x[i] - 1, x[i] + 1)
            for number in numbers:
                if box.lower[i] <= number <= box.upper[i]:
                    there = x.copy()
                    there[i] = number
                    yield there

    def _point(self, unit: np.ndarray) -> np.ndarray:
        return projected(self._region, self._region.point(unit))

    def _near(self, unit: np.ndarray) -> Iterator[np.ndarray]:
        """Points near `unit` (k,) that are likely to be feasible, the most wanted first."""
        region = self._region
        whole = self._region.grid.whole
        if region.cheap.nonlinear_equalities.leading.any():
            yield (x := self._point(unit))
            unit = region.to_unit(x)
        nearest = self._project(unit, np.zeros_like(whole))
        # A step beyond the boundary keeps points apart that would otherwise share a corner.
        for beyond in (1.0, 0.1, 0.0):
            yield self._point(np.clip(nearest + beyond * (nearest - unit), 0, 1))
        if whole.any():
            x = region.point(nearest)
            if not whole.all():
                yield self._point(self._project(region.to_unit(x), whole))
            yield from (projected(region, near) for near in islice(self.walk(x), _NEIGHBOURS))

    def _project(self, unit: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The closest (k,) to `unit` that keeps the constraints and the `held` (k,) variables."""

        def room(trial: np.ndarray) -> np.ndarray:
            excess = self._region.relaxed_excess(np.clip(trial, 0, 1))
            return -np.clip(excess / self._sizes, -1e9, 1e9) - _INSIDE

        def misses(trial: np.ndarray) -> np.ndarray:
            return np.clip(self._misses(np.clip(trial, 0, 1)) / self._miss_sizes, -1e9, 1e9)

        kinds = ("ineq", room, self._sizes), ("eq", misses, self._miss_sizes)
        constraints = [{"type": kind, "fun": fun} for kind, fun, sizes in kinds if len(sizes)]
        if not constraints:
            return unit
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = scipy.optimize.minimize(
                lambda trial: (np.sum((trial - unit) ** 2) / 2, trial - unit),
                unit,
                jac=True,
                method="SLSQP",
                bounds=scipy.optimize.Bounds(np.where(held, unit, 0), np.where(held, unit, 1)),
                constraints=constraints,
                options={"ftol": _INSIDE / 10, "maxiter": 30},
            )
        return np.clip(found.x, 0, 1) if np.isfinite(found.x).all() else unit

    def _misses(self, unit: np.ndarray) -> np.ndarray:
        equalities = self._region.cheap.nonlinear_equalities
        misses = equalities.misses(self._region.relaxed_point(unit))[equalities.leading]
        return np.where(np.isnan(misses), np.inf, misses)

    @functools.cached_property
    def _samples(self) -> np.ndarray:
        shares = np.random.default_rng(0).random((_SAMPLES, len(self._region.searched)))
        return self._region.typical(shares)

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        return self._typical_sizes(self._region.relaxed_excess)

    @functools.cached_property
    def _miss_sizes(self) -> np.ndarray:
        return self._typical_sizes(self._misses)

    def _typical_sizes(self, values: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        sizes = np.median(np.abs([values(unit) for unit in self._samples]), axis=0)
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)


def projected(region: Region, x: np.ndarray) -> np.ndarray:
    """`x` (d,) with its real variables moved onto the equalities, as nearly as can be done.

    Each step is the shortest, measured in the variables' ranges.
    """
    equalities = region.cheap.nonlinear_equalities
    leading = equalities.leading
    if not leading.any() or region.grid.whole.all():
        return x
    misses = equalities.misses(x)
    for _ in range(_NEWTON_STEPS):
        if not np.isfinite(misses).all():
            break
        slopes = equalities.slopes(x, misses)
        if (np.abs(misses) <= _CLOSE * equalities.terms(x, slopes))[leading].all():
            break
        step, weights = _newton(region, x, misses[leading], slopes[leading])
        distance = np.abs(weights * misses[leading]).sum()
        for halvings in range(_BACKTRACKS):
            trial = region.completed(x + step / 2**halvings)
            left = equalities.misses(trial)
            if np.abs(weights * left[leading]).sum() < distance:
                x = trial
                misses = left
                break
        else:
            break
    return x


def _newton(
    region: Region, x: np.ndarray, misses: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A step (d,) that leaves no bound that `x` is on, and the weights that even out `misses`."""
    moves = region.tangents(x)[:, ~region.grid.whole]
    box = region.box
    effects = slopes @ moves
    largest = np.abs(effects).max(axis=1)
    weights = 1 / np.where(largest > 1e-300, largest, 1)
    held = np.zeros(len(x), bool)
    while True:
        # A variable is held by moving only in the directions that leave it as it is.
        rows = moves[held] / np.abs(moves[held]).max(axis=1, keepdims=True)
        free = np.eye(moves.shape[1]) - np.linalg.pinv(rows) @ rows
        free[np.abs(free) < 1e-12] = 0
        shares = np.linalg.lstsq(weights[:, None] * effects @ free, -weights * misses, _DEPENDENT)
        step = np.where(held, 0, moves @ shares[0])
        blocked = ((x <= box.lower) & (step < 0)) | ((x >= box.upper) & (step > 0))
        if not blocked.any():
            return step, weights
        held |= blocked
