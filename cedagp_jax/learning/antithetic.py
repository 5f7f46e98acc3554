"""A gradient from whole runs at opposite nudges of the settings, with common random numbers.

It needs no relaxed form, and it sees the discrete choices that a derivative misses.
"""

import numpy as np

GROUP = 4  # runs that share a problem and a seed: two opposite pairs


def nudges(generator: np.random.Generator, groups: int, settings: int) -> np.ndarray:
    """±1 for each run and setting: (groups, GROUP, settings)."""
    signs = generator.choice([-1.0, 1.0], (groups, GROUP // 2, settings))
    return np.concatenate([signs, -signs], axis=1)


def gradient(losses: np.ndarray, nudges: np.ndarray, width: float) -> np.ndarray:
    """The slope (settings,) of `losses` (groups, n) that were met at `width` times the `nudges`."""
    return np.mean(losses[..., None] * nudges, axis=(0, 1)) / width
