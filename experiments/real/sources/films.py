"""Thin films on silicon, fitted to the neutron reflectivities that come with refnx."""

import importlib.resources

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem


def film(file: str, ends: tuple[float, float], thicknesses: list[tuple[float, float]]) -> Problem:
    """Each layer's thickness, scattering density and roughness; then the scale and log background.

    `ends` are the densities before and behind the layers. The misfit is that of log reflectivity.
    """
    from refnx.reflect import reflectivity

    path = importlib.resources.files("refnx") / "analysis/tests" / file
    q, measured = np.loadtxt(str(path), usecols=(0, 1)).T
    q, logs = q[measured > 0], np.log(measured[measured > 0])

    def misfit(x: np.ndarray) -> float:
        layers = np.insert(x[:-2].reshape(-1, 3), 2, 0, axis=1)  # none absorbs
        slabs = np.vstack([[0, ends[0], 0, 0], layers, [0, ends[1], 0, 3]])
        modelled = reflectivity(q, slabs, scale=x[-2], bkg=10 ** x[-1], dq=5.0, threads=1)
        return np.mean((np.log(modelled) - logs) ** 2)

    bounds = [each for thickness in thicknesses for each in (thickness, (-0.5, 6), (1, 15))]
    slides = [0.1, 0.1, 0] * len(thicknesses) + [0.25, 0.25]
    return Problem(misfit, moved([*bounds, (0.7, 1.3), (-8, -4)], slides))


PROBLEMS = {
    "polymer_in_water": lambda: film("c_PLP0011859_q.txt", (2.07, 6.36), [(10, 60), (100, 400)]),
    "three_layers": lambda: film("e361r.txt", (2.07, 6.36), [(10, 50), (50, 300), (10, 100)]),
}
