"""The first population: uniform in the box, led by any points that are already known."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.algorithms.contract import Evaluations, check_known
from cedagp_jax.evolution.population import Population, join, newborn
from cedagp_jax.evolution.selection import truncate


def best_known(known: Evaluations, count: int, dim: int, dtype: DTypeLike) -> Population:
    """At most `count` of the known points, best first, as exact individuals."""
    check_known(known, dim)
    x, y = jnp.asarray(known.x, dtype), jnp.asarray(known.y, dtype)
    rows = truncate(y, min(count, len(y))).rows
    return newborn(x[rows]).told(jnp.ones(len(rows), bool), y[rows])


def first_population(
    key: Array, shape: tuple[int, int], dtype: DTypeLike, known: Evaluations | None
) -> Population:
    drawn = newborn(jax.random.uniform(key, shape, dtype))
    if known is None:
        return drawn
    return join(best_known(known, *shape, dtype), drawn).take(slice(shape[0]))
