"""Functions with added noise: the true error of the point that each optimiser recommends."""

import contextlib
import logging
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

import cedagp_jax

DIM = 5
BUDGET = 300
DEVIATION = 1.0


class Problem(NamedTuple):
    """A function whose minimum is 0, on the box ±`edge`."""

    fun: Callable[[np.ndarray], float]
    edge: float


PROBLEMS = {
    "sphere": Problem(lambda x: np.sum((x - 1.3) ** 2), 5.0),
    "Rosenbrock": Problem(scipy.optimize.rosen, 2.048),
}


class OverBudget(Exception):
    pass


class Measurement:
    """`problem` with standard normal noise, for at most `BUDGET` calls."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem = problem
        self._calls = 0
        self._rng = np.random.default_rng([seed, 1])
        self.start = np.random.default_rng(seed).uniform(-0.8, 0.8, DIM) * problem.edge

    def __call__(self, x: np.ndarray) -> float:
        self._calls += 1
        if self._calls > BUDGET:
            raise OverBudget
        return float(self.problem.fun(np.ravel(x)) + DEVIATION * self._rng.normal())


def ours(measure: Measurement, seed: int) -> dict[str, float]:
    fun, edge = measure.problem
    bounds = [(-edge, edge)] * DIM
    result = cedagp_jax.minimize(measure, bounds, max_evals=BUDGET, seed=seed, noisy=True)
    error = fun(result.recommended_x)
    miss = (result.estimated_fun - error) / result.standard_error
    return {"error": error, "best observation": fun(result.x), "standardised miss": miss}


def pycma(measure: Measurement, seed: int) -> dict[str, float]:
    """It recommends its distribution's mean."""
    import cma

    fun, edge = measure.problem
    means = []
    options = {"bounds": [-edge, edge], "seed": seed + 1, "verbose": -9, "verb_log": 0}
    with contextlib.suppress(OverBudget):
        cma.fmin2(
            measure,
            measure.start,
            0.4 * edge,
            options,
            noise_handler=cma.NoiseHandler(DIM),
            callback=lambda strategy: means.append(strategy.result.xfavorite),
        )
    return {"error": fun(means[-1])}


def pybads(measure: Measurement, seed: int) -> dict[str, float]:
    """It is told the noise's true size."""
    from pybads import BADS

    logging.disable(logging.WARNING)
    edge = np.full(DIM, measure.problem.edge)
    options = {
        "display": "off",
        "random_seed": seed,
        "uncertainty_handling": True,
        "noise_size": DEVIATION,
        "max_fun_evals": BUDGET,
    }
    search = BADS(measure, measure.start, -edge, edge, -0.8 * edge, 0.8 * edge, options=options)
    return {"error": measure.problem.fun(np.ravel(search.optimize()["x"]))}


CONTENDERS = {"ceda-gp-plus": ours, "pycma": pycma, "PyBADS": pybads}


def outcome(contender: str, problem: Problem, seed: int) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return CONTENDERS[contender](Measurement(problem, seed), seed)
