"""COCO's mixed-integer and noisy suites, with the noise-free errors that scoring needs."""

import contextlib
import functools
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

# f101-f130 come in threes, one for each kind of noise. Each three is this BBOB function.
_NOISELESS = 1, 8, 1, 8, 7, 10, 14, 17, 19, 21
NOISY_FUNCTIONS = range(101, 131)


def mixed_integer(function: int, dim: int, instance: int) -> tuple[Any, float]:
    """A problem of bbob-mixint, and its minimum."""
    suite = _mixed_suite(dim, instance)
    problem = suite.get_problem_by_function_dimension_instance(function, dim, instance)
    # COCO tells where the optimum is only through a file in the working directory.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        minimum = float(problem(np.loadtxt("._bbob_problem_best_parameter.txt")))
    if not problem.final_target_hit:
        raise RuntimeError(f"COCO does not confirm the optimum of {problem.id}")
    return problem, minimum


@functools.cache
def _mixed_suite(dim: int, instance: int) -> Any:
    import cocoex

    return cocoex.Suite("bbob-mixint", f"instances: {instance}", f"dimensions: {dim}")


def noise_free(function: int, dim: int, instance: int) -> tuple[Callable[..., float], float]:
    """The function under one of bbob-noisy's, and its minimum.

    That suite is rebuilt here: its problems return no noise-free value, and take no seed.
    """
    import cocoex

    number = _NOISELESS[(function - 101) // 3]
    bbob = cocoex.BareProblem("bbob", number, dim, instance)
    minimum = bbob.best_value()
    if number == 10:  # the noisy ellipsoid has a condition of 1e4, which no BBOB function has
        rotation = np.linalg.qr(np.random.default_rng(instance).normal(size=(dim, dim)))[0]
        optimum = np.array(bbob.best_parameter())
        weights = np.logspace(0, 4, dim)
        return lambda x: minimum + weights @ _oscillated(rotation @ (x - optimum)) ** 2, minimum
    if number == 19:
        return lambda x: minimum + (bbob(x) - minimum) / 10, minimum
    return bbob, minimum


def _oscillated(z: np.ndarray) -> np.ndarray:
    log = np.log(np.maximum(np.abs(z), 1e-300))
    fast = np.where(z > 0, 10, 5.5)
    slow = np.where(z > 0, 7.9, 3.1)
    return z * np.exp(0.049 * (np.sin(fast * log) + np.sin(slow * log)))


def noise(function: int, dim: int, instance: int) -> Callable[[float], float]:
    """What becomes of an error: Gaussian, uniform or Cauchy noise, moderate up to f106."""
    rng = np.random.default_rng([function, instance])
    strength, outliers = (0.01, 0.05) if function <= 106 else (1.0, 0.2)

    def gaussian(error: float) -> float:
        return error * np.exp(strength * rng.normal())

    def uniform(error: float) -> float:
        power = strength * (0.49 + 1 / dim) * rng.random()
        return error * rng.random() ** strength * max(1, (1e9 / (error + 1e-99)) ** power)

    def cauchy(error: float) -> float:
        return error + strength * max(0, 1000 + (rng.random() < outliers) * rng.standard_cauchy())

    return (gaussian, uniform, cauchy)[(function - 101) % 3]
