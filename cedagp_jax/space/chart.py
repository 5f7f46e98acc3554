"""The map between a box and the unit box, stretched about a guess where the box is huge."""

import numpy as np

from cedagp_jax.space.box import Box
from cedagp_jax.space.guess import Guess

_FARTHEST = 1e300  # scales; more would overflow


class Chart:
    """Maps as `box` does, except for the variables that `guess` has a scale for.

    For those the unit interval is even in asinh(asinh(distance / scale)): a tenth of it is about
    one scale near the centre, and many powers of ten at its ends.
    """

    def __init__(self, box: Box, guess: Guess | None) -> None:
        self._box, self._even = box, box
        self.stretched = np.zeros_like(box.log) if guess is None else guess.scales > 0
        if guess is not None and self.stretched.any():
            self._log, self._scales = box.log[self.stretched], guess.scales[self.stretched]
            self._centre = self._logged(guess.centre[self.stretched])
            ends = self._squeezed(box.lower), self._squeezed(box.upper)
            self._even = Box(*ends, box.log & ~self.stretched, box.free)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map (..., k) to (..., d), never outside the bounds."""
        box, even = self._box, self._even
        squeezed = even.from_unit(unit)
        if even is box:
            return squeezed
        x = squeezed.copy()
        far = self._centre + self._scales * np.sinh(np.sinh(squeezed[..., self.stretched]))
        x[..., self.stretched] = np.where(self._log, np.exp(np.where(self._log, far, 0)), far)
        x = np.where(squeezed <= even.lower, box.lower, x)
        return np.clip(np.where(squeezed >= even.upper, box.upper, x), box.lower, box.upper)

    def position(self, x: np.ndarray) -> np.ndarray:
        """Map (..., d) to (..., k), as `Box.position` does."""
        return self._even.position(x if self._even is self._box else self._squeezed(x))

    def stretch(self, i: int) -> tuple[float, ...]:
        """Variable `i`'s centre and scale, and the start and width of its squeezed range."""
        j, start, end = self.stretched[:i].sum(), self._even.lower[i], self._even.upper[i]
        return tuple(map(float, (self._centre[j], self._scales[j], start, end - start)))

    def warp(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fields (d,) of the `Warp` that a fit's descent undoes."""
        even, log = self._even, self._box.log
        start, width = (
            np.where(self.stretched, a, 0) for a in (even.lower, even.upper - even.lower)
        )
        rate = np.log(np.where(even.log, even.upper, 1)) - np.log(np.where(even.log, even.lower, 1))
        if self.stretched.any():
            rate[self.stretched] = self._scales
        return start, width, rate * log

    def _squeezed(self, x: np.ndarray) -> np.ndarray:
        x = x.copy()
        with np.errstate(all="ignore"):
            distances = (self._logged(x[..., self.stretched]) - self._centre) / self._scales
        x[..., self.stretched] = np.arcsinh(np.arcsinh(np.clip(distances, -_FARTHEST, _FARTHEST)))
        return x

    def _logged(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._log, np.log(np.where(self._log, x, 1)), x)
