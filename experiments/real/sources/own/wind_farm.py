"""Where to put twelve turbines on a square site, with Jensen's wakes. Lengths are rotor radii."""

import numpy as np

TURBINES = 12
SIDE = 30.0
SPACING = 4.0
THRUST = 0.8
SPREAD = 0.075
DIRECTIONS = np.radians(np.arange(0, 360, 15))
ROSE = np.exp(1.5 * np.cos(DIRECTIONS - 0.6)) + 0.5 * np.exp(2 * np.cos(DIRECTIONS - 4.4))
BOUNDS = [(0, SIDE)] * (2 * TURBINES)


def speeds(sites: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The share of the free wind at each of the complex `sites`, for each direction it blows to."""
    offsets = (sites[:, None] - sites) * np.exp(-1j * directions)[:, None, None]
    radius = 1 + SPREAD * np.abs(offsets.real)
    covered = np.clip((radius + 1 - np.abs(offsets.imag)) / 2, 0, 1)  # of the rotor's width
    deficits = (offsets.real > 0) * covered * (1 - np.sqrt(1 - THRUST)) / radius**2
    return np.maximum(1 - np.linalg.norm(deficits, axis=2), 0)


def cost(x: np.ndarray) -> float:
    """The share of power lost to wakes, plus a penalty for turbines that stand too close."""
    sites = x[::2] + 1j * x[1::2]
    power = np.average(np.mean(speeds(sites, DIRECTIONS) ** 3, axis=1), weights=ROSE)
    crowding = np.maximum(1 - np.abs(sites[:, None] - sites) / SPACING, 0)
    return 1 - power + 0.1 * np.triu(crowding, 1).sum()
