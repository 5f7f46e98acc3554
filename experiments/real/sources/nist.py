"""NIST's Statistical Reference Datasets for nonlinear regression, as sums of squares.

The files come with refnx. A box holds the certified fit, at a random place in each range.
"""

import functools
import importlib.resources
import re

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem


def _rational(b: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.polyval(b[3::-1], t) / np.polyval([*b[:3:-1], 1], t)


def _peaks(b: np.ndarray, t: np.ndarray) -> np.ndarray:
    peaks = (height * np.exp(-(((t - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:]))
    return b[0] * np.exp(-b[1] * t) + sum(peaks)


def _cycles(b: np.ndarray, t: np.ndarray) -> np.ndarray:
    period, cosine, sine = np.transpose([[12, *b[1:3]], b[3:6], b[6:]])
    phases = 2 * np.pi * t[:, None] / period
    return b[0] + np.cos(phases) @ cosine + np.sin(phases) @ sine


def _decays(b: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.exp(-np.outer(t, b[1::2])) @ b[::2]


MODELS = {
    "Thurber": _rational,
    "Hahn1": _rational,
    "Gauss1": _peaks,
    "Gauss3": _peaks,
    "ENSO": _cycles,
    "Lanczos3": _decays,
}


def read(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The certified parameters, the predictor and the response."""
    file = importlib.resources.files("refnx") / f"analysis/tests/NIST_STRD/{name}.dat"
    header, _, rows = file.read_text().rpartition("Data:")
    certified = re.findall(r"^ +b\d = +\S+ +\S+ +(\S+)", header, re.MULTILINE)
    response, predictor = np.loadtxt(rows.splitlines()[1:]).T
    return np.array(certified, float), predictor, response


def regression(name: str) -> Problem:
    """Each range is as wide as its certified value is large."""
    certified, predictor, response = read(name)
    bounds = moved(np.sort(np.outer(certified, [0.5, 1.5])), 0.4)
    return Problem(lambda b: np.sum((MODELS[name](b, predictor) - response) ** 2), bounds)


PROBLEMS = {name: functools.partial(regression, name) for name in MODELS}
