"""A proposal: a batch of points, with the metadata needed to learn from their values later.

Values may come late, in any order, or never.
The caller keeps the proposals, and tells `ask` which points are still pending.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_CLEARANCE = 0.5  # of a point's distance from the centre of the search


class Phase(enum.IntEnum):
    """Which part proposed a point. None did an `EXTERNAL` one, and a `BLANK` is no point."""

    BLANK = -2
    EXTERNAL = -1
    OPENING = 0
    WHOLE_VECTORS = 1
    LINES = 2
    SUB_VECTORS = 3
    DESCENT = 4
    EXPLORATION = 5
    PRIOR = 6


class Proposal(NamedTuple):
    """The points `x` (b, d) that a `phase` chose in an `epoch`, after so many `failures` (b,) each.

    They are the opening's or the lines' points from the `first` on. If `stride` is positive, row 0
    is a model's own step, of that length and with that `promise`. They were to improve on the
    value `base`, at `origin` (d,).
    """

    x: Array
    phase: Array
    epoch: Array
    failures: Array
    first: Array
    stride: Array
    promise: Array
    base: Array
    origin: Array


class Pending(NamedTuple):
    """Points `x` (p, d) that await their values, each one's `phase`, and whether it is a `step`."""

    x: Array
    phase: Array
    step: Array

    @property
    def used(self) -> Array:
        return self.phase != Phase.BLANK


def plain(x: Array, **notes: Array) -> Proposal:
    """The proposal of external points `x` (b, d), with any `notes` in their fields."""
    zero = jnp.zeros((), x.dtype)
    none = jnp.int32(0)
    blank = Proposal(
        x, jnp.int32(Phase.EXTERNAL), none, jnp.zeros_like(x[:, 0]), none, zero, zero, zero, x[0]
    )
    typed = {name: jnp.asarray(note, getattr(blank, name).dtype) for name, note in notes.items()}
    return blank._replace(**typed)


def count(pending: Pending | None, phase: Phase) -> Array:
    return jnp.int32(0) if pending is None else jnp.sum(pending.phase == phase, dtype=jnp.int32)


def crowded(pending: Pending | None, x: Array, centre: Array, scale: Array | None = None) -> Array:
    """Which points `x` (n, d) would add little to a pending one, as seen from the `centre` (d,).

    Lengths are taken after the map `scale` (d, d).
    """
    if pending is None:
        return jnp.zeros(len(x), bool)
    offsets = jnp.concatenate([x, pending.x]) - centre[None]
    new, old = jnp.split(offsets if scale is None else offsets @ scale.T, [len(x)])
    return clearance(new, old, pending.used) <= _CLEARANCE**2 * jnp.sum(new**2, axis=1)


def clearance(x: Array, others: Array, used: Array) -> Array:
    """The squared distance (n,) from each of `x` (n, d) to the nearest `used` of `others`."""
    squares = jnp.sum(x**2, axis=1)[:, None] + jnp.sum(others**2, axis=1)[None] - 2 * x @ others.T
    return jnp.min(jnp.where(used[None], squares, jnp.inf), axis=1)
