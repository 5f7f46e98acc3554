"""The grid that a user rounds to, as far as the told points show it.

A mistake here is cheap: the method hears of a known neighbour, at that neighbour's own place.
"""

from collections.abc import Iterator

import numpy as np

_WINDOW = 32  # told points
_MARGIN = 1.5  # the errors so far understate a cell
_TRIES = 24  # at each distance


class Cells:
    """In `dim` variables. `low` and `high` (d,) bound how far asked points were from told ones."""

    def __init__(self, dim: int) -> None:
        self.low = np.zeros(dim)
        self.high = np.zeros(dim)
        self.recent = np.zeros((0, dim))
        self._gaps = np.full(dim, np.inf)

    @property
    def seen(self) -> bool:
        """Whether any point has come back changed."""
        return bool((self.high > self.low).any())

    @property
    def widths(self) -> np.ndarray:
        """A cell is no wider (d,) than the gaps between told values, which jitter soon closes."""
        return np.minimum(_MARGIN * (self.high - self.low), self._gaps)

    def learn(self, asked: np.ndarray, told: np.ndarray) -> None:
        if self.seen or (asked != told).any():
            error = asked - told
            self.restore(
                np.vstack(
                    [
                        np.minimum(self.low, error),
                        np.maximum(self.high, error),
                        told,
                        self.recent[: _WINDOW - 1],
                    ]
                )
            )

    def holding(self, x: np.ndarray, told: np.ndarray) -> np.ndarray:
        """Which of the `told` points (n, d) `x` (d,) would be rounded to."""
        widths = self.widths
        middle = np.clip((self.low + self.high) / 2, -widths / 2, widths / 2)
        return (np.abs(x - told - middle) <= widths / 2).all(axis=1)

    def sharing(self, x: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """Which of the `asked` points (n, d) may be rounded to the same point as `x` (d,)."""
        return (np.abs(x - asked) <= 0.99 * self.widths).all(axis=1)

    def around(self, x: np.ndarray, seed: int) -> Iterator[np.ndarray]:
        """Points whole cells away from `x` (d,), ever farther."""
        random = np.random.default_rng(seed)
        widths = self.widths
        for spread in 0.5 * 1.5 ** np.arange(20) / np.count_nonzero(widths) ** 0.25:
            steps = np.round(spread * random.normal(size=(_TRIES, len(x))))
            yield from x + widths * steps[np.argsort(np.abs(steps).sum(axis=1), kind="stable")]

    def rows(self) -> np.ndarray:
        return np.vstack([self.low, self.high, self.recent])

    def restore(self, rows: np.ndarray) -> None:
        self.low = rows[0]
        self.high = rows[1]
        self.recent = rows[2:]
        gaps = np.diff(np.sort(self.recent, axis=0), axis=0)
        self._gaps = np.min(gaps, axis=0, where=gaps > 0, initial=np.inf)
