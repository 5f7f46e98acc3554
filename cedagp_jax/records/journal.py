"""The order of events in a search that has left its rounds, and what still waits for a value."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cedagp_jax.records.history import Evaluation, History, Request


class Asked(NamedTuple):
    """The point `x` (d,) went out as `number`. The method chose it, unless that was `elsewhere`."""

    number: int
    x: np.ndarray
    elsewhere: bool = False


class GivenUp(NamedTuple):
    """Only the Optuna sampler, which keeps no checkpoint, does not `shun` the place."""

    number: int
    shun: bool = True


class Settled(NamedTuple):
    """An `evaluation` came, in answer to the point `asked` (d,) if there was one."""

    evaluation: Evaluation
    asked: np.ndarray | None


class State(NamedTuple):
    """The method's `arrays`, which only a method with the same `layout` can use."""

    layout: str
    arrays: bytes


Event = Asked | GivenUp | Settled


@dataclasses.dataclass
class Journal:
    """It is not `kept` while a search goes in rounds. The method has yet to hear of the `events`.

    `rounded` says whether a value has come for another point than the one that it answers.
    """

    kept: bool = False
    waiting: dict[int, Request] = dataclasses.field(default_factory=dict)
    given_up: dict[int, Request] = dataclasses.field(default_factory=dict)
    last_number: int = 0
    rounded: bool = False
    state: State | None = None
    events: list[Event] = dataclasses.field(default_factory=list)

    def add(self, event: Asked | GivenUp) -> None:
        if isinstance(event, Asked):
            self.waiting[event.number] = Request(event.number, event.x)
            self.last_number = max(self.last_number, event.number)
        elif request := self.waiting.pop(event.number, None):
            self.given_up[event.number] = request
        self.events.append(event)

    def settle(self, evaluation: Evaluation, history: History) -> None:
        number = evaluation.number
        request = self.waiting.pop(number, None) or self.given_up.pop(number, None)
        if request and not np.array_equal(request.x, evaluation.x):
            self.rounded = True
            history.stand_in(request.x, evaluation)
        self.events.append(Settled(evaluation, None if request is None else request.x))

    def number_of(self, x: np.ndarray) -> int | None:
        """The number under which `x` (d,) went out, if it has no value."""
        unanswered = (*self.waiting.values(), *self.given_up.values())
        return next((number for number, asked in unanswered if np.array_equal(asked, x)), None)
