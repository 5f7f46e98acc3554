"""The table of trials: points that wait for a value, and the evaluations that have one."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cedagp_jax import limits
from cedagp_jax.space.box import point_key

PARTLY_FINITE = "of them finite"  # how a failure ends if only some residuals were at fault
# Of a point and its constraints; None if it may never be the best.
_Violation = Callable[[np.ndarray, Sequence[float]], float | None]


def sum_of_squares(residuals: np.ndarray) -> Any:
    """Over the last axis. Not by BLAS, whose rounding depends on its threads."""
    with np.errstate(over="ignore", under="ignore"):
        return np.square(residuals).sum(axis=-1)


class Trial(NamedTuple):
    """A point `x` in the user's units that waits for a value, and its `number` in the history."""

    number: int
    x: np.ndarray

    def answered(self, y: float, *constraints: float, **extra: Any) -> "Evaluation":
        if not math.isfinite(y):
            return self.failed(f"the value was {y}", **extra)
        for i, value in enumerate(constraints, start=1):
            if not math.isfinite(value):
                return self.failed(f"constraint {i} was {value}", **extra)
        return Evaluation(self.number, self.x, y, extra=extra, constraints=constraints)

    def fitted(self, residuals: np.ndarray, *constraints: float, **extra: Any) -> "Evaluation":
        """The answer of a fit. It keeps `residuals` (m,), so nobody may change them."""
        if not math.isfinite(y := float(sum_of_squares(residuals))):
            worst = int(np.argmax(np.abs(residuals)))  # the first NaN, if there is one
            name = (
                f"residual {worst + 1} of {len(residuals)}" if residuals[1:].size else "the value"
            )
            cause = f"{name} was {residuals[worst]:g}"
            overflow = ", so the sum of squares overflowed" * math.isfinite(residuals[worst])
            finite = int(np.isfinite(residuals).sum())
            others = f", with {finite} {PARTLY_FINITE}" * (0 < finite < len(residuals))
            return self.failed(cause + overflow + others, **extra)
        answer = self.answered(y, *constraints, **extra)
        return answer if answer.failure else dataclasses.replace(answer, residuals=residuals)

    def failed(self, failure: str, **extra: Any) -> "Evaluation":
        return Evaluation(self.number, self.x, math.nan, failure, extra=extra)


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """A finite value `y` at `x`, or NaN and the `failure` that explains it.

    A `given` one came with a warm start and cost nothing. `extra` holds any other JSON fields.
    `constraints` are the values of the expensive constraints; a failure has none.
    In a fit, `y` is the sum of squares of `residuals` (m,). A failure has none of those either,
    and a given one need not. `aux` is what the objective returned to be kept.
    """

    number: int
    x: np.ndarray
    y: float
    failure: str | None = None
    given: bool = False
    extra: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    constraints: Sequence[float] = ()
    residuals: np.ndarray | None = None
    aux: Any = None


