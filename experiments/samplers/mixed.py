"""Objectives with categories, for Optuna. Each seed lists the choices in an order of its own."""

import functools
import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import rosen

from experiments.real.own import truss


class Shuffled:
    """A `trial` whose choices come in an order that depends on the `seed`."""

    def __init__(self, trial: Any, seed: int) -> None:
        self.real = trial.suggest_float
        self.whole = trial.suggest_int
        self._trial = trial
        self._seed = seed

    def choice(self, name: str, choices: Sequence[Any]) -> Any:
        order = np.random.default_rng([self._seed, zlib.crc32(name.encode())])
        listed = [choices[i] for i in order.permutation(len(choices))]
        return self._trial.suggest_categorical(name, listed)


def func_3c(ask: Shuffled) -> float:
    """The Func-3C benchmark, without its noise: three categories pick the terms of a sum."""
    a = ask.real("a", -2, 2)
    b = ask.real("b", -2, 2)
    valley = rosen([a, b]) / 300
    camel = (4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4) / 10
    misses = [1.5, 2.25, 2.625] - a / 2 * (1 - (b / 2) ** np.arange(1, 4))
    beale = misses @ misses / 50
    terms = (
        [valley, camel, beale],
        [valley, camel, beale, beale, beale],
        [5 * camel, 2 * valley, 2 * beale, 3 * beale],
    )
    return float(sum(each[ask.choice(f"h{i}", range(len(each)))] for i, each in enumerate(terms)))


_INDICES = {"MgF2": 1.38, "SiO2": 1.46, "Al2O3": 1.63, "ZrO2": 2.05, "TiO2": 2.35}
_GLASS = 1.52
_WAVELENGTHS = np.linspace(400, 750, 15)


def coating(ask: Shuffled) -> float:
    """The per cent of visible light that glass reflects under four layers, of any material."""
    admittance = np.full(len(_WAVELENGTHS), _GLASS, complex)
    for layer in range(4):
        index = _INDICES[ask.choice(f"material{layer}", list(_INDICES))]
        turn = 1j * np.tan(2 * np.pi * index * ask.real(f"nm{layer}", 5, 150) / _WAVELENGTHS)
        admittance = index * (admittance + index * turn) / (index + admittance * turn)
    return float(100 * np.mean(np.abs((1 - admittance) / (1 + admittance)) ** 2))


def svr(ask: Shuffled) -> float:
    """The share of held-out variance in the diabetes data that a support vector machine misses.

    Which parameters there are depends on the kernel.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm import NuSVR

    settings = {"kernel": ask.choice("kernel", ["linear", "poly", "rbf", "sigmoid"])}
    settings |= {"C": ask.real("C", 1e-3, 1e2, log=True), "nu": ask.real("nu", 0.05, 1)}
    if settings["kernel"] != "linear":
        settings["gamma"] = ask.real("gamma", 1e-4, 1, log=True)
    if settings["kernel"] in ("poly", "sigmoid"):
        settings["coef0"] = ask.real("coef0", -1, 2)
    if settings["kernel"] == "poly":
        settings["degree"] = ask.whole("degree", 2, 5)
    x, y = _diabetes(ask.choice("scaler", ["StandardScaler", "MinMaxScaler", "RobustScaler"]))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = NuSVR(max_iter=3000, **settings).fit(x[::2], y[::2])
    return 1 - model.score(x[1::2], y[1::2])


@functools.cache
def _diabetes(scaler: str) -> tuple[np.ndarray, np.ndarray]:
    from sklearn import datasets, preprocessing

    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    return getattr(preprocessing, scaler)().fit(x[::2]).transform(x), (y - y.mean()) / y.std()


# Modulus in ksi, pounds per cubic inch, and the stress allowed in ksi.
_METALS = {"aluminium": (1e4, 0.1, 25), "titanium": (1.6e4, 0.16, 70), "steel": (3e4, 0.284, 50)}
_SAG_LIMIT = 8.0


def metal_truss(ask: Shuffled) -> float:
    """The ten-bar cantilever's penalised weight, with a metal for each of four groups of bars."""
    metals = [_METALS[ask.choice(f"metal{i}", list(_METALS))] for i in range(4)]
    modulus, density, allowed = np.array(metals)[[0, 0, 1, 1, 2, 2, 3, 3, 3, 3]].T
    areas = np.array([ask.real(f"area{i}", 0.1, 15) for i in range(10)])
    stiffness = truss.STRAINS.T * (modulus * areas * truss.LENGTHS) @ truss.STRAINS
    moves = np.linalg.solve(stiffness, truss.LOADS)
    usage = np.abs([*(modulus * (truss.STRAINS @ moves) / allowed), *(moves / _SAG_LIMIT)])
    return float(density * areas @ truss.LENGTHS * (1 + 2 * np.maximum(usage - 1, 0).sum()))


_CENTRES = np.random.default_rng(0).uniform(-1, 1, (3, 6, 4))
_COSTS = np.random.default_rng(1).uniform(0, 1, (3, 6))


def moving_bowl(ask: Shuffled) -> float:
    """Each of three categories has six choices, which cost something and move the minimum."""
    chosen = range(3), [ask.choice(f"c{i}", range(6)) for i in range(3)]
    x = np.array([ask.real(f"x{i}", -3, 3) for i in range(4)])
    excess = _COSTS[chosen].sum() - _COSTS.min(axis=1).sum()
    return float(excess + np.sum((x - _CENTRES[chosen].sum(axis=0)) ** 2) / 2)


Objective = Callable[[Shuffled], float]
REPORTED: dict[str, Objective] = {"func-3c": func_3c, "coating": coating, "svr": svr}
# The handling of categories was chosen on these, so they are not in the table.
FOR_TUNING: dict[str, Objective] = {"truss": metal_truss, "bowl": moving_bowl}
MIXED = REPORTED | FOR_TUNING
