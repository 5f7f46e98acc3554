"""Points moved until they satisfy the cheap constraints, or until they are new."""

import functools
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import scipy.optimize

from cedagp_jax.space.box import point_key
from cedagp_jax.space.landing import landed
from cedagp_jax.space.region import Region

_SAMPLES, _STARTS = 64, 8  # of the search for a first feasible point
_INSIDE = 1e-11  # a projection aims this far inside, in typical sizes of the constraint
_NEIGHBOURS = 200
_HALVINGS = 30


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
        inside, outside = region.to_unit(anchor), unit
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            if region.admits(x := self._point(middle)):
                inside, anchor = middle, x
            else:
                outside = middle
        return anchor

    def walk(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Every point that differs from `x` (d,) only in its integers, fewest steps first."""
        region = self._region
        movable = region.searched[region.grid.whole]
        queue, seen = deque([x]), {point_key(x[movable])}
        while queue:
            yield region.completed(here := queue.popleft())
            for there in self._steps(here):
                if (key := point_key(there[movable])) not in seen:
                    seen.add(key)
                    queue.append(there)

    def _steps(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """The points one step from `x` (d,): in an integer, or to any choice of a category."""
        region, box = self._region, self._region.box
        for i in region.searched[region.grid.whole & ~region.grid.flags]:
            for number in (x[i] - 1, x[i] + 1):
                if box.lower[i] <= number <= box.upper[i]:
                    there = x.copy()
                    there[i] = number
                    yield there
        for flags in region.categories:
            for choice in np.roll(np.eye(len(flags)), np.argmax(x[flags]), axis=1):
                there = x.copy()
                there[flags] = choice
                yield there

    def _point(self, unit: np.ndarray) -> np.ndarray:
        return landed(self._region, self._region.point(unit))

    def _near(self, unit: np.ndarray) -> Iterator[np.ndarray]:
        """Points near `unit` (k,) that are likely to be feasible, the most wanted first."""
        region, whole = self._region, self._region.grid.whole
        if region.cheap.curved.leading.any():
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
            yield from (landed(region, near) for near in islice(self.walk(x), _NEIGHBOURS))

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
        curved = self._region.cheap.curved
        misses = curved.misses(self._region.relaxed_point(unit))[curved.leading]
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
