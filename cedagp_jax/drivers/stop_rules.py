"""What may end a run before its budget does."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from cedagp_jax.checks import check_count, check_seconds, is_number
from cedagp_jax.drivers.search import Search
from cedagp_jax.drivers.stagnation import Stagnation
from cedagp_jax.records.history import PARTLY_FINITE, Evaluation

_FAIR_TRY = 12  # evaluations


@dataclasses.dataclass
class StopRules:
    """For one search. The clock starts when this is made."""

    target: float | None = None
    max_time: float | None = None
    callback: Callable[[OptimizeResult], Any] | None = None
    patience: int | None = None
    min_gain: float = 0.0

    def __post_init__(self) -> None:
        if self.target is not None and not is_number(self.target, finite=False):
            raise ValueError(f"target must be a number, not {self.target!r}")
        if self.max_time is not None:
            check_seconds("max_time", self.max_time)
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function, not {self.callback!r}")
        if not (is_number(self.min_gain) and self.min_gain >= 0):
            raise ValueError(f"min_gain must be a number of at least 0, not {self.min_gain!r}")
        if self.patience is not None:
            self.patience = check_count("patience", self.patience)
        elif self.min_gain:
            raise ValueError("min_gain needs patience: how many evaluations to wait for that gain")
        self._stagnation = Stagnation(float(self.min_gain))
        self._deadline = time.monotonic() + (self.max_time or math.inf)
        self._called_off: str | None = None
        self._first_failures: list[str | None] = []

    def call_off(self, reason: str) -> None:
        self._called_off = reason

    def notify(self, search: Search, new: Evaluation) -> None:
        if search.history.best is None and len(first := self._first_failures) < _FAIR_TRY:
            first.append(new.failure)
            partly = (new.failure or "").endswith(PARTLY_FINITE)
            if partly and first.count(new.failure) == _FAIR_TRY:
                self.call_off(
                    "the same residual was missing at every point: if its measurement is NaN or "
                    "masked, leave it out"
                )
        try:
            if self.callback is not None and self.callback(search.summary()):
                raise StopIteration
        except StopIteration:
            self.call_off("the callback asked to stop")

    def reason(self, search: Search) -> str | None:
        if self.target_reached(search):
            return "the target is reached"
        if self._called_off:
            return self._called_off
        if stagnant := self._stagnant(search):
            return stagnant
        return "the time is up" if time.monotonic() >= self._deadline else None

    def target_reached(self, search: Search) -> bool:
        best = search.history.best
        if self.target is None or best is None:
            return False
        return best.y <= self.target and not search.history.violation

    def _stagnant(self, search: Search) -> str | None:
        if self.patience is None:
            return None
        since = self._stagnation.since_gain(search.history, search.plan.demands)
        if since < self.patience:
            return None
        size = f" of more than {self.min_gain:g}" if self.min_gain else ""
        return f"the search stagnated: no gain{size} in {since} evaluation{'s' * (since > 1)}"
