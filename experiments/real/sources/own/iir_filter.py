"""A low-pass filter of four biquads: their poles' radii and angles, and their zeros' angles."""

import numpy as np

PASS = np.linspace(0, 0.3, 60)  # shares of the Nyquist frequency
STOP = np.linspace(0.34, 1, 140)
STOP_WEIGHT = 10.0
BOUNDS = [(0, 0.99)] * 4 + [(0, np.pi)] * 8


def magnitude(x: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    radii, poles, zeros = x.reshape(3, -1, 1)
    z = np.exp(1j * np.pi * frequencies)
    above = z * z - 2 * np.cos(zeros) * z + 1
    below = z * (z - 2 * radii * np.cos(poles)) + radii**2
    return np.abs(np.prod(above / below, axis=0))


def cost(x: np.ndarray) -> float:
    """The largest weighted ripple in decibels, with the pass band scaled to a mean of 1."""
    passed = magnitude(x, PASS)
    stopped = magnitude(x, STOP)
    level = passed.mean()
    return 20 * np.log10(max(np.abs(passed / level - 1).max(), STOP_WEIGHT * stopped.max() / level))
