"""A buffer for the whole vectors' values, until there is a generation of them to learn from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.observed import Observed, nothing_observed
from cedagp_jax.algorithms.plus.proposals import Proposal
from cedagp_jax.algorithms.plus.settings import PlusSetup


class Buffer(NamedTuple):
    """Of the g rows `told`, so many are `filled`, in a fit with `residuals` (g, m).

    If `stride` is positive, row 0 is a model's step: the best, if several came.
    """

    told: Observed
    residuals: Array | None
    filled: Array
    stride: Array


def empty(setup: PlusSetup, x: Array) -> Buffer:
    """`x` (d,) is any point."""
    g = setup.generation
    m = setup.parts.residuals
    told = nothing_observed(x, g, setup.parts.constraints)
    residuals = jnp.zeros((g, m), x.dtype) if m else None
    return Buffer(told, residuals, jnp.int32(0), jnp.zeros((), x.dtype))


def add(
    buffer: Buffer,
    proposal: Proposal,
    told: Observed,
    residuals: Array | None,
    arrived: Array,
    keep: Array,
) -> Buffer:
    """With the rows of a batch that have `arrived` (b,), which may `keep` their places."""
    g = len(buffer.told.x)
    rows = jnp.arange(len(arrived), dtype=jnp.int32)
    places = jnp.where(keep, rows, buffer.filled + jnp.cumsum(arrived, dtype=jnp.int32) - 1)
    places = jnp.where(arrived, places, g)
    step = arrived[0] & (proposal.stride > 0)
    step &= (buffer.stride == 0) | (told.y[0] < buffer.told.y[0])
    front = jnp.where(step, places[0], 0)

    def stored(old: Array, new: Array) -> Array:
        both = old.at[places].set(new, mode="drop")
        return both.at[front].set(both[0]).at[0].set(both[front])

    filled = buffer.filled + jnp.sum(arrived, dtype=jnp.int32)
    told, residuals = jax.tree.map(stored, buffer[:2], (told, residuals))
    return Buffer(told, residuals, filled, jnp.where(step, proposal.stride, buffer.stride))
