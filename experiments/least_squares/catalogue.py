"""Each fit with its box, its minimum and a random start, and the meter that counts its calls."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from cedagp_jax.problems import KINETICS
from cedagp_jax.space.box import Box, make_box
from experiments import curve_fits, suites
from experiments.least_squares import several_minima
from experiments.least_squares.more_wild import MORE_WILD, Residuals

_TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
_EXACT_FIT = 1e-9
_OTHER_BASINS = 10
# Rates, denominators and the nodes of a quadrature keep to where they make sense.
_POSITIVE = {"bard": [1, 2], "kowalik_osborne": [2, 3], "osborne_1": [3, 4], "meyer": [0, 1, 2]}
_POSITIVE["osborne_2"] = [4, 5, 6, 7]


class Fit(NamedTuple):
    """`residuals` within a `box`, least at `solution`. Every contender gets the same `start`."""

    residuals: Residuals
    box: Box
    solution: np.ndarray
    start: np.ndarray

    def sum_of_squares(self, x: np.ndarray) -> float:
        return float(np.sum(self.residuals(x) ** 2))


class Meter(suites.Meter):
    """Returns the residuals. Errors are relative to the minimum, unless the fit is exact."""

    def __init__(self, fit: Fit, budget: int) -> None:
        self.fit = fit
        minimum = fit.sum_of_squares(fit.solution)
        bounds = np.transpose(fit.box[:2])
        unit = minimum if minimum > _EXACT_FIT else 1.0
        problem = suites.Problem(fit.sum_of_squares, bounds, minimum, fit.box.log, unit)
        super().__init__(problem, budget)

    def residuals(self, x: np.ndarray) -> np.ndarray:
        self(x)
        return self.fit.residuals(x)


def _polished(residuals: Residuals, starts: list[np.ndarray], bounds: tuple) -> np.ndarray:
    found = (least_squares(residuals, x, bounds=bounds, x_scale="jac", **_TIGHT) for x in starts)
    return min(found, key=lambda result: result.cost).x


def _more_wild(name: str, instance: int, rng: np.random.Generator) -> tuple:
    """The box holds the standard start and its solution, with a random margin on each side."""
    residuals, standard = MORE_WILD[name]
    starts = [np.array([4.0, 3.0]) if "freudenstein" in name else standard]  # the global basin
    solution = _polished(residuals, starts, (-np.inf, np.inf))
    sizes = np.max([abs(standard - solution), abs(standard) / 2], axis=0)
    margins = np.where(sizes > 1e-6, sizes, 1) * rng.uniform(0.2, 1, (2, len(sizes)))
    low, high = np.sort([standard, solution], axis=0) + margins * [[-1], [1]]
    for i in _POSITIVE.get(residuals.__name__, []):
        low[i] = max(low[i], min(standard[i], solution[i]) / 5)
    if "chebyquad" in name:
        low = np.zeros_like(low)
        high = np.ones_like(high)
    several = "chebyquad" in name
    starts = [solution, *rng.uniform(low, high, (_OTHER_BASINS * several, len(low)))]
    return residuals, make_box(np.transpose([low, high])), _polished(residuals, starts, (low, high))


def _curve_fit(name: str, instance: int, _: np.random.Generator) -> tuple:
    model, truth, _ = curve_fits.MODELS[name]
    (t, data, *bounds) = curve_fits.draw(name, instance)

    def residuals(p: np.ndarray) -> np.ndarray:
        return model(p, t) - data

    return residuals, make_box(np.transpose(bounds)), _polished(residuals, [truth], tuple(bounds))


def _several_minima(name: str, instance: int, _: np.random.Generator) -> tuple:
    curve, bounds = several_minima.MODELS[name]
    truth, data = several_minima.draw(name, instance)

    def residuals(p: np.ndarray) -> np.ndarray:
        return curve(p) - data

    box = make_box(bounds)
    return residuals, box, _polished(residuals, [truth], box[:2])


def _kinetics(name: str, instance: int, _: np.random.Generator) -> tuple:
    fit = KINETICS[name]
    box = make_box(fit.bounds, fit.log_scale)
    guess = [5e-5] * 5 if "pinene" in name else [5.0] * 3

    def residuals(p: np.ndarray) -> np.ndarray:
        return fit.residuals(p).ravel()

    return residuals, box, _polished(residuals, [np.array(guess)], box[:2])


FAMILIES: dict[str, tuple[Callable[..., tuple], list[str]]] = {
    "kinetics": (_kinetics, list(KINETICS)),
    "curve fits": (_curve_fit, list(curve_fits.MODELS)),
    "Moré-Wild": (_more_wild, list(MORE_WILD)),
    "several minima": (_several_minima, list(several_minima.MODELS)),
}


@functools.cache
def make_fit(family: str, name: str, instance: int) -> Fit:
    """The start is uniform in the middle 80% of the box."""
    rng = np.random.default_rng([instance, *name.encode(), 1])
    residuals, box, solution = FAMILIES[family][0](name, instance, rng)
    return Fit(residuals, box, solution, box.from_unit(rng.uniform(0.1, 0.9, len(solution))))
