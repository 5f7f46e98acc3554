"""Which row of a program's table belongs to which measurement, by keys such as the time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_THREE_DIGITS = 5e-3  # the relative error of a key that is printed so
_NEAR_ZERO = 1e-12  # of the largest key
_CLEARLY = 100  # a match is so many times nearer than any other key


class Key:
    """The distinct values in a `measured` column (n,), of numbers or of text."""

    def __init__(self, measured: np.ndarray) -> None:
        self.numeric = measured.dtype.kind == "f"
        if self.numeric:  # a spreadsheet's 0.1 + 0.2 is a replicate of 0.3
            measured = np.array([float(f"{number:.15g}") for number in measured])
        self._levels, self.measured = np.unique(measured, return_inverse=True)
        self._tolerances = np.zeros(len(self._levels))
        if self.numeric:
            sizes, gaps = (
                np.abs(self._levels),
                np.diff(self._levels, prepend=-np.inf, append=np.inf),
            )
            rounding = np.maximum(_THREE_DIGITS * sizes, _NEAR_ZERO * sizes.max())
            self._tolerances = np.minimum(rounding, np.minimum(gaps[:-1], gaps[1:]) / _CLEARLY)

    def nearest(self, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of the `simulated` keys, the nearest value and its distance in tolerances."""
        levels = self._levels
        if not self.numeric:
            nearest = np.minimum(np.searchsorted(levels, simulated), len(levels) - 1)
            return nearest, np.where(levels[nearest] == simulated, 0, np.inf)
        nearest = np.searchsorted(levels[:-1] / 2 + levels[1:] / 2, simulated)
        with np.errstate(all="ignore"):
            errors = np.abs(simulated - levels[nearest])
            distances = np.where(errors == 0, 0, errors / self._tolerances[nearest])
        return nearest, np.where(np.isnan(distances), np.inf, distances)

    def agrees(self, simulated: np.ndarray) -> np.ndarray:
        """Which of the `simulated` (n,) are the measured value of the same row."""
        nearest, distances = self.nearest(simulated)
        return (nearest == self.measured) & (distances <= 1)


class Matches(NamedTuple):
    """Each measurement's simulated row, or -1: `rows` (n,).

    The simulated rows `rivals` (r,) fit about as well as the rows `chosen` (r,) in their place.
    """

    rows: np.ndarray
    rivals: np.ndarray
    chosen: np.ndarray


def match_rows(keys: Sequence[Key], simulated: Sequence[np.ndarray]) -> Matches:
    """Match by the `simulated` columns (s,), one for each of the `keys`."""
    levels, distances = zip(*map(Key.nearest, keys, simulated), strict=True)
    count = len(keys[0].measured)
    groups = np.zeros(count + len(simulated[0]), int)
    for key, nearest in zip(keys, levels, strict=True):
        both = np.concatenate([key.measured, nearest])
        groups = np.unique(groups * (both.max() + 1) + both, return_inverse=True)[1]
    measured, offered, by_key = groups[:count], groups[count:], np.array(distances)
    farthest = by_key.max(axis=0)
    order = np.argsort(farthest, kind="stable")
    order = order[farthest[order] <= 1]
    near, first = np.unique(offered[order], return_index=True)
    best = np.full(groups.max() + 1, -1)
    best[near] = order[first]
    chosen = best[offered]
    close = (by_key <= _CLEARLY * by_key[:, chosen]).all(axis=0)
    rivals = np.flatnonzero(close & (chosen >= 0) & np.isin(offered, measured))
    return Matches(best[measured], rivals, chosen[rivals])
