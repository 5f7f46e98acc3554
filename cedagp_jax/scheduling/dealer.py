"""The method's points one at a time, and their values in any order."""

import io
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from cedagp_jax.records.trials import Evaluation, History, Trial
from cedagp_jax.scheduling import proposer
from cedagp_jax.scheduling.cells import Cells
from cedagp_jax.scheduling.placement import FREE_REPEATS
from cedagp_jax.scheduling.proposer import ProposedPoint, Proposer
from cedagp_jax.space.box import point_key
from cedagp_jax.space.problem import Demands

_SHUNNED = 16  # points that were given up, the latest


class Dealer:
    """Deals the points of `proposer`, beginning with its current ones.

    It answers a repeat itself, from the `known` evaluations of `history` and those settled since.
    """

    def __init__(
        self, proposer: Proposer, demands: Demands, history: History, known: Iterable[Evaluation]
    ) -> None:
        self.proposer = proposer
        self._demands = demands
        self._outputs = history.outputs
        self._dim = history.dim
        self._spare = deque(proposer.slips())
        self._out: dict[int, ProposedPoint] = {}
        self._shunned: deque[ProposedPoint] = deque(maxlen=_SHUNNED)
        self._known = {point_key(old.x): old for old in known}
        self._known_x = np.zeros((0, history.dim))
        self.cells = Cells(history.dim)
        self._repeats = 0

    def deal(self, number: int, tries: int) -> np.ndarray | None:
        """A new point (d,), unless so many batches in a row hold none."""
        for _ in range(tries * max(len(self.proposer.points), 1)):
            if not self._spare:
                latest = islice(reversed(self._out.values()), proposer.SHOWN)
                self._spare.extend(self.proposer.deal([*latest, *self._shunned]))
            if slip := self._if_new(self._spare.popleft(), number):
                self._out[number] = slip
                self._repeats = 0
                return slip.x
            if self.proposer.placement.exhausted:
                break
        return None

    def adopt(self, round_so_far: Sequence[tuple[Trial, Evaluation | None]]) -> None:
        """The current points have gone out in a round, and some have their answers."""
        for trial, answer in round_so_far:
            slip = self._spare.popleft()
            if answer:
                self._tell(slip, answer)
            elif self._demands.noisy or not self._under_way(slip.x):
                self._out[trial.number] = slip

    def expect(self, trial: Trial) -> None:
        """Somebody evaluates this point, in place of the dealt one if it has its number."""
        slip = self._out.get(trial.number)
        number, x = trial
        if slip and np.array_equal(slip.x, x):
            return
        if (unit := self.proposer.placement.locate(x)) is None:
            return  # it misses an equality, so the dealt point is the nearest that has a place
        self._out[number] = slip.moved(x, unit) if slip else proposer.external(x, unit)

    def settle(self, evaluation: Evaluation, asked: np.ndarray | None = None) -> None:
        if asked is not None:
            self.cells.learn(asked, evaluation.x)
        self.expect(Trial(evaluation.number, evaluation.x))
        self._known.setdefault(point_key(evaluation.x), evaluation)
        if slip := self._out.pop(evaluation.number, None):
            self._tell(slip, evaluation)

    def forget(self, number: int) -> None:
        del self._out[number]

    def give_up(self, number: int, shun: bool) -> None:
        if (slip := self._out.pop(number, None)) and shun:
            self._shunned.appendleft(proposer.external(slip.x, slip.unit))

    def saved(self) -> bytes:
        """All that `restore` needs beside the evaluations, as plain arrays."""
        groups = self._out.values(), self._spare, self._shunned
        own = [np.array([slip.flat() for slip in group]) for group in groups]
        own += [np.array([self._repeats, *self._out]), self.cells.rows()]
        file = io.BytesIO()
        np.savez_compressed(file, *own, self.proposer.placement.trail, *self.proposer.arrays())
        return file.getvalue()

    def restore(self, saved: bytes) -> None:
        with np.load(io.BytesIO(saved)) as file:
            arrays = list(file.values())
        (repeats, *numbers), cells, trail, *state = arrays[3:]
        sizes = self._dim, len(self._demands.region.searched)
        out, spare, shunned = ([proposer.from_flat(row, *sizes) for row in a] for a in arrays[:3])
        self._out = dict(zip(map(int, numbers), out, strict=True))
        self._spare = deque(spare)
        self._shunned = deque(shunned, _SHUNNED)
        self._repeats = int(repeats)
        self.proposer.placement.trail = trail
        self.cells.restore(cells)
        self.proposer.restore(state)
        for slip in (*out, *spare, *shunned):
            self.proposer.placement.locate(slip.x)

    def _if_new(self, slip: ProposedPoint, seed: int) -> ProposedPoint | None:
        """`slip`, unless its point is known or under way. Under noise, a repeat is news."""
        known = self._known_at(slip.x)
        if self._demands.noisy or not (known or self._under_way(slip.x)):
            return slip
        self._repeats += 1
        if self._repeats > FREE_REPEATS and self.cells.seen and (near := self._next_to(slip, seed)):
            return near
        if known:
            unit = self.proposer.placement.locate(known.x) if self.cells.seen else None
            self._tell(slip if unit is None else slip.moved(known.x, unit), known)
        return None

    def _next_to(self, slip: ProposedPoint, seed: int) -> ProposedPoint | None:
        """`slip`, moved to a near cell that is new."""
        region = self._demands.region
        for near in self.cells.around(slip.x, seed):
            x = region.completed(near)
            if region.admits(x) and not self._known_at(x) and not self._under_way(x):
                return slip.moved(x, region.to_unit(x))
        return None

    def _known_at(self, x: np.ndarray) -> Evaluation | None:
        if (same := self._known.get(point_key(x))) or not self.cells.seen:
            return same
        if missing := len(self._known) - len(self._known_x):
            latest = [old.x for old in islice(reversed(self._known.values()), missing)]
            self._known_x = np.vstack([self._known_x, *latest[::-1]])
        rounded = self._known_x[self.cells.holding(x, self._known_x)]
        return self._known[point_key(rounded[0])] if len(rounded) else None

    def _under_way(self, x: np.ndarray) -> bool:
        others = [slip.x for slip in (*self._out.values(), *self._shunned)]
        return bool(others) and bool(self.cells.sharing(x, np.array(others)).any())

    def _tell(self, slip: ProposedPoint, evaluation: Evaluation) -> None:
        self.proposer.settle(slip, self._outputs(evaluation), evaluation.residuals)
