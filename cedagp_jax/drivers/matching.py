"""Which pending point a told one stands for: itself, or one that was printed, rounded or nudged.

A wrong guess costs little. The value is kept at the point that was told, and if the pending
point's own value comes later, it is taken like any other.
"""

import itertools
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
from scipy.optimize import linear_sum_assignment

from cedagp_jax.drivers.methods import CAPABLE_METHOD
from cedagp_jax.drivers.search import Search
from cedagp_jax.records.history import Request

_PRINTED = 1e-5  # relative: six significant digits
_NUDGE, _COARSEST = 0.05, 0.25  # of a variable's range
_NO_MATCH = 1e9


def requests_for(search: Search, told: np.ndarray, asked: np.ndarray | None) -> list[Request]:
    """Under which number and at which point to keep the value of each `told` point (n, d).

    They answer the points `asked` (n, d), if the caller says so.
    """
    pending, region = search.pending(), search.plan.demands.region
    answerable = [*pending, *search.journal.given_up.values()]
    found: list[Request | None] = (
        _same(told, answerable) if asked is None else [*named(asked, answerable, "asked")]
    )
    if rows := [row for row, request in enumerate(found) if request is None]:
        taken = {request.number for request in found if request}
        free = [request for request in pending if request.number not in taken]
        repeats = _repeats(search, told)
        # Until a point has come back changed, a known one is more likely told twice by mistake.
        nudged = ~repeats[rows] | search.journal.rounded
        for row, request in zip(rows, _nearest(search, told[rows], free, nudged), strict=True):
            if request is None and repeats[row] and not search.plan.demands.noisy:
                raise ValueError(
                    f"x = {told[row].tolist()} already has a value, and is not waiting for "
                    "another. If it was measured in place of a waiting point, pass that as `asked`"
                )
            found[row] = request
    numbers, requests = itertools.count(search.next_number), []
    for x, request in zip(told, found, strict=True):
        # Rounds stay repeatable when points pass through a file, and equalities stay kept.
        printed = request and asked is None and _printed(x, [request]).all()
        if not (request and printed and (not search.journal.kept or not region.admits(x))):
            takes_any = "asynchronous" in search.plan.choice.capabilities
            if not (takes_any or (request and (request.x == x).all())):
                raise ValueError(
                    f"x = {x.tolist()} is not waiting for a value. Method {search.plan.method!r} "
                    f"takes only its own points, to six digits or more; {CAPABLE_METHOD!r} any"
                )
            search.plan.demands.check_point("x", x, search.plan.names)
            request = Request(request.number if request else next(numbers), x.copy())
        requests.append(request)
    return requests


def named(points: np.ndarray, among: Sequence[Request], label: str) -> list[Request]:
    """The requests for `points` (n, d), which must be `among` these, to six digits."""
    found, left = [], list(among)
    for x in points:
        close = np.flatnonzero(_printed(x, left))
        if not close.size:
            raise ValueError(f"{label} = {x.tolist()} is not waiting for a value")
        found.append(left.pop(min(close, key=lambda i: np.abs(left[i].x - x).sum())))
    return found


def _same(told: np.ndarray, requests: Sequence[Request]) -> list[Request | None]:
    by_point: dict[tuple[float, ...], list[Request]] = {}
    for request in reversed(requests):  # under noise, a point may wait more than once
        by_point.setdefault(tuple(request.x), []).append(request)
    return [same.pop() if (same := by_point.get(tuple(x))) else None for x in told]


def _repeats(search: Search, told: np.ndarray) -> np.ndarray:
    """Which points (n, d) have a value, or come more than once."""
    _, kinds, counts = np.unique(told, axis=0, return_inverse=True, return_counts=True)
    return (counts[kinds] > 1) | [x in search.history for x in told]


def _printed(x: np.ndarray, requests: Sequence[Request]) -> np.ndarray:
    asked = np.array([request.x for request in requests]).reshape(len(requests), len(x))
    return np.isclose(x, asked, rtol=_PRINTED, atol=0).all(axis=1)


def _nearest(
    search: Search, told: np.ndarray, pending: Sequence[Request], nudged: np.ndarray
) -> list[Request | None]:
    """Pair points (n, d) with `pending` ones that round to them, or are near if `nudged` (n,)."""
    found: list[Request | None] = [None] * len(told)
    if not pending:
        return found
    region = search.plan.demands.region
    asked = np.array([request.x for request in pending])
    units, costs = region.to_unit(asked), np.full((len(told), len(pending)), _NO_MATCH)
    for row, x in enumerate(told):
        gaps = np.abs(units - region.to_unit(np.clip(x, region.box.lower, region.box.upper)))
        rounded = (np.abs(asked - x) < _last_digits(x))[:, region.searched] & (gaps <= _COARSEST)
        fits = (rounded | (gaps <= _NUDGE * nudged[row])).all(axis=1)
        if x not in search.history:
            fits |= _printed(x, pending)
        costs[row, fits] = np.sum(gaps[fits] ** 2, axis=1)
    for row, column in zip(*linear_sum_assignment(costs), strict=True):
        if costs[row, column] < _NO_MATCH:
            found[row] = pending[column]
    return found


def _last_digits(x: np.ndarray) -> np.ndarray:
    """What the last digit of each number (d,) is worth: 0.01 in 2.35, and 100 in 300."""
    digits = [Decimal(f"{number:.15g}").normalize().as_tuple().exponent for number in x]
    return np.where(x == 0, np.inf, 10.0 ** np.array(digits, float))
