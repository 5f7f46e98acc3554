"""A fit's first points. The method cannot be built until one shows how many residuals there are."""

import numpy as np

from cedagp_jax.drivers.placement import Placement
from cedagp_jax.space.demands import Demands

_FIRST_SPAN = 0.5  # of the box, about its middle
_WIDENING = 0.1  # a round
_ROUNDS_NEAR_A_GUESS = 10


class Probes:
    """Rounds of `batch_size` random `points` within `demands`, given the `known` points (n, d).

    The same arguments give the same rounds, so a checkpoint replays them like the method's.
    """

    def __init__(self, seed: int, demands: Demands, known: np.ndarray, batch_size: int) -> None:
        self.placement, self._region = Placement(demands, known), demands.region
        # A restart knows more points, and so does not go through the same failures again.
        self._random = np.random.default_rng([seed, len(known)])
        self.batch_size, self._rounds = batch_size, 0
        self.advance()

    def advance(self) -> None:
        """Move to the next round, which reaches farther."""
        span = min(_FIRST_SPAN + _WIDENING * self._rounds, 1)
        shape = self.batch_size, len(self._region.searched)
        unit = 0.5 + span * (self._random.random(shape) - 0.5)
        if self._rounds < _ROUNDS_NEAR_A_GUESS or self._rounds % 2:
            unit = self._region.typical(unit)
        self.points = self.placement.place(unit)[0]
        self._rounds += 1
