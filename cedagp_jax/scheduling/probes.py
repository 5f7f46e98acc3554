"""Points before the method can be built: it needs a guess's scales, and a fit's size."""

import numpy as np
from scipy.spatial.distance import cdist

from cedagp_jax.scheduling.placement import Placement
from cedagp_jax.space.problem import Demands

_FIRST_SPAN = 0.5  # of the box, about its middle
_WIDENING = 0.1  # a round
_ROUNDS_NEAR_A_GUESS = 10
_CHOICES = 8


class Probes:
    """Rounds of `batch_size` random `points` within `demands`, given the `known` points (n, d).

    The same arguments give the same rounds, so a checkpoint replays them like the method's.
    """

    def __init__(self, seed: int, demands: Demands, known: np.ndarray, batch_size: int) -> None:
        self.placement = Placement(demands, known)
        self._region = demands.region
        # A restart knows more points, and so does not go through the same failures again.
        self._random = np.random.default_rng([seed, len(known)])
        self.batch_size = batch_size
        self._rounds = 0
        self.advance()

    def advance(self) -> None:
        """Move to the next round, which reaches farther."""
        self.points = self._draw(self.batch_size)
        self._rounds += 1

    def apart_from(self, others: np.ndarray, tries: int) -> np.ndarray | None:
        """One more point (d,), the farthest of a few from the `others` (n, d), if any is new."""
        taken = self._region.to_unit(np.clip(others, *self._region.box[:2]))
        for _ in range(tries):
            points = self._draw(_CHOICES)
            self._rounds += 1
            room = cdist(self._region.to_unit(points), taken).min(axis=1, initial=np.inf)
            if room.max() > 0:
                return points[np.argmax(room)]
        return None

    def _draw(self, count: int) -> np.ndarray:
        span = min(_FIRST_SPAN + _WIDENING * self._rounds, 1)
        unit = 0.5 + span * (self._random.random((count, len(self._region.searched))) - 0.5)
        if self._rounds < _ROUNDS_NEAR_A_GUESS or self._rounds % 2:
            unit = self._region.typical(unit)
        return self.placement.place(unit)[0]
