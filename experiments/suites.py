"""The problems that optimisers are compared on, and the meter that counts their evaluations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from cedagp_jax import problems
from cedagp_jax.problems import BENCHMARKS
from experiments.curve_fits import MODELS, curve_fit

TARGETS = 10.0 ** np.linspace(2, -8, 51)


class Problem(NamedTuple):
    """`fun` on `bounds`. An error is (value − `minimum`) / `unit`; below `enough` a run ends."""

    fun: Callable[[np.ndarray], Any]
    bounds: Sequence[tuple[float, float]]
    minimum: float
    log_scale: bool = False
    unit: float = 1.0
    enough: float = TARGETS[-1]


class Suite(NamedTuple):
    family: str
    dim: int
    budget: int
    instances: range

    @property
    def name(self) -> str:
        return f"{self.family}-{self.dim}"

    @property
    def functions(self) -> Sequence[Any]:
        named = {"six": BENCHMARKS, "kinetics": problems.KINETICS, "fits": MODELS}
        return range(1, 25) if self.family == "bbob" else list(named[self.family])

    def problem(self, function: Any, instance: int) -> Problem:
        if self.family == "bbob":
            import cocoex

            bbob = cocoex.BareProblem("bbob", function, self.dim, instance)
            return Problem(bbob, [(-5.0, 5.0)] * self.dim, bbob.best_value())
        if self.family == "kinetics":
            fit = problems.KINETICS[function]
            return Problem(fit.fun, fit.bounds, fit.minimum, fit.log_scale, fit.minimum, 1e-4)
        if self.family == "fits":
            misfit, bounds, minimum = curve_fit(function, instance)
            return Problem(misfit, bounds, minimum, unit=minimum)
        benchmark = BENCHMARKS[function]
        shift = benchmark.shifts([instance], self.dim)[0]
        return Problem(functools.partial(_moved, function, shift), benchmark.bounds(self.dim), 0.0)


BBOB_10 = Suite("bbob", 10, 1000, range(1, 6))
BBOB_5 = Suite("bbob", 5, 500, range(1, 6))
BBOB_20 = Suite("bbob", 20, 2000, range(1, 2))
SIX_10 = Suite("six", 10, 3300, range(1, 6))
SIX_50 = Suite("six", 50, 5000, range(1, 4))
FITS = Suite("fits", 0, 500, range(1, 11))
KINETICS = Suite("kinetics", 0, 500, range(1, 21))


@functools.cache
def _compiled(function: str) -> Callable[..., Any]:
    return jax.jit(BENCHMARKS[function].moved)


def _moved(function: str, shift: np.ndarray, x: np.ndarray) -> float:
    with jax.enable_x64(True):
        return float(_compiled(function)(x, shift))


class Finished(BaseException):
    """Ends a run from inside its objective. No optimiser's `except Exception` swallows it."""


class Meter:
    """An objective that counts its own calls, and ends the run at the budget or the last target."""

    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem, self.budget = problem, budget
        self.errors: list[float] = []

    def __call__(self, x: np.ndarray) -> float:
        value = float(self.problem.fun(np.asarray(x, float)))
        self.errors.append((value - self.problem.minimum) / self.problem.unit)
        if len(self.errors) >= self.budget or self.errors[-1] <= self.problem.enough:
            raise Finished
        return value

    def hits(self) -> list[int | None]:
        """For each target, the evaluation that first reached it."""
        reached = np.array(self.errors)[:, None] <= TARGETS * (1 + 1e-12)
        return [int(column.argmax()) + 1 if column.any() else None for column in reached.T]
