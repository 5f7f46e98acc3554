"""The method's view of integer variables that a `Chart` stretches."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.algorithms.plus.grid import Grid


class Stretch(NamedTuple):
    """At u, a `variable` is `centre` + `scale` · sinh(sinh(`start` + u · `width`)).

    On a `log` scale that is its logarithm. It takes the whole numbers `low` to `high`.
    """

    variable: int
    low: float
    high: float
    log: bool
    centre: float
    scale: float
    start: float
    width: float

    def number(self, unit: Array) -> Array:
        far = self.centre + self.scale * jnp.sinh(jnp.sinh(self.start + unit * self.width))
        return jnp.clip(jnp.round(jnp.exp(far) if self.log else far), self.low, self.high)

    def unit(self, number: Array) -> Array:
        distance = ((jnp.log(number) if self.log else number) - self.centre) / self.scale
        return (jnp.arcsinh(jnp.arcsinh(distance)) - self.start) / self.width


@dataclasses.dataclass(frozen=True)
class StretchedGrid(Grid):
    """A grid, some of whose axes have `stretches`."""

    stretches: tuple[Stretch, ...] = ()

    def round(self, x: Array) -> Array:
        snapped = super().round(x)
        for axis in self.stretches:
            whole = axis.unit(axis.number(x[:, axis.variable]))
            snapped = snapped.at[:, axis.variable].set(whole)
        return snapped

    def cells(self, x: Array) -> Array:
        widths = super().cells(x)
        for axis in self.stretches:
            low, high = axis.unit(axis.number(x[axis.variable]) + np.array([-0.5, 0.5]))
            widths = widths.at[axis.variable].set(high - low)
        return widths
