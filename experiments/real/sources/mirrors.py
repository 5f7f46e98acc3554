"""Multilayer mirrors: the share of light that is not reflected.

These are nevergrad's `bragg` and `chirped`.
"""

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem

SUBSTRATE = np.sqrt(3)
PERMITTIVITY = (2.0, 3.0)
THICKNESS = (30.0, 180.0)  # nanometres
SLIDE = 0.2  # the most that leaves no thickness negative
SPECTRUM = np.linspace(500, 800, 50)


def unreflected(indices: np.ndarray, depths: np.ndarray, wavelength: np.ndarray | float) -> float:
    """The admittance is carried from the substrate up through the layers, to the air."""
    tangents = 1j * np.tan(np.divide.outer(2 * np.pi * indices * depths, wavelength))
    admittance = SUBSTRATE
    for index, tangent in zip(indices[::-1].tolist(), tangents[::-1], strict=True):
        admittance = index * (admittance - index * tangent) / (index - admittance * tangent)
    reflected = abs((1 - admittance) / (1 + admittance)) ** 2
    return 1 - reflected.sum() / reflected.size


def _box(layers: int) -> list[tuple[float, float]]:
    """Each range keeps its width, and the quarter-wave stack inside it."""
    return moved([THICKNESS] * layers, SLIDE)


def bragg(layers: int) -> Problem:
    """At 600 nm. The variables are each layer's permittivity, then its thickness."""
    bounds = [PERMITTIVITY] * layers + _box(layers)
    return Problem(lambda x: unreflected(np.sqrt(x[:layers]), x[layers:], 600.0), bounds)


def chirped(layers: int) -> Problem:
    """Over a spectrum, with two materials in turn. The variables are the thicknesses."""
    indices = np.resize(np.sqrt([3, 2]), layers)
    return Problem(lambda x: unreflected(indices, x, SPECTRUM), _box(layers))


PROBLEMS = {
    "bragg20": lambda: bragg(10),
    "bragg40": lambda: bragg(20),
    "chirped16": lambda: chirped(16),
}
