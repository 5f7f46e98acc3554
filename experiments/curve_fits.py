"""Badly scaled least-squares fits in 2-9 variables, with data and bounds for each instance."""

import functools
from collections.abc import Callable

import numpy as np
from numpy import exp
from scipy.optimize import least_squares

Model = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Each has its model, the parameters that make its data, and the range of its 40 abscissae.
MODELS: dict[str, tuple[Model, list[float], tuple[float, float]]] = {
    "saturation": (lambda p, t: p[0] * (1 - exp(-p[1] * t)), [240, 5e-4], (70, 800)),
    "arrhenius": (lambda p, t: p[0] * exp(-p[1] / t), [2e4, 3000], (300, 420)),
    "thermistor": (lambda p, t: p[0] * exp(p[1] / (t + p[2])), [0.4, 1500, 150], (20, 150)),
    "peak": (lambda p, t: p[0] * exp(-(((t - p[1]) / p[2]) ** 2)), [0.3, 450, 25], (350, 550)),
    "growth": (
        lambda p, t: p[0] / (1 + exp(p[1] - p[2] * t)) ** (1 / p[3]),
        [700, 5, 0.75, 1.3],
        (1, 15),
    ),
    "enzyme": (
        lambda p, t: p[0] * (t**2 + p[1] * t) / (t**2 + p[2] * t + p[3]),
        [0.2, 0.6, 0.12, 0.14],
        (0.05, 4),
    ),
    "two_decays": (
        lambda p, t: p[0] + p[1] * exp(-p[2] * t) + p[3] * exp(-p[4] * t),
        [0.4, 20, 0.01, 150, 0.09],
        (0, 300),
    ),
    "ringing": (
        lambda p, t: p[0] * exp(-p[1] * t) * np.cos(p[2] * t + p[3]) + p[4],
        [0.02, 300, 2500, 0.8, 0.005],
        (0, 0.008),
    ),
    "three_decays": (lambda p, t: exp(-np.outer(t, p[3:])) @ p[:3], [1, 8, 40, 0.1, 1, 7], (0, 8)),
    "rational": (
        lambda p, t: np.polyval(p[3::-1], t) / np.polyval([*p[:3:-1], 1], t),
        [1300, 1500, 100, 75, 0.3, 0.4, 0.005],
        (0, 12),
    ),
    "spectrum": (
        lambda p, t: p[0] * exp(-p[1] * t) + exp(-(((t[:, None] - p[4:6]) / p[6:]) ** 2)) @ p[2:4],
        [100, 0.01, 100, 70, 70, 180, 23, 18],
        (1, 250),
    ),
    "polynomial": (
        lambda p, t: np.polyval(p, t - 5),
        [1e-4, 1e-3, 2e-3, 0.02, 0.05, 0.3, 2, 5, 30],
        (0, 10),
    ),
}


def draw(name: str, instance: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The abscissae, data with 1% noise, and the low and high bounds.

    Each range runs from 5-50% of the true value to between 2 and 10 times it.
    """
    model, truth, span = MODELS[name]
    rng = np.random.default_rng([instance, list(MODELS).index(name)])
    t = np.linspace(*span, 40)
    clean = model(np.array(truth, float), t)
    data = clean + 0.01 * clean.std() * rng.normal(size=len(t))
    low, high = truth * rng.uniform([[0.05], [2]], [[0.5], [10]], (2, len(truth)))
    return t, data, low, high


@functools.cache
def curve_fit(name: str, instance: int) -> tuple[Callable[[np.ndarray], float], list, float]:
    """The squared misfit to what `draw` gives, its bounds, and its minimum by SciPy."""
    model, truth, _ = MODELS[name]
    t, data, low, high = draw(name, instance)

    def residuals(p: np.ndarray) -> np.ndarray:
        return model(p, t) - data

    def misfit(p: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            return min(float(np.sum(residuals(p) ** 2)), 1e300)

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    best = least_squares(residuals, truth, bounds=(low, high), x_scale=truth, **tight).x
    return misfit, list(zip(low, high, strict=True)), misfit(best)
