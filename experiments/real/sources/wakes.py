"""IEA Wind Task 37's first layout case (Baker et al., 2019): turbines on a round site."""

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem

DIAMETER = 130.0  # metres
_THRUST = 8 / 9
_WAKE_GROWTH = 0.0324555
_CUT_IN = 4.0  # metres a second
_WIND = 9.8  # at which a turbine gives its 3.35 MW
_ROSE = np.array([25, 24, 29, 36, 63, 65, 100, 122, 63, 38, 39, 83, 213, 46, 32, 22]) / 1000
_BEARINGS = np.radians(22.5 * np.arange(16))  # from which the wind blows


def energy(places: np.ndarray) -> float:
    """The MWh in a year from turbines at complex `places`, with Gaussian wakes."""
    downwind = -1j * np.exp(-1j * _BEARINGS)
    offsets = (places[:, None] - places) / downwind[:, None, None] / DIAMETER
    widths = _WAKE_GROWTH * np.maximum(offsets.real, 0) + 8**-0.5
    deficits = 1 - np.sqrt(1 - _THRUST / (8 * widths**2))
    deficits *= np.exp(-((offsets.imag / widths) ** 2) / 2) * (offsets.real > 0)
    speeds = _WIND * (1 - np.linalg.norm(deficits, axis=2))
    shares = (np.maximum(speeds - _CUT_IN, 0) / (_WIND - _CUT_IN)) ** 3
    return 8760 * 3.35 * _ROSE @ shares.sum(axis=1)


def layout(turbines: int, radius: float) -> Problem:
    """Each one's distance from the centre, then its angle. Pairs within two diameters cost."""

    def loss(x: np.ndarray) -> float:
        places = x[:turbines] * np.exp(1j * x[turbines:])
        apart = np.abs(places[:, None] - places)[np.triu_indices(turbines, 1)] / DIAMETER
        return 1e4 * np.sum(np.maximum(2 - apart, 0)) - energy(places)

    return Problem(loss, [(0, radius)] * turbines + moved([(-np.pi, np.pi)] * turbines, 0.5))


PROBLEMS = {"turbines9": lambda: layout(9, 900.0), "turbines16": lambda: layout(16, 1300.0)}
