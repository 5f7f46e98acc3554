"""Integer variables, as the methods see them: cells along some axes of the unit box."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.distributions.adaptive import Gaussian

_LEAST_DEVIATION = 0.6  # in cells, shared out among the integer variables


class Axis(NamedTuple):
    """A `variable` that takes the whole numbers `low` to `high`; [0, 1] reaches a half beyond."""

    variable: int
    low: float
    high: float
    log: bool


@dataclasses.dataclass(frozen=True)
class Grid:
    """The integer `axes` among `dim` variables. Without any, it changes nothing."""

    dim: int = 0
    axes: tuple[Axis, ...] = ()

    @property
    def whole(self) -> np.ndarray:
        """Which variables are integers: (d,)."""
        return np.isin(np.arange(self.dim), [axis.variable for axis in self.axes])

    def snap(self, x: Array) -> Array:
        """Points (n, d), moved to their cells' whole numbers."""
        if not self.axes:
            return x
        return jnp.where(self.whole[None], self._to_unit(self._numbers(x)), x)

    def cells(self, x: Array) -> Array:
        """The widths (d,) of the cells around the point `x` (d,); zero for real variables."""
        numbers = self._numbers(x[None])
        widths = self._to_unit(numbers + 0.5) - self._to_unit(numbers - 0.5)
        return jnp.where(self.whole, widths[0], 0)

    def keep_moving(self, gaussian: Gaussian) -> Gaussian:
        """Widen `gaussian` where its draws would stay on one plateau."""
        if not self.axes:
            return gaussian
        least = _LEAST_DEVIATION / len(self.axes) ** 0.25 * self.cells(gaussian.mean)
        factors = jnp.maximum(1, least / gaussian.deviations)
        # The shape keeps its unit determinant, and the step takes up the difference.
        overall = jnp.exp(jnp.mean(jnp.log(factors)))
        return gaussian._replace(
            step=gaussian.step * overall,
            shape=gaussian.shape * (factors / overall)[:, None],
            inverse=gaussian.inverse / (factors / overall)[None],
        )

    def _numbers(self, x: Array) -> Array:
        low, high, log, start, width = self._table()
        warped = start + x * width
        numbers = jnp.where(log, jnp.exp(jnp.where(log, warped, 0)), warped)
        return jnp.clip(jnp.round(numbers), low, high)

    def _to_unit(self, numbers: Array) -> Array:
        _, _, log, start, width = self._table()
        return (jnp.where(log, jnp.log(jnp.where(log, numbers, 1)), numbers) - start) / width

    def _table(self) -> tuple[np.ndarray, ...]:
        """Rows (1, d): lowest and highest number, log scale, and where [0, 1] lies on the scale."""
        low, high, log = np.ones(self.dim), np.ones(self.dim), np.zeros(self.dim, bool)
        for axis in self.axes:
            low[axis.variable], high[axis.variable], log[axis.variable] = axis[1:]
        edges = np.array([low - 0.5, high + 0.5])
        start, end = np.where(log, np.log(np.where(log, edges, 1)), edges)
        return tuple(row[None] for row in (low, high, log, start, end - start))
