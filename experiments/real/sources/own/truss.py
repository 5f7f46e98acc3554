"""The sections of the classic ten-bar cantilever, in inches and kips."""

import numpy as np

NODES = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])  # the last two are fixed
BARS = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
LOADS = np.array([0, 0, 0, -100, 0, 0, 0, -100.0])
MODULUS = 1e4
DENSITY = 0.1
STRESS_LIMIT = 25.0
SAG_LIMIT = 2.0
BOUNDS = [(0.1, 35)] * len(BARS)

_ENDS = np.eye(len(NODES))[BARS[:, 1]] - np.eye(len(NODES))[BARS[:, 0]]
_SPANS = _ENDS @ NODES
LENGTHS = np.linalg.norm(_SPANS, axis=1)
# Each bar's strain for a unit move of each free node.
STRAINS = (_ENDS[:, :4, None] * _SPANS[:, None]).reshape(len(BARS), -1) / LENGTHS[:, None] ** 2


def cost(x: np.ndarray) -> float:
    """The weight in pounds, raised in proportion to any excess of stress or displacement."""
    moves = np.linalg.solve(MODULUS * STRAINS.T * (x * LENGTHS) @ STRAINS, LOADS)
    usage = np.abs(np.concatenate([MODULUS * STRAINS @ moves / STRESS_LIMIT, moves / SAG_LIMIT]))
    return DENSITY * x @ LENGTHS * (1 + 2 * np.maximum(usage - 1, 0).sum())
