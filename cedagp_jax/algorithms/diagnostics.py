"""What the paper's methods report about each generation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.evolution.population import Population


class Diagnostics(NamedTuple):
    """One generation of the paper's methods.

    `spread`: root-mean-square deviation of population 2's selected set, in box widths.
    `rebuilt`: whether the surrogate was rebuilt. `interval`: generations between rebuilds.
    `model_error`: |ŷ − y| at population 2's best-predicted new exact point, over the mean gap
    between its y and the other new exact values, or if it is alone, between its ŷ and the other
    predictions; zero if there was nothing to compare.
    `repairs`: added jitters and failed fits so far.
    """

    spread: Array
    rebuilt: Array
    interval: Array
    model_error: Array
    repairs: Array


def spread(x: Array) -> Array:
    return jnp.sqrt(jnp.mean(jnp.var(x, axis=0)))


def model_error(population: Population, predicted: Array, new: Array) -> Array:
    """The error at the best-predicted of the `new` (n,) exact values, as in `Diagnostics`."""
    usable = new & jnp.isfinite(population.y)
    best = jnp.argmin(jnp.where(usable, predicted, jnp.inf))
    alone = jnp.sum(usable) == 1
    values, counted = jnp.where(alone, predicted, population.y), alone | usable
    gaps = jnp.where(counted, jnp.abs(values - values[best]), 0)
    gap = jnp.sum(gaps) / jnp.maximum(jnp.sum(counted) - 1, 1)
    return jnp.where(gap > 0, jnp.abs(predicted[best] - population.y[best]) / gap, 0)
