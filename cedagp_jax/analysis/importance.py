"""Which variables of a run matter, or why its evaluations cannot tell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from cedagp_jax.analysis import shares
from cedagp_jax.analysis.findings import Findings
from cedagp_jax.analysis.saved_problem import has_nonlinear_equality
from cedagp_jax.drivers.blas import one_blas_thread
from cedagp_jax.space.box import Box
from cedagp_jax.space.guess import Guess
from cedagp_jax.space.region import Region

_MOST_VARIABLES = 200
_LEAST_POINTS, _POINTS_PER_VARIABLE = 20, 3
_LEAST_SPAN = 0.1  # of the bounds
_TIED = 0.95  # of a variable's variance that the others explain
_MOST_MISSED, _WIDEST_RANGE = 0.4, 0.5
_DRAWS = 1024
_NAMES_SHOWN = 5


class Importance(NamedTuple):
    """The `variables` (k,) that are not pinned, the weightiest first, and their `shares`.

    Each was drawn from the range `tried` (k, 2), starting from the `rows` of the run.
    """

    variables: np.ndarray
    shares: shares.Shares
    tried: np.ndarray
    rows: np.ndarray


class CannotTell(Exception):
    """The evaluations do not show which variables matter; the message says why."""


def importance_of(run: Findings) -> Importance:
    region, free = run.demands.region, run.demands.region.bounds.free
    _check_problem(run)
    sight = _in_sight(run)
    rows = np.flatnonzero(~run.failed & sight.holds(run.xs))
    needed = max(_LEAST_POINTS, _POINTS_PER_VARIABLE * len(free))
    nearby = " near the guess or the best point" * bool(region.chart.stretched.any())
    _check_count(len(rows), needed, f"successful evaluations{nearby}")
    unit = region.to_unit(run.xs[rows])
    low, span = unit.min(axis=0), np.ptp(unit, axis=0)
    names = [run.names[i] for i in free]
    narrow = span < _LEAST_SPAN * np.ptp(region.to_unit(np.array(sight[:2])), axis=0)
    _refuse(names, narrow, "too little of the range has a value for {}")
    tried = np.column_stack([run.xs[rows].min(axis=0), run.xs[rows].max(axis=0)])
    with one_blas_thread():
        spread = shares.spread_out((unit - low) / span)
        x, rows = (unit[spread] - low) / span, rows[spread]
        _check_count(len(rows), needed, "points that lie apart")
        if not np.ptp(run.values[rows] / 2):
            raise CannotTell(f"the value is the same at {len(rows)} points that lie apart")
        _refuse(names, _follow_the_others(x), "these only moved together with others: {}")
        draws = (region.to_unit(_draws(region, tried)) - low) / span
        found = shares.estimate(x, run.values[rows], draws)
    if found.missed > _MOST_MISSED:
        raise CannotTell(
            f"a model of the values explains only {1 - found.missed:.0%} of their variance at "
            "points it has not seen, as happens with noise, a rugged function or too few points"
        )
    unsure = found.high - found.low > _WIDEST_RANGE
    _refuse(names, unsure, "the share of {} depends too much on which points are used")
    order = np.argsort(-found.shares, kind="stable")
    found = found._replace(shares=found.shares[order], low=found.low[order], high=found.high[order])
    return Importance(free[order], found, tried[free[order]], rows)


def _check_problem(run: Findings) -> None:
    region = run.demands.region
    if len(region.bounds.free) < 2:
        raise CannotTell("there are not two free variables to compare")
    if len(region.bounds.free) > _MOST_VARIABLES:
        raise CannotTell(f"the estimate takes at most {_MOST_VARIABLES} variables")
    if len(region.searched) < len(region.bounds.free) or has_nonlinear_equality(run.identity):
        raise CannotTell("an equality ties the variables, so that none moves alone")


def _in_sight(run: Findings) -> Box:
    """The bounds; where those give no scale, the stretch about the guess and the best point.

    A search strays by many powers of ten there, and the shares would only say where it did.
    """
    region = run.demands.region
    if region.guess is None or run.best is None:
        return region.bounds
    best, scales = run.xs[run.best], region.guess.scales
    sizes = np.where(region.box.log | (scales == 0), scales, np.maximum(scales, np.abs(best)))
    first, last = (about.near(region.box) for about in (region.guess, Guess(best, sizes)))
    lower, upper = np.minimum(first.lower, last.lower), np.maximum(first.upper, last.upper)
    return region.box._replace(lower=lower, upper=upper)


def _check_count(count: int, needed: int, what: str) -> None:
    if count < needed:
        raise CannotTell(f"it takes {needed} {what}, and the run has {count}")


def _refuse(names: Sequence[str], faulty: np.ndarray, complaint: str) -> None:
    if listed := [names[i] for i in np.flatnonzero(faulty).tolist()]:
        more = f" and {len(listed) - _NAMES_SHOWN} more" * (len(listed) > _NAMES_SHOWN)
        raise CannotTell(complaint.format(", ".join(listed[:_NAMES_SHOWN]) + more))


def _follow_the_others(x: np.ndarray) -> np.ndarray:
    """Which columns of `x` (n, k) are nearly linear in the rest."""
    x = x - x.mean(axis=0)
    x /= np.linalg.norm(x, axis=0) + 1e-300
    return np.diag(np.linalg.inv(x.T @ x + 1e-9 * np.eye(x.shape[1]))) > 1 / (1 - _TIED)


def _draws(region: Region, tried: np.ndarray) -> np.ndarray:
    """Points (m, d) within `tried` (d, 2), even on the search's own scales."""
    beyond = np.outer([-0.5, 0.5], region.integers)  # each whole number has an equal cell
    low, high = region.to_unit(tried.T + beyond)
    unit = low + (high - low) * qmc.Sobol(len(low), seed=0).random(_DRAWS)
    # Shuffled, or the sequence would keep step with the points that it is paired with.
    xs = region.chart.from_unit(np.random.default_rng(0).permutation(unit))
    return np.clip(np.where(region.integers, np.round(xs), xs), *tried.T)
