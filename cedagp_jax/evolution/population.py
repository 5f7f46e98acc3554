"""Individuals, with their exact values where those have been paid for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Population(NamedTuple):
    """Points `x` (n, d) and values `y` (n,), which mean something only where `exact` (n,)."""

    x: Array
    y: Array
    exact: Array

    def take(self, rows: Array | slice) -> "Population":
        return Population(self.x[rows], self.y[rows], self.exact[rows])

    def told(self, needed: Array, y: Array) -> "Population":
        """With the `needed` (n,) rows valued `y` (n,). Failures become +inf."""
        y = jnp.where(jnp.isfinite(y), y, jnp.inf).astype(self.y.dtype)
        return Population(self.x, jnp.where(needed, y, self.y), self.exact | needed)

    def best(self) -> "Population":
        """The best exact individual, as a population of one; the first wins a tie."""
        return self.take(jnp.argmin(jnp.where(self.exact, self.y, jnp.inf))[None])


def newborn(x: Array) -> Population:
    """Unevaluated individuals at (n, d) points, moved onto the unit box's faces if outside."""
    n = len(x)
    return Population(jnp.clip(x, 0, 1), jnp.full(n, jnp.inf, x.dtype), jnp.zeros(n, bool))


def join(*populations: Population) -> Population:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *populations)


def remember(archive: Population, population: Population, new: Array) -> Population:
    """Put the `new` (n,) rows at the front of a fixed-size archive; the oldest drop out."""
    keep = jnp.concatenate([new, jnp.ones_like(archive.exact)])
    _, rows = jax.lax.top_k(keep.astype("float32"), len(archive.y))  # ties stay in order
    return join(population, archive).take(rows)


def coincide(a: Array, b: Array) -> Array:
    """Which of the points (n, d) and (m, d) of the unit box differ only by rounding: (n, m)."""
    return jnp.all(jnp.abs(a[:, None] - b[None]) <= 8 * jnp.finfo(a.dtype).eps, axis=2)


def recall(population: Population, archive: Population) -> Population:
    """Give its exact value to each individual that is in the `archive`."""
    same = coincide(population.x, archive.x) & archive.exact[None]
    return population.told(jnp.any(same, axis=1), archive.y[jnp.argmax(same, axis=1)])
