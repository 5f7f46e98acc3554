"""Where the whole vectors' values gather, until there is a generation of them to learn from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.observed import Observed, nothing_observed
from cedagp_jax.algorithms.plus.settings import Setup
from cedagp_jax.algorithms.plus.tickets import Ticket


class Inbox(NamedTuple):
    """Of the g rows `told`, so many are `filled`, in a fit with `residuals` (g, m).

    If `stride` is positive, row 0 is a model's step: the best, if several came.
    """

    told: Observed
    residuals: Array | None
    filled: Array
    stride: Array


def empty(setup: Setup, x: Array) -> Inbox:
    """`x` (d,) is any point."""
    g, m = setup.generation, setup.parts.residuals
    told = nothing_observed(x, g, setup.parts.constraints)
    residuals = jnp.zeros((g, m), x.dtype) if m else None
    return Inbox(told, residuals, jnp.int32(0), jnp.zeros((), x.dtype))


def add(
    inbox: Inbox,
    ticket: Ticket,
    told: Observed,
    residuals: Array | None,
    arrived: Array,
    keep: Array,
) -> Inbox:
    """With the rows of a batch that have `arrived` (b,), which may `keep` their places."""
    g, rows = len(inbox.told.x), jnp.arange(len(arrived))
    places = jnp.where(keep, rows, inbox.filled + jnp.cumsum(arrived) - 1)
    places = jnp.where(arrived, places, g)
    step = arrived[0] & (ticket.stride > 0)
    step &= (inbox.stride == 0) | (told.y[0] < inbox.told.y[0])
    front = jnp.where(step, places[0], 0)

    def stored(old: Array, new: Array) -> Array:
        both = old.at[places].set(new, mode="drop")
        return both.at[front].set(both[0]).at[0].set(both[front])

    filled = inbox.filled + jnp.sum(arrived, dtype=jnp.int32)
    told, residuals = jax.tree.map(stored, inbox[:2], (told, residuals))
    return Inbox(told, residuals, filled, jnp.where(step, ticket.stride, inbox.stride))
