"""A method in NumPy, in place of the compiled one, for tests of the scheduler and what is on it."""

import numpy as np

from cedagp_jax.algorithms.plus.recommendation import Recommendation


class LocalSearch:
    """`Proposer`'s interface: Gaussian steps about the best point, under the one-fifth rule.

    It keeps what it was `given` and `told`, and each instance is added to `started`.
    """

    layout = "local search"
    started = []

    def __init__(self, method, params, seed, given):
        self.method = method
        self.given = given[0]
        self.told = []
        self.best = np.append(np.full(method.dim, 0.5), np.inf)  # the point, then its value
        self.counts = np.array([seed, 0, 0 if self.given is None else len(self.given.x)])
        self.step = np.array(0.3)
        for x, y in zip(*self.given or ([], []), strict=True):
            self._learn(x, y)
        self.started.append(self)

    def ask(self, pending):
        size = self.method.batch_size
        self.counts[1] += 1
        draws = np.random.default_rng(self.counts).normal(size=(size, self.method.dim))
        unit = 1 - np.abs((self.best[:-1] + self.step * draws) % 2 - 1)  # reflected at the faces
        return np.arange(size), unit, np.hstack([unit, unit, np.zeros((size, 7))])

    def tell(self, points, values):
        self.told.extend(values)
        for point, y in zip(points, values, strict=True):
            self.step = np.clip(
                self.step * (1.5 if self._learn(point.unit, y) else 0.88), 1e-9, 0.3
            )

    def arrays(self):
        return [self.best, self.counts, self.step]

    def restore(self, arrays):
        self.best, self.counts, self.step = arrays

    def recommend(self):
        return Recommendation(self.best[:-1], self.best[-1], 0.1, 0.1)

    def _learn(self, x, outputs):
        y, *excess = np.ravel(outputs)[: 1 + self.method.parts.constraints]
        value = y + 1e3 * np.maximum(excess, 0).sum()
        if gained := value < self.best[-1]:
            self.best = np.append(np.clip(x, 0, 1), value)
        return gained
