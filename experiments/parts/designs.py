"""Four classic design problems. Each returns its cost, then constraints that hold at 0 or below."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Design(NamedTuple):
    """A run succeeds at a feasible cost within `tolerance` of `best`, in `budget` evaluations."""

    simulate: Callable[[np.ndarray], list[float]]
    bounds: list[tuple[float, float]]
    best: float
    tolerance: float = 1e-3
    budget: int = 500
    integrality: list[bool] | None = None

    @property
    def target(self) -> float:
        return self.best + self.tolerance * abs(self.best)


def spring(x: np.ndarray) -> list[float]:
    wire, coil, turns = x
    with np.errstate(divide="ignore"):
        shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def welded_beam(x: np.ndarray) -> list[float]:
    weld, seam, height, width = x
    load = 6000
    length = 14
    young = 30e6
    shear_modulus = 12e6
    direct = load / (2**0.5 * weld * seam)
    radius = np.hypot(seam / 2, (weld + height) / 2)
    inertia = 2 * 2**0.5 * weld * seam * (seam**2 / 12 + ((weld + height) / 2) ** 2)
    torsion = load * (length + seam / 2) * radius / inertia
    shear = np.sqrt(direct**2 + direct * torsion * seam / radius + torsion**2)
    buckling = 4.013 * young * height * width**3 / 6 / length**2
    buckling *= 1 - height / (2 * length) * (young / (4 * shear_modulus)) ** 0.5
    bar = 0.04811 * height * width * (length + seam)
    return [
        1.10471 * weld**2 * seam + bar,
        shear - 13600,
        6 * load * length / (width * height**2) - 30000,
        weld - width,
        0.10471 * weld**2 + bar - 5,
        0.125 - weld,
        4 * load * length**3 / (young * height**3 * width) - 0.25,
        load - buckling,
    ]


def g04(x: np.ndarray) -> list[float]:
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    cost = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return [cost, u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def pressure_vessel(x: np.ndarray) -> list[float]:
    """The two plates come in whole sixteenths of an inch."""
    shell = x[0] / 16
    head = x[1] / 16
    radius = x[2]
    length = x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return [
        material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius,
        0.0193 * radius - shell,
        0.00954 * radius - head,
        1_296_000 - np.pi * radius**2 * (length + 4 / 3 * radius),
        length - 240,
    ]


DESIGNS = {
    "tension spring": Design(spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 0.012665),
    "welded beam": Design(welded_beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852),
    "G04": Design(g04, [(78, 102), (33, 45), (27, 45), (27, 45), (27, 45)], -30665.539),
    "pressure vessel": Design(
        pressure_vessel,
        [(1, 99), (1, 99), (10, 200), (10, 200)],
        6059.714,
        tolerance=1e-2,
        budget=1000,
        integrality=[True, True, False, False],
    ),
}
