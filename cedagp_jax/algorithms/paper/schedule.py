"""Which individuals get an exact value and when, and what that adds up to (section 3.4.2)."""

import math

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.paper.settings import Setup

_LONGEST_INTERVAL = 4  # for adaptive control, in multiples of the starting interval


def needed(setup: Setup, due: Array) -> Array:
    """The rows of a batch to pay for. They depend on the schedule alone, so vmap can share them."""
    config, row = setup.config, jnp.arange(setup.config.population)
    if not setup.coevolution:
        return due & (row < config.offspring)
    second, first = 1 + due * config.selected, setup.turns + due * config.elites
    return jnp.concatenate([row < second, row < first])


def budget(setup: Setup) -> int:
    """With the paper's settings, CEDA's is 600 + 100 × 3 + 20 × (90 + 30) = 3,300."""
    generations, (each, rebuild) = setup.config.generations, _costs(setup)
    return setup.rows + generations * each + generations // first_interval(setup) * rebuild


def rounds(setup: Setup, max_evals: int | None) -> int:
    if max_evals is None:
        return 1 + setup.config.generations
    (each, rebuild), interval = _costs(setup), longest_interval(setup)
    return 1 + interval * math.ceil(max(max_evals - setup.rows, 0) / (interval * each + rebuild))


def first_interval(setup: Setup) -> int:
    return setup.config.interval if setup.has_surrogate else 1


def longest_interval(setup: Setup) -> int:
    return first_interval(setup) * (_LONGEST_INTERVAL if setup.adaptive else 1)


def _costs(setup: Setup) -> tuple[int, int]:
    """Exact evaluations in every generation, and the extra ones at a rebuild."""
    if setup.coevolution:
        return 1 + setup.turns, setup.config.selected + setup.config.elites
    return 0, setup.config.offspring
