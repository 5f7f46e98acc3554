"""Fits with several minima: frequencies, overlapping peaks and delays, in 3-9 variables."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin

_T = np.linspace(0, 1, 100)


class Model(NamedTuple):
    """A `curve` of the parameters. Their true values are drawn from the middle of `bounds`."""

    curve: Callable[[np.ndarray], np.ndarray]
    bounds: list[tuple[float, float]]


def _tones(p: np.ndarray) -> np.ndarray:
    heights, cycles, phases = p.reshape(-1, 3).T
    return sin(2 * pi * cycles * _T[:, None] + phases) @ heights


def _peaks(shape: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    def curve(p: np.ndarray) -> np.ndarray:
        heights, places, widths = p.reshape(-1, 3).T
        return shape((_T[:, None] - places) / widths) @ heights

    return curve


def _ring_down(p: np.ndarray) -> np.ndarray:
    return p[0] * exp(-p[1] * _T) * cos(2 * pi * p[2] * _T + p[3]) + p[4]


def _chirp(p: np.ndarray) -> np.ndarray:
    return p[0] * sin(2 * pi * (p[1] + p[2] * _T) * _T + p[3])


def _echoes(p: np.ndarray) -> np.ndarray:
    lags = (_T[:, None] - p[2:4]) / p[4]
    return (exp(-(lags**2) / 2) * cos(2 * lags)) @ p[:2]


def _film(p: np.ndarray) -> np.ndarray:
    """The reflectance of a film on silicon at 400-800 nm: thickness, index and its dispersion."""
    wavelength = 0.4 + 0.4 * _T
    index = p[1] + p[2] / wavelength**2
    top = (1 - index) / (1 + index)
    bottom = (index - 3.9) / (index + 3.9)
    returned = bottom * exp(4j * pi * index * p[0] / wavelength)
    return np.abs((top + returned) / (1 + top * returned)) ** 2


_TONE = [(0.2, 2), (1, 10), (-4, 4)]
_PEAK = [(0.1, 2), (0, 1), (0.015, 0.1)]
MODELS = {
    "tone": Model(_tones, [(0.2, 2), (1, 20), (-4, 4)]),
    "two_tones": Model(_tones, 2 * _TONE),
    "three_tones": Model(_tones, 3 * _TONE),
    "ring_down": Model(_ring_down, [(0.2, 2), (0.2, 4), (1, 20), (-4, 4), (-1, 1)]),
    "chirp": Model(_chirp, [(0.2, 2), (1, 8), (0, 6), (-4, 4)]),
    "two_peaks": Model(_peaks(lambda u: exp(-(u**2) / 2)), 2 * _PEAK),
    "three_peaks": Model(_peaks(lambda u: exp(-(u**2) / 2)), 3 * _PEAK),
    "three_lines": Model(_peaks(lambda u: 1 / (1 + u**2)), 3 * _PEAK),
    "echoes": Model(_echoes, [(0.2, 2), (0.2, 2), (0, 1), (0, 1), (0.02, 0.08)]),
    "film": Model(_film, [(0.1, 2), (1.3, 2.2), (0, 0.02)]),
}


def draw(name: str, instance: int) -> tuple[np.ndarray, np.ndarray]:
    """The true parameters, and data with 3% noise."""
    curve, bounds = MODELS[name]
    rng = np.random.default_rng([instance, *name.encode()])
    low, high = np.transpose(bounds)
    truth = low + (high - low) * rng.uniform(0.1, 0.9, len(low))
    clean = curve(truth)
    return truth, clean + 0.03 * clean.std() * rng.normal(size=len(clean))
