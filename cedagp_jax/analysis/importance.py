"""Which variables of a run matter: each one's share in the change of the value, when drawn afresh.

A search crowds its points near its best one, where every variable, inert or not, goes with low
values. So the points are thinned, and the changes are those of a model. They start from the points
themselves: a search sees too little of its box for shares over all of it to be trusted.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from cedagp_jax.analysis import value_model
from cedagp_jax.analysis.findings import Findings
from cedagp_jax.host import one_blas_thread
from cedagp_jax.space.box import Box
from cedagp_jax.space.guess import Guess
from cedagp_jax.space.problem import has_nonlinear_equality
from cedagp_jax.space.region import Region

_MOST_VARIABLES = 200
_LEAST_POINTS = 20
_POINTS_PER_VARIABLE = 3
_LEAST_SPAN = 0.1  # of the bounds
_TIED = 0.95  # of a variable's variance that the others explain
_MOST_MISSED = 0.4
_WIDEST_RANGE = 0.5
_DRAWS = 1024
_NAMES_SHOWN = 5
_APART = 0.1  # ranges between two points, as wished for
_DISTINCT = 0.01  # and at the least
_ENOUGH_POINTS = 40
_MOST_POINTS = 200
_MOST_CANDIDATES = 20_000
_FOLDS = 5
_WIDEST = 1e100  # gaps, in units of the knee
_SLACK = 0.05  # this and the next are set on seeds 0 and 1 of experiments/importance.py
_SLACK_PER_MISS = 0.25


class Shares(NamedTuple):
    """`shares` (d,) that sum to 1, each between its `low` and `high`.

    `missed` is the part of the values' variance that the model misses at points it has not seen.
    """

    shares: np.ndarray
    low: np.ndarray
    high: np.ndarray
    missed: float


class _ValueWarp(NamedTuple):
    """The gaps as a model sees them: `values` (n,), their `slopes` (n,), and the way `back`."""

    values: np.ndarray
    slopes: np.ndarray
    back: Callable[[np.ndarray], np.ndarray]


class Importance(NamedTuple):
    """The `variables` (k,) that are not pinned, the weightiest first, and their `shares`.

    Each was drawn from the range `tried` (k, 2), starting from the `rows` of the run.
    """

    variables: np.ndarray
    shares: Shares
    tried: np.ndarray
    rows: np.ndarray


class CannotTell(Exception):
    """The evaluations do not show which variables matter; the message says why."""


def importance_of(run: Findings) -> Importance:
    region = run.problem.region
    free = run.problem.box.free
    _check_problem(run)
    sight = _in_sight(run)
    rows = np.flatnonzero(~run.failed & sight.holds(run.xs))
    needed = max(_LEAST_POINTS, _POINTS_PER_VARIABLE * len(free))
    nearby = " near the guess or the best point" * bool(region.unit_map.stretched.any())
    _check_count(len(rows), needed, f"successful evaluations{nearby}")
    unit = region.to_unit(run.xs[rows])
    low = unit.min(axis=0)
    span = np.ptp(unit, axis=0)
    names = [run.names[i] for i in free]
    narrow = span < _LEAST_SPAN * np.ptp(region.to_unit(np.array(sight[:2])), axis=0)
    _refuse(names, narrow, "too little of the range has a value for {}")
    tried = np.column_stack([run.xs[rows].min(axis=0), run.xs[rows].max(axis=0)])
    with one_blas_thread():
        spread = spread_out((unit - low) / span)
        x = (unit[spread] - low) / span
        rows = rows[spread]
        _check_count(len(rows), needed, "points that lie apart")
        if not np.ptp(run.values[rows] / 2):
            raise CannotTell(f"the value is the same at {len(rows)} points that lie apart")
        _refuse(names, _follow_the_others(x), "these only moved together with others: {}")
        draws = (region.to_unit(_draws(region, tried)) - low) / span
        found = estimate(x, run.problem.sign * run.values[rows], draws)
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
    region = run.problem.region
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
    region = run.problem.region
    if region.guess is None or run.best is None:
        return region.bounds
    best = run.xs[run.best]
    scales = region.guess.scales
    sizes = np.where(region.box.log | (scales == 0), scales, np.maximum(scales, np.abs(best)))
    first, last = (about.near(region.box) for about in (region.guess, Guess(best, sizes)))
    lower = np.minimum(first.lower, last.lower)
    upper = np.maximum(first.upper, last.upper)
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
    xs = region.unit_map.from_unit(np.random.default_rng(0).permutation(unit))
    return np.clip(np.where(region.integers, np.round(xs), xs), *tried.T)


def spread_out(x: np.ndarray) -> np.ndarray:
    """Rows of `x` (n, d) in the unit box, each the farthest from those before it."""
    most = max(_MOST_POINTS, 3 * x.shape[1])
    rows = np.linspace(0, len(x) - 1, _MOST_CANDIDATES).astype(int)
    rows = np.union1d(rows, np.arange(min(len(x), most)))  # a run opens widely
    lengths = np.sum(x[rows] ** 2, axis=1)
    x = x[rows]
    chosen: list[int] = []
    squares = np.full(len(x), np.inf)
    while len(chosen) < most:
        if squares.max() <= (_DISTINCT if len(chosen) < _ENOUGH_POINTS else _APART) ** 2:
            break
        chosen.append(far := int(squares.argmax()))
        squares = np.minimum(squares, lengths + lengths[far] - 2 * (x @ x[far]))
    return rows[chosen]


def estimate(x: np.ndarray, y: np.ndarray, draws: np.ndarray) -> Shares:
    """From values `y` (n,), not all equal, at points `x` (n, d) that are spread out.

    Row i of `draws` (m, d) has the fresh coordinates for point i mod n.
    """
    gaps = _gaps(y)
    starts = x[np.arange(len(draws)) % len(x)]
    fits = [(value_model.fit(x, warp.values, np.ones(len(x), bool)), warp) for warp in _warps(gaps)]
    whole, warp = min(fits, key=lambda fit: fit[0].loss - np.log(fit[1].slopes).sum())

    def level(values: np.ndarray) -> np.ndarray:
        """Nearly linear up to the knee, so that a few huge values do not decide everything."""
        return np.log1p(np.clip(warp.back(values), 0, gaps.max()))

    def shares_of(model: value_model.ValueModel) -> np.ndarray:
        changes = np.abs(level(model.exchanged(starts, draws)) - level(model.predict(starts)))
        return changes.sum(axis=1) / (changes.sum() or 1)

    predicted = np.empty(len(y))
    found = [shares_of(whole)]
    for fold in range(_FOLDS):
        # From scratch: weights that have seen the held-out points would flatter the model.
        held = np.arange(len(y)) % _FOLDS == fold
        part = value_model.fit(x, warp.values, ~held)
        predicted[held] = level(part.predict(x[held]))
        found.append(shares_of(part))
    missed = min(float(np.mean((predicted - np.log1p(gaps)) ** 2) / np.log1p(gaps).var()), 1)
    least = np.min(found, axis=0)
    most = np.max(found, axis=0)
    # The folds share most of their points and all of their blind spots, so they agree too well.
    slack = (_SLACK + _SLACK_PER_MISS * missed**0.5) * np.sqrt(most + 1 / len(most))
    return Shares(found[0], np.maximum(least - slack, 0), np.minimum(most + slack, 1), missed)


def _gaps(y: np.ndarray) -> np.ndarray:
    """Above the lowest value, in units of the knee: the gap that one in ten passes."""
    gaps = y / 2 - y.min() / 2  # the whole difference may overflow
    with np.errstate(over="ignore"):
        return np.minimum(gaps / np.quantile(gaps[gaps > 0], 0.9, method="lower"), _WIDEST)


def _warps(gaps: np.ndarray) -> Iterator[_ValueWarp]:
    small = max(float(np.quantile(gaps[gaps > 0], 0.25)), 1 / _WIDEST)
    roots = np.sqrt(gaps + small / 10)
    top = np.log(_WIDEST) + 1
    yield _ValueWarp(gaps, np.ones_like(gaps), lambda values: values)
    yield _ValueWarp(roots, 0.5 / roots, lambda values: np.maximum(values, 0) ** 2 - small / 10)
    yield _ValueWarp(
        np.log(gaps + small),
        1 / (gaps + small),
        lambda values: np.exp(np.minimum(values, top)) - small,
    )
