"""Real-world problems of the CEC 2011 competition (Das and Suganthan), computed by minionpy."""

import functools

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem

# minionpy's number, and how far the box slides. Atoms and phases may lie anywhere.
_NUMBERS = {
    "fm_sound": (1, 0.1),
    "lennard_jones10": (2, 0.2),
    "tersoff_B": (5, 0.2),
    "tersoff_C": (6, 0.2),
    "radar_code": (7, 0.25),
    "antenna_array": (10, [0] * 6 + [0.4] * 6),
    "dispatch6": (13, 0),
    "dispatch13": (14, 0),
    "dispatch15": (15, 0),
}


def cec_2011(number: int, slide: float | list[float]) -> Problem:
    from minionpy import CEC2011Functions

    batch = CEC2011Functions(number)
    bounds = moved(np.transpose([batch.lb, batch.ub]), slide)
    return Problem(lambda x: batch([x.tolist()])[0], bounds)


PROBLEMS = {name: functools.partial(cec_2011, *row) for name, row in _NUMBERS.items()}
