"""Which individuals get an exact value and when, and what that adds up to (section 3.4.2)."""

import math

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.paper.settings import Setup

_LONGEST_INTERVAL = 4  # for adaptive control, in multiples of the starting interval


def needed(setup: Setup, due: Array) -> Array:
    """The rows of a batch to pay for. They depend on the schedule alone, so vmap can share them."""
    row = jnp.arange(setup.config.population)
    counts = zip(setup.paid_always, _extra(setup), strict=True)
    paid = [row < always + jnp.where(due, extra, 0) for always, extra in counts]
    return jnp.concatenate(paid)[: setup.rows]


def budget(setup: Setup) -> int:
    """With the paper's settings, CEDA's is 600 + 100 × 3 + 20 × (90 + 30) = 3,300."""
    generations = setup.config.generations
    rebuilds = generations // first_interval(setup)
    return setup.rows + generations * sum(setup.paid_always) + rebuilds * sum(_extra(setup))


def rounds(setup: Setup, max_evals: int | None) -> int:
    if max_evals is None:
        return 1 + setup.config.generations
    interval = longest_interval(setup)
    cost = interval * sum(setup.paid_always) + sum(_extra(setup))
    return 1 + interval * math.ceil(max(max_evals - setup.rows, 0) / cost)


def first_interval(setup: Setup) -> int:
    return 1 if setup.control == "individuals" else setup.config.interval


def longest_interval(setup: Setup) -> int:
    return first_interval(setup) * (_LONGEST_INTERVAL if setup.control == "adaptive" else 1)


def _extra(setup: Setup) -> list[int]:
    """What a rebuild adds to each population's evaluations.

    Control by individuals rebuilds in every generation, and spreads that cost over the interval.
    """
    parts = setup.config.interval // first_interval(setup) if setup.has_surrogate else 1
    counts = zip(setup.paid_at_rebuild, setup.paid_always, strict=True)
    return [math.ceil((whole - always) / parts) for whole, always in counts]