class Trials:
    """The table of a run: its evaluations, and the trials that are `pending` or `given_up`.

    It iterates over the evaluations in the order they were asked for. Each has `dim` variables and
    the values of so many expensive `constraints`. The `best` has the least `violation`, and among
    those the lowest value times `sign`. `residual_count` is 0 until one has residuals. `rounded`
    says whether a value has come for another point than the one that it answers.
    """

    def __init__(self, dim: int, constraints: int = 0, sign: int = 1) -> None:
        self.dim = dim
        self.sign = sign
        self.constraints = constraints
        self.pending: dict[int, Trial] = {}
        self.given_up: dict[int, Trial] = {}
        self.rounded = False
        self.best: Evaluation | None = None
        self.violation = math.inf
        self._measure: _Violation | None = None
        self.paid = self.failures = self.last_number = self.residual_count = 0
        self._by_number: dict[int, Evaluation] = {}
        self._by_point: dict[bytes, Evaluation] = {}
        self._stand_ins: dict[bytes, Evaluation] = {}

    def check_residuals(self, evaluations: Iterable[Evaluation]) -> None:
        """Refuse `evaluations` that have too many residuals, or not as many as the others."""
        count = self.residual_count
        for new in evaluations:
            if new.residuals is None:
                continue
            limits.check_limit("residuals", len(new.residuals), limits.MAX_RESIDUALS)
            if len(new.residuals) != (count := count or len(new.residuals)):
                source = "the warm start has" if new.given else f"x = {new.x.tolist()} gave"
                raise ValueError(
                    f"the number of residuals changed: {source} {len(new.residuals)}, and earlier "
                    f"evaluations have {count}. It must stay the same; NaN marks a failure"
                )

    def hand_out(self, trial: Trial) -> None:
        self.pending[trial.number] = trial
        self.last_number = max(self.last_number, trial.number)

    def give_up(self, number: int) -> None:
        if trial := self.pending.pop(number, None):
            self.given_up[number] = trial

    def withdraw(self) -> None:
        """Forget the pending trials, which nobody has seen, and free their numbers."""
        self.pending.clear()
        self.last_number = max(self._by_number, default=0)

    def add(self, new: Evaluation) -> "Settled":
        """Take an evaluation, which settles the trial with its number, wherever that was."""
        trial = self.pending.pop(new.number, None) or self.given_up.pop(new.number, None)
        if trial and not np.array_equal(trial.x, new.x):
            self.rounded = True
            self._stand_ins.setdefault(point_key(trial.x), new)
        if new.residuals is not None:
            self.residual_count = len(new.residuals)
        self._by_number[new.number] = new
        self._by_point.setdefault(point_key(new.x), new)
        self.last_number = max(self.last_number, new.number)
        if not new.given:
            self.paid += 1
            self.failures += new.failure is not None
        self._rank(new)
        return Settled(new, None if trial is None else trial.x)

    def number_of(self, x: np.ndarray) -> int | None:
        """The number under which `x` (d,) went out, if it has no value."""
        unanswered = (*self.pending.values(), *self.given_up.values())
        return next((number for number, asked in unanswered if np.array_equal(asked, x)), None)

    def rank_by(self, violation: _Violation) -> None:
        """Measure by how much evaluations break the constraints, the earlier ones included."""
        self._measure = violation
        self.best = None
        for evaluation in self:
            self._rank(evaluation)

    def at(self, x: np.ndarray) -> Evaluation | None:
        """The first evaluation of `x`."""
        return self._by_point.get(point_key(x))

    def answer(self, x: np.ndarray) -> Evaluation | None:
        """The first evaluation of `x`, or else in place of it."""
        return self.at(x) or self._stand_ins.get(point_key(x))

    def numbered(self, number: int) -> Evaluation | None:
        return self._by_number.get(number)

    def outputs(self, evaluation: Evaluation) -> Any:
        """Its value; with expensive constraints, a list of that and theirs."""
        if not self.constraints:
            return evaluation.y
        return [evaluation.y, *(evaluation.constraints or [math.nan] * self.constraints)]

    def before(self, number: float) -> list[Evaluation]:
        return [evaluation for evaluation in self if evaluation.number < number]

    def residuals(self, chosen: Sequence[Evaluation]) -> np.ndarray:
        """Those (n, m) of the `chosen`, with a row of NaN for each that has none."""
        rows = np.full((len(chosen), self.residual_count), np.nan)
        for row, evaluation in zip(rows, chosen, strict=True):
            if evaluation.residuals is not None:
                row[:] = evaluation.residuals
        return rows

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.table(list(self))

    def table(self, chosen: Sequence[Evaluation]) -> tuple[np.ndarray, np.ndarray]:
        """Points (n, d) and `outputs`, (n,) or (n, 1 + m), of the `chosen`."""
        xs = np.array([evaluation.x for evaluation in chosen]).reshape(len(chosen), self.dim)
        ys = np.array([self.outputs(evaluation) for evaluation in chosen], dtype=float)
        return xs, ys.reshape(-1, 1 + self.constraints) if self.constraints else ys

    def _rank(self, new: Evaluation) -> None:
        if new.failure is None:
            best = self.best
            violation = self._measure(new.x, new.constraints) if self._measure else 0.0
            if violation is None:
                return
            rank = violation, self.sign * new.y, new.number
            if not best or rank < (self.violation, self.sign * best.y, best.number):
                self.best = new
                self.violation = violation

    def __contains__(self, x: np.ndarray) -> bool:
        return point_key(x) in self._by_point

    def __iter__(self) -> Iterator[Evaluation]:
        return (self._by_number[number] for number in sorted(self._by_number))

    def __len__(self) -> int:
        return len(self._by_number)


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


Event = Asked | GivenUp | Settled
