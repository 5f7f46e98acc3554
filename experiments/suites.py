"""The problems that optimisers are compared on, and the meter that counts their evaluations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from cedagp_jax import problems
from cedagp_jax.analysis.contenders import TARGETS
from cedagp_jax.problems import BENCHMARKS
from experiments import coco
from experiments.curve_fits import MODELS, curve_fit


class Problem(NamedTuple):
    """`fun` on `bounds`. An error is (value − `minimum`) / `unit`; below `enough` a run ends.

    With `noise`, an optimiser sees `minimum` + noise(error) in place of the value.
    """

    fun: Callable[[np.ndarray], Any]
    bounds: Sequence[tuple[float, float]]
    minimum: float = 0.0
    log_scale: bool = False
    unit: float = 1.0
    enough: float = TARGETS[-1]
    integrality: np.ndarray | bool = False
    noise: Callable[[float], float] | None = None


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
        numbered = {"bbob": range(1, 25), "mixint": range(1, 25), "noisy": coco.NOISY_FUNCTIONS}
        named = {"six": BENCHMARKS, "kinetics": problems.KINETICS, "fits": MODELS}
        return list((numbered | named)[self.family])

    def problem(self, function: Any, instance: int) -> Problem:
        if self.family == "bbob":
            import cocoex

            bbob = cocoex.BareProblem("bbob", function, self.dim, instance)
            return Problem(bbob, [(-5.0, 5.0)] * self.dim, bbob.best_value())
        if self.family == "mixint":
            mixed, minimum = coco.mixed_integer(function, self.dim, instance)
            bounds = list(zip(mixed.lower_bounds, mixed.upper_bounds, strict=True))
            whole = np.arange(self.dim) < mixed.number_of_integer_variables
            return Problem(mixed, bounds, minimum, integrality=whole)
        if self.family == "noisy":
            fun, minimum = coco.noise_free(function, self.dim, instance)
            noise = coco.noise(function, self.dim, instance)
            return Problem(fun, [(-5.0, 5.0)] * self.dim, minimum, enough=-np.inf, noise=noise)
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
BBOB_20 = Suite("bbob", 20, 2000, range(1, 6))
MIXINT = Suite("mixint", 10, 500, range(1, 6))
NOISY = Suite("noisy", 5, 300, range(1, 6))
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
    """An objective that counts its calls, and ends the run past the budget or the last target."""

    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem = problem
        self.budget = budget
        self.errors: list[float] = []
        self.recommended: np.ndarray | None = None

    @property
    def left(self) -> int:
        return self.budget - len(self.errors)

    def __call__(self, x: np.ndarray) -> float:
        if not self.left:  # not at the last call, so that a run can end and recommend a point
            raise Finished
        problem = self.problem
        value = float(problem.fun(np.asarray(x, float)))
        self.errors.append(error := (value - problem.minimum) / problem.unit)
        if error <= problem.enough:
            raise Finished
        return float(problem.minimum + problem.noise(max(error, 0))) if problem.noise else value

    def hits(self) -> list[int]:
        """For each target that was reached, the evaluation that first did."""
        reached = np.array(self.errors)[:, None] <= TARGETS * (1 + 1e-12)
        return [int(column.argmax()) + 1 for column in reached.T if column.any()]

    def recommended_error(self) -> float:
        """Free of noise, and not counted."""
        return float(self.problem.fun(self.recommended) - self.problem.minimum) / self.problem.unit
