"""Airfoil shapes, judged by NeuralFoil. The variables are Kulfan's weights, and an angle."""

from collections.abc import Callable

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem


def airfoil(reynolds: float, gusts: list[float], cost: Callable[[dict], np.ndarray]) -> Problem:
    """The mean `cost` over `gusts`, in degrees. It rises where NeuralFoil doubts its answer."""
    import neuralfoil

    def judged(x: np.ndarray) -> float:
        camber, thickness = x[:8], x[8:16]
        shape = {"upper_weights": camber + thickness, "lower_weights": camber - thickness}
        shape |= {"leading_edge_weight": 0.0, "TE_thickness": 0.0}
        angles = x[16] + np.array(gusts)
        flow = neuralfoil.get_aero_from_kulfan_parameters(
            shape, angles, reynolds, model_size="small"
        )
        return np.mean(cost(flow) + 1 - flow["analysis_confidence"])

    slides = [0.25] * 8 + [0] * 8 + [0.25]
    return Problem(judged, moved([(-0.2, 0.4)] * 8 + [(0.1, 0.35)] * 8 + [(0, 8)], slides))


def _glide(flow: dict) -> np.ndarray:
    return -flow["CL"] / flow["CD"] / 100


def _cruise(flow: dict) -> np.ndarray:
    """Drag, at a lift of 0.6 and without a pitching moment."""
    return 100 * flow["CD"] + 10 * (flow["CL"] - 0.6) ** 2 + 5 * np.abs(flow["CM"])


PROBLEMS = {
    "glider": lambda: airfoil(3e5, [-2, 0, 2], _glide),
    "flying_wing": lambda: airfoil(2e6, [0], _cruise),
}
