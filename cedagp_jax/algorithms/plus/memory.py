"""The points that a run remembers: those around its best one, thinned so that none crowd."""

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.numerics import flow

RESOLUTION = 1e-4  # in box widths. Finer work is the whole vectors'.
# The whole vectors converge in a heap of points, which says little about the rest of the box.
COARSE = 0.02


def leader(memory: Observed) -> Observed:
    """The best point, as one row."""
    return memory.take(jnp.argmin(memory.y)[None])


def remember(memory: Observed, told: Observed, resolution: Array) -> Observed:
    """Add the exact rows of `told`.

    Of two points within `resolution` the better stays. When full, the farthest from the best goes.
    """

    def add(memory: Observed, row: Array) -> tuple[Observed, None]:
        new = told.take(row[None])
        apart = _separations(memory, new.x)[0]
        twin = jnp.argmin(apart)
        remote = jnp.sum((memory.x - leader(memory).x) ** 2, axis=1)
        crowded = apart[twin] < resolution
        slot = jnp.where(crowded, twin, jnp.argmax(jnp.where(memory.exact, remote, jnp.inf)))
        wanted = new.exact[0] & (~crowded | (new.y[0] < memory.y[twin]))
        row = jnp.where(wanted, slot, len(apart))
        stored = (
            old.at[row].set(one[0], mode="drop") for old, one in zip(memory, new, strict=True)
        )
        return Observed(*stored), None

    return flow.scan(add, memory, jnp.arange(len(told.x)))[0]


def holds(memory: Observed, x: Array) -> Array:
    """Which of the points (p, d) are within `RESOLUTION` of a remembered one."""
    return jnp.min(_separations(memory, x), axis=1) < RESOLUTION


def _separations(memory: Observed, x: Array) -> Array:
    """The largest difference in any variable, between (p, d) points and each row: (p, n)."""
    apart = jnp.max(jnp.abs(x[:, None] - memory.x[None]), axis=2)
    return jnp.where(memory.exact[None], apart, jnp.inf)
