"""One evaluation of the user's function: the call, its retries, and the check of its result.

Worker processes import this, so it stays clear of JAX.
"""

import contextlib
import contextvars
import dataclasses
import faulthandler
import functools
import math
import os
import pickle
import reprlib
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np

from cedagp_jax.evaluation.worker_jax import ForkedJaxError
from cedagp_jax.records.trials import Evaluation, Trial

_RETRIED = "retried"  # fields of an evaluation's record
TIMED_OUT = "timed_out"
GRACE_SECONDS = 2.0
ONE_OBJECTIVE = (
    "; several objectives are not supported: combine them into one, or constrain all but one"
)
_LONGEST_WAIT = 1e9  # seconds; a longer one overflows the clock


@dataclasses.dataclass(frozen=True)
class TimeLimit:
    """So many `seconds` for a call, which runs on a thread of its own and is then left behind.

    Compiled code may never let the waiting thread run, so an `own_process` exits soon after.
    """

    seconds: float
    own_process: bool

    def call(self, function: Callable[[], Any]) -> Future[Any]:
        """The call's future, which is not done if the time ran out."""
        future: Future[Any] = Future()

        def run() -> None:
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)

        seconds = min(self.seconds, _LONGEST_WAIT)
        if self.own_process:
            faulthandler.dump_traceback_later(seconds + GRACE_SECONDS, exit=True)
        thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True)
        thread.start()
        thread.join(seconds)
        if self.own_process:
            faulthandler.cancel_dump_traceback_later()
        return future


def timed_out(trial: Trial, seconds: float) -> Evaluation:
    return trial.failed(f"timed out after {seconds:g} s", **{TIMED_OUT: True})


class Outputs(NamedTuple):
    """What an objective returns: a value or `residuals`, then so many expensive `constraints`.

    With `has_aux`, those are the first of a pair.
    """

    constraints: int = 0
    residuals: bool = False
    has_aux: bool = False

    @classmethod
    def of(cls, problem: Any) -> "Outputs":
        """Those of a `Problem`, which is not imported here because it loads JAX."""
        return cls(problem.outputs, problem.residuals, problem.has_aux)


