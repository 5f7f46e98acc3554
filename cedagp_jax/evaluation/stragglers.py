"""When the last evaluations of an asynchronous run are taken never to return."""

import time
from collections.abc import Collection

_TYPICAL_DURATIONS, _LONGEST_DURATIONS, _LEAST_SECONDS = 200, 2, 30.0
_LEAST_RETURNED, _RETURNED_PER_STRAGGLER = 10, 4


class Stragglers:
    """Times evaluations by their numbers. A failure may be quick, so only successes count."""

    def __init__(self) -> None:
        self._starts: dict[int, float] = {}
        self._returned, self._total, self._longest = 0, 0.0, 0.0

    def start(self, number: int) -> None:
        self._starts[number] = time.monotonic()

    def finish(self, number: int, success: bool) -> None:
        seconds = time.monotonic() - self._starts.pop(number)
        if success:
            self._returned, self._total = self._returned + 1, self._total + seconds
            self._longest = max(self._longest, seconds)

    def all_overdue(self, numbers: Collection[int]) -> bool:
        if self._returned < max(_LEAST_RETURNED, _RETURNED_PER_STRAGGLER * len(numbers)):
            return False
        typical, longest = self._total / self._returned, self._longest
        limit = max(_TYPICAL_DURATIONS * typical, _LONGEST_DURATIONS * longest, _LEAST_SECONDS)
        return all(time.monotonic() - self._starts[number] > limit for number in numbers)
