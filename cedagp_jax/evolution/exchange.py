"""The two-way exchange between the populations (section 3.2)."""

import jax.numpy as jnp
from jax import Array

from cedagp_jax.evolution.population import Population, join
from cedagp_jax.numerics.signatures import shapes


@shapes(population_1="n d", elites_2="e d")
def share_elites(population_1: Array, elites_2: Array) -> Array:
    """Population 1 (n, d) receives population 2's elites (e, d) in place of its first e rows."""
    return jnp.concatenate([elites_2, population_1[len(elites_2) :]])


@shapes(elites_2=("e d", "e", "e"), best_1=("1 d", "1", "1"))
def share_best(elites_2: Population, best_1: Population) -> Population:
    """Population 2 receives only population 1's best complete solution, for its worst elite."""
    present = jnp.any(jnp.all(elites_2.x == best_1.x, axis=1) & elites_2.exact)
    last = len(elites_2.y) - 1
    rows = jnp.arange(last + 1).at[last].add(jnp.where(present, 0, 1))
    return join(elites_2, best_1).take(rows)
