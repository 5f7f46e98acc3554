"""How many evaluations have been paid for since the last gain."""

import bisect
import math
from typing import NamedTuple

from cedagp_jax.records.history import Evaluation, History
from cedagp_jax.space.demands import Demands


class _Standing(NamedTuple):
    """The `violation` and `value` of the last gain, and the evaluations paid for `since`."""

    violation: float = math.inf
    value: float = math.inf
    since: int = 0


class Stagnation:
    """A gain has less violation than the last one, or as much and a value over `min_gain` lower.

    Evaluations count in the order of their numbers, so the count is a function of the history
    alone: neither a resume nor the order in which they finish changes it.
    """

    def __init__(self, min_gain: float) -> None:
        self._min_gain = min_gain
        self._counted: list[tuple[Evaluation, float | None]] = []  # each with its violation
        self._standings = [_Standing()]  # before the first of those, and after each
        self._awaited: list[int] = []
        self._last_number = 0

    def since_gain(self, history: History, demands: Demands) -> int:
        """Only new evaluations are looked at, and those that overtook them."""
        if len(history) > len(self._counted):
            for evaluation in self._news(history):
                self._insert(evaluation, demands)
            for evaluation, violation in self._counted[len(self._standings) - 1 :]:
                self._standings.append(self._after(self._standings[-1], evaluation, violation))
        return self._standings[-1].since

    def _news(self, history: History) -> list[Evaluation]:
        numbers = [*self._awaited, *range(self._last_number + 1, history.last_number + 1)]
        self._awaited = [number for number in numbers if history.numbered(number) is None]
        self._last_number = history.last_number
        return [new for number in numbers if (new := history.numbered(number))]

    def _insert(self, new: Evaluation, demands: Demands) -> None:
        place = bisect.bisect(self._counted, new.number, key=lambda pair: pair[0].number)
        violation = None if new.failure else demands.violation(new.x, new.constraints)
        self._counted.insert(place, (new, violation))
        del self._standings[place + 1 :]

    def _after(self, last: _Standing, new: Evaluation, violation: float | None) -> _Standing:
        bar = (last.violation, last.value - self._min_gain)
        if violation is not None and (violation, new.y) < bar:
            return _Standing(violation, new.y)
        return last._replace(since=last.since + (not new.given))
