"""Each variable's share in the change of the value, when one at a time is drawn afresh.

A search crowds its points near its best one, where every variable, inert or not, goes with low
values. So the points are thinned, and the changes are those of a model. They start from the points
themselves: a search sees too little of its box for shares over all of it to be trusted.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cedagp_jax.analysis import value_model

_APART, _DISTINCT = 0.1, 0.01  # ranges between two points: as wished for, and at the least
_ENOUGH_POINTS, _MOST_POINTS, _MOST_CANDIDATES = 40, 200, 20_000
_FOLDS = 5
_WIDEST = 1e100  # gaps, in units of the knee
_SLACK, _SLACK_PER_MISS = 0.05, 0.25  # set on seeds 0 and 1 of experiments/importance.py


class Shares(NamedTuple):
    """`shares` (d,) that sum to 1, each between its `low` and `high`.

    `missed` is the part of the values' variance that the model misses at points it has not seen.
    """

    shares: np.ndarray
    low: np.ndarray
    high: np.ndarray
    missed: float


class _Warp(NamedTuple):
    """The gaps as a model sees them: `values` (n,), their `slopes` (n,), and the way `back`."""

    values: np.ndarray
    slopes: np.ndarray
    back: Callable[[np.ndarray], np.ndarray]


def spread_out(x: np.ndarray) -> np.ndarray:
    """Rows of `x` (n, d) in the unit box, each the farthest from those before it."""
    most = max(_MOST_POINTS, 3 * x.shape[1])
    rows = np.linspace(0, len(x) - 1, _MOST_CANDIDATES).astype(int)
    rows = np.union1d(rows, np.arange(min(len(x), most)))  # a run opens widely
    x, lengths = x[rows], np.sum(x[rows] ** 2, axis=1)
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
    gaps, starts = _gaps(y), x[np.arange(len(draws)) % len(x)]
    fits = [(value_model.fit(x, warp.values, np.ones(len(x), bool)), warp) for warp in _warps(gaps)]
    whole, warp = min(fits, key=lambda fit: fit[0].loss - np.log(fit[1].slopes).sum())

    def level(values: np.ndarray) -> np.ndarray:
        """Nearly linear up to the knee, so that a few huge values do not decide everything."""
        return np.log1p(np.clip(warp.back(values), 0, gaps.max()))

    def shares_of(model: value_model.ValueModel) -> np.ndarray:
        changes = np.abs(level(model.exchanged(starts, draws)) - level(model.predict(starts)))
        return changes.sum(axis=1) / (changes.sum() or 1)

    predicted, found = np.empty(len(y)), [shares_of(whole)]
    for fold in range(_FOLDS):
        # From scratch: weights that have seen the held-out points would flatter the model.
        held = np.arange(len(y)) % _FOLDS == fold
        part = value_model.fit(x, warp.values, ~held)
        predicted[held] = level(part.predict(x[held]))
        found.append(shares_of(part))
    missed = min(float(np.mean((predicted - np.log1p(gaps)) ** 2) / np.log1p(gaps).var()), 1)
    least, most = np.min(found, axis=0), np.max(found, axis=0)
    # The folds share most of their points and all of their blind spots, so they agree too well.
    slack = (_SLACK + _SLACK_PER_MISS * missed**0.5) * np.sqrt(most + 1 / len(most))
    return Shares(found[0], np.maximum(least - slack, 0), np.minimum(most + slack, 1), missed)


def _gaps(y: np.ndarray) -> np.ndarray:
    """Above the lowest value, in units of the knee: the gap that one in ten passes."""
    gaps = y / 2 - y.min() / 2  # the whole difference may overflow
    with np.errstate(over="ignore"):
        return np.minimum(gaps / np.quantile(gaps[gaps > 0], 0.9, method="lower"), _WIDEST)


def _warps(gaps: np.ndarray) -> Iterator[_Warp]:
    small = max(float(np.quantile(gaps[gaps > 0], 0.25)), 1 / _WIDEST)
    roots, top = np.sqrt(gaps + small / 10), np.log(_WIDEST) + 1
    yield _Warp(gaps, np.ones_like(gaps), lambda values: values)
    yield _Warp(roots, 0.5 / roots, lambda values: np.maximum(values, 0) ** 2 - small / 10)
    yield _Warp(
        np.log(gaps + small),
        1 / (gaps + small),
        lambda values: np.exp(np.minimum(values, top)) - small,
    )
