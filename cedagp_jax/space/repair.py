"""Points moved until they satisfy the cheap constraints, or until they are new."""

import functools
import warnings
from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.optimize

from cedagp_jax.space.box import point_key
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
        return region.point(found.x)

    def feasible(self, unit: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """A feasible point (d,) near `unit` (k,). `anchor` (d,) is any feasible point."""
        region = self._region
        if region.admits(x := region.point(unit)):
            return x
        if (near := next(filter(region.admits, self._near(unit)), None)) is not None:
            return near
        # Without usable slopes, only the way to a feasible point is known to cross the boundary.
        inside, outside = region.to_unit(anchor), unit
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            if region.admits(x := region.point(middle)):
                inside, anchor = middle, x
            else:
                outside = middle
        return anchor

    def walk(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Every point that differs from `x` (d,) only in its integers, fewest steps first."""
        region, box = self._region, self._region.box
        movable = region.searched[region.grid.whole]
        queue, seen = deque([x]), {point_key(x[movable])}
        while queue:
            yield region.completed(here := queue.popleft())
            for i in movable:
                for number in (here[i] - 1, here[i] + 1):
                    there = here.copy()
                    there[i] = number
                    key = point_key(there[movable])
                    if box.lower[i] <= number <= box.upper[i] and key not in seen:
                        seen.add(key)
                        queue.append(there)

    def _near(self, unit: np.ndarray) -> Iterator[np.ndarray]:
        """Points near `unit` (k,) that are likely to be feasible, the most wanted first."""
        region, whole = self._region, self._region.grid.whole
        nearest = self._project(unit, np.zeros_like(whole))
        # A step beyond the boundary keeps points apart that would otherwise share a corner.
        for beyond in (1.0, 0.1, 0.0):
            yield region.point(np.clip(nearest + beyond * (nearest - unit), 0, 1))
        if whole.any():
            x = region.point(nearest)
            if not whole.all():
                yield region.point(self._project(region.to_unit(x), whole))
            yield from islice(self.walk(x), _NEIGHBOURS)

    def _project(self, unit: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The closest (k,) to `unit` that keeps the inequalities and the `held` (k,) variables."""
        if not len(self._sizes):
            return unit

        def room(trial: np.ndarray) -> np.ndarray:
            excess = self._region.relaxed_excess(np.clip(trial, 0, 1))
            return -np.clip(excess / self._sizes, -1e9, 1e9) - _INSIDE

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = scipy.optimize.minimize(
                lambda trial: (np.sum((trial - unit) ** 2) / 2, trial - unit),
                unit,
                jac=True,
                method="SLSQP",
                bounds=scipy.optimize.Bounds(np.where(held, unit, 0), np.where(held, unit, 1)),
                constraints={"type": "ineq", "fun": room},
                options={"ftol": _INSIDE / 10, "maxiter": 30},
            )
        return np.clip(found.x, 0, 1) if np.isfinite(found.x).all() else unit

    @functools.cached_property
    def _samples(self) -> np.ndarray:
        return np.random.default_rng(0).random((_SAMPLES, len(self._region.searched)))

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        """Each inequality's typical size over the box."""
        sizes = np.median(np.abs([self._region.relaxed_excess(u) for u in self._samples]), axis=0)
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)
