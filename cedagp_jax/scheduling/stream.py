"""Points as they are wanted, and values as they come, whoever chose their points.

What the method asks then depends on the order of events, so the checkpoint keeps that order, and
now and then the method's state. A resumed stream goes through the events since the last state.
"""

from collections.abc import Sequence

import numpy as np

from cedagp_jax.records.trials import (
    Asked,
    Evaluation,
    Event,
    GivenUp,
    SavedState,
    Settled,
    Trial,
)
from cedagp_jax.scheduling.books import MAX_IDLE_ROUNDS, Books
from cedagp_jax.scheduling.dealer import Dealer
from cedagp_jax.scheduling.probes import Probes
from cedagp_jax.scheduling.proposer import Proposer
from cedagp_jax.scheduling.rounds import Rounds

_LEAST_WAIT = 16  # later evaluations, before the method starts without a point that it wanted


class Stream:
    """The method makes `batch_size` points at a time. Those that are `out` are `waiting`."""

    out = True

    def __init__(self, books: Books, batch_size: int) -> None:
        self._books = books
        self._journal = books.journal
        self.batch_size = batch_size
        self.waiting = self._journal.waiting
        self._dealer: Dealer | None = None
        self._probes: Probes | None = None
        self._idle = False
        if books.start is None:
            self._journal.state = None
        if books.checkpoint is not None and not self._journal.kept:
            books.checkpoint.note_stream()
        self._journal.kept = True

    @classmethod
    def after(cls, books: Books, rounds: Rounds) -> "Stream":
        """Take over. A method that has given out nothing yet will start from all that is known."""
        if rounds.begun:
            rounds.refill()
        stream = cls(books, rounds.batch_size)
        method = rounds.method
        history = books.history
        for trial in rounds.waiting.values() if rounds.out else ():
            stream._note(Asked(*trial))
        if method and (rounds.out or history.last_number >= rounds.begun_at):
            stream._dealer = dealer = Dealer(method, books.plan.demands, history, history)
            if rounds.out:
                dealer.adopt([(trial, rounds.answer(trial)) for trial in rounds.round])
            stream._save()
        return stream

    def informed_method(self) -> Proposer | None:
        """The method, once it has heard of every value. To look does not start it."""
        self._catch_up()
        if self._dealer:
            return self._dealer.proposer
        books = self._books
        return books.method(list(books.history), self.batch_size) if books.history.best else None

    def ask(self) -> Trial | None:
        """A new point, unless there is none for now."""
        self._books.check_size()
        self._catch_up()
        number = self._books.last_number + 1
        x = None
        if self._dealer is None:
            x = self._before_the_method()
        if self._dealer and not self._idle:
            x = self._dealer.deal(number, MAX_IDLE_ROUNDS)
            self._idle = x is None
        if x is None:
            return None
        self._note(Asked(number, x))
        self._journal.events.clear()
        if self._books.checkpoint is not None and self._books.checkpoint.state_is_due:
            self._save()
        return Trial(number, x)

    def refill(self) -> None:
        """If nothing waits, make a round."""
        budget = self._books.plan.max_evals - self._books.history.paid
        for _ in range(0 if self.waiting else min(self.batch_size, budget)):
            self.ask()

    def expect(self, x: np.ndarray, number: int | None) -> Trial:
        trial = Trial(self._books.last_number + 1 if number is None else number, x)
        self._note(Asked(*trial, elsewhere=True))
        return trial

    def give_up(self, number: int, shun: bool) -> None:
        self._note(GivenUp(number, shun))
        self._idle = False

    def settle(self, evaluations: Sequence[Evaluation]) -> None:
        self._books.keep(evaluations)
        self._idle = False
        for evaluation in evaluations:
            self._journal.settle(evaluation, self._books.history)

    def dead_end(self) -> str | None:
        exhausted = self._dealer.proposer.placement.exhausted if self._dealer else None
        return self._books.dead_end(exhausted if self._idle else None, self._idle)

    def resize(self, batch_size: int) -> None:
        self.batch_size = batch_size

    def _note(self, event: Asked | GivenUp) -> None:
        if self._books.checkpoint is not None:
            self._books.checkpoint.note_event(event)
        self._journal.add(event)

    def _catch_up(self) -> None:
        """Tell the method of all that has happened. Until it is needed, it need not be compiled."""
        if self._dealer is None and self._journal.state:
            self._restore()
        events = list(self._journal.events)
        self._journal.events.clear()
        for event in events if self._dealer else ():
            self._repeat(event)

    def _repeat(self, event: Event) -> None:
        assert self._dealer is not None
        if isinstance(event, Settled):
            self._dealer.settle(*event)
        elif isinstance(event, GivenUp):
            self._dealer.give_up(*event)
        else:
            if not event.elsewhere:
                x = self._dealer.deal(event.number, MAX_IDLE_ROUNDS)
                if x is not None and not np.allclose(x, event.x, rtol=1e-6, atol=0):
                    self._dealer.forget(event.number)  # another release or machine asked for it
            self._dealer.expect(Trial(event.number, event.x))

    def _restore(self) -> None:
        """From the last state, if this release's method has the same."""
        books = self._books
        state = self._journal.state
        self._journal.state = None
        later = {e.evaluation.number for e in self._journal.events if isinstance(e, Settled)}
        known = [old for old in books.history if old.number not in later]
        method = books.start and books.method(known, books.start.batch_size, afresh=False)
        if state and method and method.layout == state.layout:
            self._dealer = Dealer(method, books.plan.demands, books.history, known)
            self._dealer.restore(state.arrays)

    def _before_the_method(self) -> np.ndarray | None:
        """A point that it needs, or a probe while one is under way; else it starts."""
        books = self._books
        history = self._books.history
        first = [] if books.first is None or history.answer(books.first) else [books.first]
        for wanted in first, books.trials():
            numbers = []
            for x in wanted:
                if (number := self._journal.number_of(x)) is None:
                    return x
                numbers.append(number)
            if any(map(self._awaited, numbers)):
                return self._probe()
        if self.dead_end():
            return None
        books.fix_scales()
        if (method := books.method(list(history), self.batch_size)) is None:
            return self._probe()
        books.note_start(self.batch_size)
        self._dealer = Dealer(method, books.plan.demands, history, history)
        for trial in self.waiting.values():
            self._dealer.expect(trial)
        self._save()
        return None

    def _awaited(self, number: int) -> bool:
        overtaken_by = self._books.last_number - number - len(self.waiting)
        return number in self.waiting and overtaken_by < max(_LEAST_WAIT, 3 * len(self.waiting))

    def _probe(self) -> np.ndarray | None:
        plan = self._books.plan
        history = self._books.history
        if self.dead_end():
            return None
        others = np.array([each.x for each in (*history, *self.waiting.values())])
        others = others.reshape(-1, history.dim)
        self._probes = self._probes or Probes(plan.seed, plan.demands, others, 1)
        x = self._probes.apart_from(others, MAX_IDLE_ROUNDS)
        self._idle = x is None
        return x

    def _save(self) -> None:
        self._journal.events.clear()
        if self._dealer and self._books.checkpoint is not None:
            state = SavedState(self._dealer.proposer.layout, self._dealer.saved())
            self._books.checkpoint.note_state(state)
