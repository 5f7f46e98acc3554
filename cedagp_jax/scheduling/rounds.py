"""Points in rounds: the method hears of a round when it is complete, so a run is repeatable.

The history is the only state that is saved. A resumed search starts its method afresh and
answers it from the history, exactly as a running one answers a point that is asked for twice.
Under noise a repeat is a new evaluation, so there the history answers by number.
A fit opens with probes, until it knows how many residuals the method must have room for.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from cedagp_jax.records.checkpoint_format import Start
from cedagp_jax.records.trials import Evaluation, Trial
from cedagp_jax.scheduling.books import MAX_IDLE_ROUNDS, Books
from cedagp_jax.scheduling.probes import Probes
from cedagp_jax.scheduling.proposer import Proposer
from cedagp_jax.space.box import point_key


class Rounds:
    """Of `batch_size` points. Those of the current `round` that have no value are `waiting`.

    They are `out` if somebody may be at work on them.
    """

    def __init__(self, books: Books, batch_size: int) -> None:
        self._books = books
        self._history = books.history
        self.batch_size = batch_size
        self._proposer: Proposer | Probes | None = None
        self.waiting: dict[int, Trial] = {}
        self.round: list[Trial] = []
        self._idle_rounds = 0
        self.out = False
        if batch_size != books.last_batch_size:
            books.start = None
        if books.first is not None:
            self._want(books.first)

    @property
    def method(self) -> Proposer | None:
        return self._proposer if isinstance(self._proposer, Proposer) else None

    @property
    def begun(self) -> bool:
        """Whether there is a method to go on with, here or in the checkpoint."""
        return bool(self._proposer or self._books.start)

    def informed_method(self) -> Proposer | None:
        """The method, once it has heard of every complete round."""
        self.refill()
        return self.method

    def refill(self) -> None:
        """Go on until a point waits, or none ever will."""
        while not self.waiting and not self.dead_end():
            self._advance()

    def settle(self, evaluations: Sequence[Evaluation]) -> None:
        self._books.keep(evaluations)
        self.out = True
        for evaluation in evaluations:
            self.waiting.pop(evaluation.number, None)

    def dead_end(self) -> str | None:
        exhausted = self._proposer.placement.exhausted if self._proposer else None
        return self._books.dead_end(exhausted, self._idle_rounds >= MAX_IDLE_ROUNDS)

    def resize(self, batch_size: int) -> None:
        """Restart the method."""
        self.batch_size = batch_size
        self._books.start = None
        self._proposer = None

    def answer(self, trial: Trial) -> Evaluation | None:
        noisy = self._books.plan.demands.noisy
        history = self._history
        return history.numbered(trial.number) if noisy else history.at(trial.x)

    def _want(self, x: np.ndarray) -> None:
        number = self._history.last_number + 1
        self.waiting[number] = Trial(number, x)
        self.out = False

    def _begin(self) -> None:
        # One trial at a time, so that a resumed run keeps their order.
        if (x := next(self._books.trials(), None)) is not None:
            return self._want(x)
        self._books.fix_scales()
        if self._books.start is not None:
            if self._replay(self._books.start):
                self.out = True
                return
            warnings.warn(
                "the method no longer asks for the checkpoint's points, as happens with another "
                f"release or machine; going on from its {len(self._history)} evaluations "
                "as a warm start",
                RuntimeWarning,
                stacklevel=2,
            )
        self._launch(self._books.note_start(self.batch_size))

    def _replay(self, start: Start) -> bool:
        """Run to where the history ends, and say whether the method asked for all of it."""
        self._launch(start)
        self.refill()
        since_start = (old for old in self._history if old.number >= start.number)
        return all(self._asked.get(old.number) == point_key(old.x) for old in since_start)

    def _launch(self, start: Start) -> None:
        self._proposer = self._opening(start.number, start.batch_size)
        self._seen = {point_key(old.x) for old in self._history.before(start.number)}
        self._asked: dict[int, bytes] = {}
        self._next_number = start.number
        self._idle_rounds = 0
        self.waiting = {}
        self.begun_at = start.number
        self._enlist(self._proposer.points)

    def _opening(self, number: int, batch_size: int) -> Proposer | Probes:
        """The method, knowing the evaluations before `number`; probes if a fit knows too little."""
        plan = self._books.plan
        known = self._history.before(number)
        method = self._books.method(known, batch_size)
        return method or Probes(plan.seed, plan.demands, self._history.table(known)[0], batch_size)

    def _advance(self) -> None:
        self._books.check_size()  # not on arrival, which would lose the evaluation that showed it
        if self._proposer is None:
            return self._begin()
        answers = [answer for trial in self.round if (answer := self.answer(trial))]
        residuals = [answer.residuals for answer in answers]
        if not isinstance(self._proposer, Probes):
            self._proposer.advance(list(map(self._history.outputs, answers)), residuals)
        elif all(each is None for each in residuals):
            self._proposer.advance()
        else:
            self._proposer = self._opening(self._next_number, self._proposer.batch_size)
        self._enlist(self._proposer.points)

    def _enlist(self, points: np.ndarray) -> None:
        """Number the points that are to be paid for, and queue those without a value."""
        self._idle_rounds += 1
        self.round = []
        self.out = False
        for x in points:
            self.round.append(trial := Trial(self._next_number, x))
            if (key := point_key(x)) in self._seen and not self._books.plan.demands.noisy:
                continue
            self._seen.add(key)
            self._asked[trial.number] = key
            self._next_number = trial.number + 1
            self._idle_rounds = 0
            if self.answer(trial) is None:
                self.waiting[trial.number] = trial
