"""A failed evaluation, tried again at the same point. Worker processes import this."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from cedagp_jax.records.history import Evaluation

_RETRIED = "retried"  # a field of an evaluation's record


def with_retries(attempt: Callable[[int], Evaluation], retries: int) -> Evaluation:
    """The first of `attempt(0)` to `attempt(retries)` that succeeds, or else the last.

    It carries the failures before it, so that no call goes unrecorded.
    """
    earlier: list[dict[str, Any]] = []
    while (outcome := attempt(len(earlier))).failure and len(earlier) < retries:
        earlier.append({"failure": outcome.failure, **outcome.extra})
    if not earlier:
        return outcome
    return dataclasses.replace(outcome, extra={**outcome.extra, _RETRIED: earlier})


def retried(evaluations: Iterable[Evaluation]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each attempt that another followed: its evaluation's number, and its `failure` and folder."""
    for evaluation in evaluations:
        for attempt in evaluation.extra.get(_RETRIED, ()):
            yield evaluation.number, attempt
