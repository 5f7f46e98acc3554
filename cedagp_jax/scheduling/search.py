"""Ask and tell for single points, on top of a method that works in batches."""

import io
import itertools
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from cedagp_jax.algorithms.contract import can
from cedagp_jax.records.checkpoint_format import SavedState
from cedagp_jax.records.trials import Asked, Evaluation, Event, GivenUp, Settled, Trial, Trials
from cedagp_jax.scheduling.grid import RoundingGrid
from cedagp_jax.scheduling.placement import Placement
from cedagp_jax.scheduling.plan import Plan
from cedagp_jax.scheduling.proposer import SHOWN, ProposedPoint, Proposer
from cedagp_jax.space.box import point_key
from cedagp_jax.space.region import Region
from cedagp_jax.sweeps.run import residual_count

_MOST_IDLE_BATCHES = 100
_FREE_REPEATS = 8  # in a row; they cost nothing, and let a finished run reach its restart
_MOST_SHUNNED = 16  # points that were given up, the latest
_FIRST_SPAN = 0.5  # of the box, about its middle
_WIDENING = 0.1  # a batch
_BATCHES_NEAR_A_GUESS = 10
_CHOICES = 8


class RandomDesign:
    """Stands in for the `Proposer` while a guess's scales or a fit's size are unknown.

    It draws `size` points at a time from a part of the `region` that widens with each batch.
    """

    def __init__(self, region: Region, seed: Sequence[int], size: int) -> None:
        self._region = region
        self._random = np.random.default_rng(seed)
        self._size = size
        self._batches = 0

    def ask(self, pending: Sequence[ProposedPoint]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `Proposer.ask`. Beside `pending` points, it gives the farthest of a few draws."""
        shape = _CHOICES if pending else self._size, len(self._region.searched)
        span = min(_FIRST_SPAN + _WIDENING * self._batches, 1)
        unit = 0.5 + span * (self._random.random(shape) - 0.5)
        if self._batches < _BATCHES_NEAR_A_GUESS or self._batches % 2:
            unit = self._region.typical(unit)
        unit = self._region.one_hot.expand(unit)
        self._batches += 1
        if pending:
            unit = unit[[cdist(unit, [point.unit for point in pending]).min(axis=1).argmax()]]
        return np.arange(len(unit)), unit, unit[:, :0]

    def tell(self, points: Sequence[ProposedPoint], values: np.ndarray) -> None:
        """It learns nothing."""


class Search:
    """The method of `plan`, started from the `known` evaluations of the table `trials`.

    It answers a repeated point from the table, unless values are noisy. While it is `in_rounds`,
    the method hears of a batch once that is complete; otherwise of each value at once.
    If it `is_random`, a `RandomDesign` takes the method's place.
    """

    def __init__(
        self,
        plan: Plan,
        trials: Trials,
        known: Sequence[Evaluation],
        batch_size: int,
        *,
        in_rounds: bool,
        is_random: bool = False,
        to_restore: bool = False,
    ) -> None:
        self._problem = problem = plan.problem
        self._trials = trials
        self.in_rounds = in_rounds
        self.is_random = is_random
        self._grid = RoundingGrid(problem)
        self._queue: deque[ProposedPoint] = deque()  # not yet handed out
        self._out: dict[int, ProposedPoint] = {}  # by their trials' numbers
        self._shunned: dict[int, ProposedPoint] = {}
        self._round: list[tuple[ProposedPoint, int]] | None = None  # with what answers each
        self._numbers = {point_key(old.x): old.number for old in reversed(known)}
        self._repeats = 0
        self._idle = False
        self.proposer: Any
        xs, ys = trials.table(known)
        if is_random:
            self._placement = Placement(problem, xs)
            # A restart knows more points, and so does not go through the same failures again.
            self.proposer = RandomDesign(problem.region, [plan.seed, len(known)], batch_size)
            return
        method, params = plan.build(batch_size, trials.residual_count)
        self._placement = placement = Placement(problem, xs, residual_count(method))
        residuals = [old.residuals for old in known]
        outside = can(method, "asynchronous")
        start = None if to_restore else placement.known(xs, ys, residuals, outside=outside)
        given = (start, placement.warp) if problem.residuals else (start,)
        self.proposer = Proposer(method, params, plan.seed, given)

    @property
    def mid_round(self) -> bool:
        """Whether the method waits for values before it can go on."""
        return self.in_rounds and bool(self._out)

    @property
    def dead_end(self) -> str | None:
        """Why there is no new point, until another value comes."""
        idle = f"{_MOST_IDLE_BATCHES} rounds in a row brought no new point"
        return (self._grid.exhausted or idle) if self._idle else None

    def propose(self, number: int) -> np.ndarray | None:
        """A new point (d,) for the trial `number`; None at the end of a round or at a dead end."""
        for batches in itertools.count():
            while self._queue:
                if point := self._if_new(self._queue.popleft(), number):
                    self._hold(number, point)
                    return point.x
            if self.mid_round:
                break
            if self._idle or self._grid.exhausted or batches == _MOST_IDLE_BATCHES:
                self._idle = True
                break
            self._next_batch()
        return None

    def hear(self, event: Event) -> None:
        """Take an `event`. If it had proposed a point before a resume, it proposes again."""
        match event:
            case Settled():
                self.settle(*event)
            case GivenUp():
                self._give_up(*event)
            case Asked(number, x, elsewhere):
                again = None if elsewhere else self.propose(number)
                if again is not None and not np.allclose(again, x, rtol=1e-6, atol=0):
                    self._give_up(number, shun=False)  # another release or machine asked for `x`
                self.expect(Trial(number, x))

    def expect(self, trial: Trial) -> None:
        """Somebody evaluates this point, in place of the proposed one if it has its number."""
        number, x = trial
        point = self._out.get(number)
        if point and np.array_equal(point.x, x):
            return
        # A point that misses an equality has no place, so the proposed one stands for it.
        if (unit := self._placement.locate(x)) is not None:
            self._hold(number, point.moved(x, unit) if point else ProposedPoint.external(x, unit))

    def settle(self, evaluation: Evaluation, asked: np.ndarray | None = None) -> None:
        """Take an `evaluation`, which may be at another point than the one `asked` (d,)."""
        number = evaluation.number
        if asked is not None:
            self._grid.learn(asked, evaluation.x)
        self._release(number, self._shunned.pop(number, None))
        self.expect(Trial(number, evaluation.x))
        self._release(number, point := self._out.pop(number, None))
        if not self._has_value(self._numbers.get(key := point_key(evaluation.x))):
            self._numbers[key] = number
        self._idle = False
        if point and not self.in_rounds:
            self._tell([(point, number)])

    def _give_up(self, number: int, shun: bool) -> None:
        """Wait no longer for a trial, and if it is to `shun`, keep away from it for a while."""
        point = self._out.pop(number, None)
        self._idle = False
        if point and shun:
            self._shunned[number] = ProposedPoint.external(point.x, point.unit)
        else:
            self._release(number, point)
        for oldest in list(self._shunned)[:-_MOST_SHUNNED]:
            self._release(oldest, self._shunned.pop(oldest))

    def leave_rounds(self, handed_out: bool) -> None:
        """From now on tell each value at once. A round not yet `handed_out` is queued again."""
        members = self._round or []
        self._round = None
        self.in_rounds = False
        for point, number in members:
            if not handed_out:
                self._give_up(number, shun=False)
                self._queue.append(point)
            elif number not in self._out:
                self._tell([(point, number)])

    def state(self) -> SavedState:
        """All that `restore` needs beside the evaluations, as plain arrays."""
        groups = self._out.values(), self._shunned.values(), self._queue
        own = [np.array([point.flat() for point in group]) for group in groups]
        own += [np.array([self._repeats, *self._out, *self._shunned]), self._placement.anchor]
        own += [self._grid.errors, self._grid.recent]
        file = io.BytesIO()
        np.savez_compressed(file, *own, *self.proposer.arrays())
        return SavedState(self.proposer.layout, file.getvalue())

    def restore(self, state: SavedState) -> bool:
        """Go on from `state`, and say whether this release's method could."""
        if state.layout != self.proposer.layout:
            return False
        with np.load(io.BytesIO(state.arrays)) as file:
            arrays = list(file.values())
        sizes = self._trials.dim, self._problem.region.one_hot.width
        out, shunned, queue = ([ProposedPoint.from_flat(r, *sizes) for r in a] for a in arrays[:3])
        self._repeats, *numbers = arrays[3].tolist()
        self._placement.anchor, self._grid.errors, self._grid.recent = arrays[4:7]
        self._queue = deque(queue)
        for number, point in zip(numbers, out + shunned, strict=True):
            self._hold(number, point)
        self._shunned = {number: self._out.pop(number) for number in numbers[len(out) :]}
        self.proposer.restore(arrays[7:])
        return True

    def _next_batch(self) -> None:
        if self._round is not None:
            self._tell(self._round)
        self._round = [] if self.in_rounds else None
        latest = itertools.islice(reversed(self._out.values()), SHOWN)
        asked = self.proposer.ask([*latest, *reversed(self._shunned.values())])
        self._queue.extend(self._placement.place(*asked))

    def _if_new(self, point: ProposedPoint, number: int) -> ProposedPoint | None:
        """`point`, unless a trial is there. After many repeats, the nearest new one on the grid."""
        twin = None if self._problem.noisy else self._twin(point.x)
        self._repeats = 0 if twin is None else self._repeats + 1
        for x in self._grid.around(point.x, number) if self._repeats > _FREE_REPEATS else ():
            if self._twin(x) is None:
                point = self._placement.replaced(point, x)
                twin = None
                self._repeats = 0
                break
        if self._round is not None:
            self._round.append((point, number if twin is None else twin))
        elif twin is not None and self._has_value(twin):
            self._tell([(self._at_twin(point, twin), twin)])
        return point if twin is None else None

    def _twin(self, x: np.ndarray) -> int | None:
        """The number of a trial at `x` (d,), or in its cell. One that has a value comes first."""
        number = self._numbers.get(point_key(x))
        if self._has_value(number) or not self._grid.inferred:
            return number
        others = np.frombuffer(b"".join(self._numbers)).reshape(-1, len(x))
        numbers = np.array(list(self._numbers.values()))
        told = ~np.isin(numbers, [*self._out, *self._shunned])
        same = self._grid.same_cell(x, others, told)
        return next(iter([*numbers[same & told].tolist(), *numbers[same].tolist()]), number)

    def _at_twin(self, point: ProposedPoint, twin: int) -> ProposedPoint:
        x = self._evaluation(twin).x
        unit = self._placement.locate(x) if self._grid.inferred else None
        return point if unit is None else point.moved(x, unit)

    def _tell(self, answered: Sequence[tuple[ProposedPoint, int]]) -> None:
        points = [point for point, _ in answered]
        evaluations = [self._evaluation(number) for _, number in answered]
        xs = np.array([point.x for point in points])
        values = self._trials.table(evaluations)[1]
        residuals = [evaluation.residuals for evaluation in evaluations]
        self.proposer.tell(points, self._placement.outputs(xs, values, residuals))

    def _evaluation(self, number: int) -> Evaluation:
        evaluation = self._trials.numbered(number)
        assert evaluation is not None
        return evaluation

    def _has_value(self, number: int | None) -> bool:
        """Whether the search has heard it. While it resumes, the table knows more."""
        return not (number is None or number in self._out or number in self._shunned)

    def _hold(self, number: int, point: ProposedPoint) -> None:
        self._release(number, self._out.get(number))
        self._out[number] = point
        self._numbers.setdefault(point_key(point.x), number)

    def _release(self, number: int, point: ProposedPoint | None) -> None:
        if point and self._numbers.get(key := point_key(point.x)) == number:
            del self._numbers[key]