@dataclasses.dataclass(frozen=True)
class Objective:
    """`fun(x, *args)`, which returns the `outputs`. With `skip_errors`, an exception is a failure.

    After a failure or an exception it is called again, up to `retries` times. `argument` makes
    its `x` from a trial and the count of earlier attempts, unless that is the trial's own.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    skip_errors: bool
    outputs: Outputs = Outputs()
    retries: int = 0
    limit: TimeLimit | None = None
    argument: Callable[[Trial, int], Any] | None = None
    home: int = dataclasses.field(default_factory=os.getpid)

    def __call__(self, trial: Trial, *scattered: Any) -> Evaluation:
        """Arguments that were `scattered` over a cluster come with the call, which fetches them."""
        try:
            return with_retries(functools.partial(self._attempt, trial, scattered), self.retries)
        except Exception as error:
            if os.getpid() == self.home or survives_pickling(error):
                raise
            raise PickledError.of(error) from error

    def _attempt(self, trial: Trial, scattered: tuple[Any, ...], earlier: int) -> Evaluation:
        x = self.argument(trial, earlier) if self.argument else trial.x.copy()
        call = functools.partial(self.fun, x, *self.args, *scattered)
        if self.limit:
            if not (future := self.limit.call(call)).done():
                return timed_out(trial, self.limit.seconds)
            call = functools.partial(future.result)
        try:
            returned = call()
        except Exception as error:
            final = earlier == self.retries and not self.skip_errors
            if final or isinstance(error, ForkedJaxError):
                raise
            return trial.failed(f"{type(error).__name__}: {error}"[:500])
        complaint = "fun must return {}, but returned"
        return as_evaluation(trial, returned, self.outputs, complaint)


def as_evaluation(trial: Trial, returned: Any, outputs: Outputs, complaint: str) -> Evaluation:
    """What was `returned` for `trial`, checked. A lone NaN will do for a failure.

    `complaint` has a place for what was wanted.
    """
    constraints, residuals, has_aux = outputs
    if has_aux:
        if isinstance(returned, list | tuple) and len(returned) == 2:
            answer = as_evaluation(trial, returned[0], outputs._replace(has_aux=False), complaint)
            return dataclasses.replace(answer, aux=_copied(returned[1]))
        complaint = complaint.format("a pair (value, aux), as has_aux says")
        if math.isfinite(value := _as_value(returned, complaint)):
            raise _refusal(returned, complaint)
        return trial.answered(value)
    if not residuals:
        return trial.answered(*_as_outputs(returned, constraints, complaint))
    if not constraints:
        return trial.fitted(_as_vector(returned, complaint.format("an array of residuals")))
    complaint = complaint.format(f"a pair: residuals, and {constraints} expensive constraints")
    # An array of two is not taken for the pair: it may be two residuals alone.
    paired = isinstance(returned, list | tuple) and len(returned) == 2
    vector = _as_vector(returned[0] if paired else returned, complaint)
    values = [_as_value(part, complaint) for part in _listed(returned[1])] if paired else []
    if len(values) == constraints or not np.isfinite(vector).all():
        return trial.fitted(vector, *values)
    raise _refusal(returned, complaint)


def _copied(aux: Any) -> Any:
    """An objective may fill the same dict or array in every call."""
    if type(aux) is dict:
        return {key: _copied(value) for key, value in aux.items()}
    if type(aux) in (list, tuple):
        return type(aux)(map(_copied, aux))
    return aux.copy() if isinstance(aux, np.ndarray) else aux


def _as_outputs(returned: Any, constraints: int, complaint: str) -> list[float]:
    """A value, then those of the `constraints`, from `[f, g1, g2]` or `(f, [g1, g2])`."""
    if not constraints:
        count = len(returned) if isinstance(returned, list | tuple) else _size(returned)
        advice = ONE_OBJECTIVE * (count > 1)
        return [_as_value(returned, complaint.format("one real number"), advice)]
    complaint = complaint.format(f"a value and {constraints} of the expensive constraints")
    parts = _listed(returned)
    if len(parts) == 2:
        parts = [parts[0], *_listed(parts[1])]
    outputs = [_as_value(part, complaint) for part in parts]
    if len(outputs) == 1 + constraints or (outputs and not math.isfinite(outputs[0])):
        return outputs
    raise ValueError(f"{complaint} {reprlib.repr(returned)}")


def _size(value: Any) -> int:
    return math.prod(getattr(value, "shape", ()))


def _listed(value: Any) -> list[Any]:
    # A set or a mapping would hand over its items in an order that means nothing.
    ordered = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return list(value) if ordered else [value]


def _as_value(value: Any, complaint: str, advice: str = "") -> float:
    """`value` as a float if it is one real number, in any wrapping."""
    try:
        array = np.asarray(value)
        number = array.item()
        if not isinstance(number, str | bytes):
            return math.nan if np.ma.is_masked(value) else float(number)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        pass
    raise _refusal(value, complaint, advice)


def _as_vector(value: Any, complaint: str) -> np.ndarray:
    """A flat float64 copy of the numbers in `value`, with NaN for the masked.

    A complex number gives its real and its imaginary part, and the arrays of a list are joined.
    """
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        with contextlib.suppress(ValueError):  # the refusal should show the whole
            return np.concatenate([_as_vector(part, complaint) for part in value if _size(part)])
    try:
        array = np.asarray(value)
        if array.dtype.kind in "OV":  # fractions, say, or bfloat16; NumPy would take None for NaN
            array = np.reshape([_as_value(each, complaint) for each in array.flat], array.shape)
    except (TypeError, ValueError):
        raise _refusal(value, complaint) from None
    if array.dtype.kind not in "fiubc" or not array.size:
        raise _refusal(value, complaint)
    with np.errstate(over="ignore"):
        vector = array.astype(complex if array.dtype.kind == "c" else float, order="C")
    if np.ma.isMaskedArray(value):
        vector[np.ma.getmaskarray(value)] = np.nan
    return vector.ravel().view(float)


def _refusal(value: Any, complaint: str, advice: str = "") -> ValueError:
    shape = f" of shape {value.shape}" if getattr(value, "shape", ()) else ""
    return ValueError(f"{complaint} {reprlib.repr(value)} ({type(value).__name__}{shape}){advice}")


def with_retries(attempt: Callable[[int], Evaluation], retries: int) -> Evaluation:
    """The first of `attempt(0)` to `attempt(retries)` that succeeds, or else the last.

    It carries the failures before it, so that no call goes unrecorded.
    """
    earlier: list[dict[str, Any]] = []
    while (outcome := attempt(len(earlier))).failure and len(earlier) < retries:
        if TIMED_OUT in outcome.extra:  # the call may still be running
            break
        earlier.append({"failure": outcome.failure, **outcome.extra})
    if not earlier:
        return outcome
    return dataclasses.replace(outcome, extra={**outcome.extra, _RETRIED: earlier})


def retried(evaluations: Iterable[Evaluation]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each attempt that another followed: its evaluation's number, and its `failure` and folder."""
    for evaluation in evaluations:
        for attempt in evaluation.extra.get(_RETRIED, ()):
            yield evaluation.number, attempt


class PickledError(Exception):
    """Stands in for an exception. Its `args` are that one's text, and its class and fields."""

    @classmethod
    def of(cls, error: Exception) -> Self:
        parts = b""
        with contextlib.suppress(Exception):
            parts = cloudpickle.dumps((type(error), error.args, vars(error)))
        return cls(f"{type(error).__name__}: {error}", parts)

    def original(self) -> Exception:
        """The exception, made without its `__init__`; or failing that, one with its text."""
        text, parts = self.args
        error: Any = RuntimeError(text)
        with contextlib.suppress(Exception):
            kind, args, fields = pickle.loads(parts)
            copy = kind.__new__(kind)
            copy.args = args
            copy.__dict__ = fields
            if f"{kind.__name__}: {copy}" == text:
                error = copy
        error.__cause__ = self.__cause__  # the pool's record of the worker's traceback
        return error

    def __str__(self) -> str:
        return str(self.args[0])


def survives_pickling(error: Exception) -> bool:
    with contextlib.suppress(Exception):
        return str(pickle.loads(pickle.dumps(error))) == str(error)
    return False
