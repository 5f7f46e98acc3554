"""Global search along one variable: parabolas where they promise a gain, and gaps otherwise."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_OPTIMISM = 3.0  # a parabola through a wide bracket understates the depth of a narrow basin
_LOPSIDED = 10.0
_AMBITION = 0.05


class Line(NamedTuple):
    """Sorted positions `t` (k,) in [0, 1], and `rise` (k,), their values above the context's.

    Empty slots come last, with t = +inf. A rise is NaN while it is awaited, and +inf if it failed.
    """

    t: Array
    rise: Array


def through(t: Array, capacity: int) -> Line:
    """A line that holds only the context, at position `t` ()."""
    return Line(jnp.full(capacity, jnp.inf, t.dtype).at[0].set(t), jnp.zeros(capacity, t.dtype))


def insert(line: Line, t: Array, rise: Array) -> Line:
    """Add a position, or give a new rise to one that is there."""
    slot = jnp.arange(len(line.t))
    at = jnp.sum(line.t < t)
    shifted = (slot > at) & ~jnp.any(line.t == t)
    return Line(*(
        jnp.where(slot == at, new, jnp.where(shifted, jnp.roll(old, 1), old))
        for old, new in zip(line, (t, rise), strict=True)
    ))  # fmt: skip


def awaiting(line: Line, t: Array, used: Array) -> Line:
    """With those `used` positions `t` (p,) that it lacks, whose rises are awaited."""
    new = used & ~holds(line, t)
    both = jnp.append(line.t, jnp.where(new, t, jnp.inf))
    order = jnp.argsort(both)[: len(line.t)]
    return Line(both[order], jnp.append(line.rise, jnp.full_like(t, jnp.nan))[order])


def typical_rise(line: Line) -> Array:
    """The squared mean root of the positive rises, which outliers move little; or zero."""
    counted = jnp.isfinite(line.t) & jnp.isfinite(line.rise) & (line.rise > 0)
    roots = jnp.sum(jnp.sqrt(jnp.where(counted, line.rise, 0)))
    return (roots / jnp.maximum(jnp.sum(counted, dtype=roots.dtype), 1)) ** 2


def holds(line: Line, t: Array) -> Array:
    """Which of the positions `t` (p,) the line has, to within rounding."""
    return jnp.any(jnp.abs(t[:, None] - line.t[None]) <= jnp.finfo(t.dtype).eps, axis=1)


def next_position(
    line: Line,
    explore: Array,
    resolution: Array,
    jitter: Array,
    snap: Callable[[Array], Array] | None = None,
) -> Array:
    """Where to evaluate next. Gains below `resolution` are ignored; `jitter` is in [0, 1].

    `snap` moves positions (p,) to the nearest that are allowed.
    """
    vertex, promising = _parabola(line, resolution)
    positions, ease = _gaps(line, jitter)
    positions = jnp.append(vertex, positions)
    merits = jnp.append(jnp.where(promising & ~explore, jnp.inf, -1), ease)
    if snap is not None:
        positions = snap(positions)
        merits = jnp.where(holds(line, positions), 0, merits)
    return positions[jnp.argmax(merits)]


def _parabola(line: Line, resolution: Array) -> tuple[Array, Array]:
    """The vertex of the most promising parabola through a dip, and whether it beats the context."""
    a = line.t[:-2]
    b = line.t[1:-1]
    c = line.t[2:]
    fa = line.rise[:-2]
    fb = line.rise[1:-1]
    fc = line.rise[2:]
    left = (fb - fa) / (b - a)
    right = (fc - fb) / (c - b)
    curvature = (right - left) / (c - a)
    shift = (a - b) / 2 - left / (2 * curvature)
    dip = (left <= 0) & (right >= 0) & (curvature > 0) & jnp.isfinite(curvature) & (b + shift != b)
    hopes = jnp.where(dip, fb - _OPTIMISM * curvature * shift**2, jnp.inf)
    best = jnp.argmin(hopes)
    below = (b - a)[best]
    above = (c - b)[best]
    shift = shift[best]
    # A lopsided bracket converges slowly: step into its long side.
    side = jnp.sign(above - below)
    short = jnp.minimum(below, above)
    lopsided = jnp.maximum(below, above) > _LOPSIDED * short
    shift = jnp.where(lopsided, side * jnp.maximum(side * shift, 2 * short), shift)
    return b[best] + shift, hopes[best] < -resolution


def _gaps(line: Line, jitter: Array) -> tuple[Array, Array]:
    """A point in each gap (k + 1,), and how gentle a dip there would beat the context (STEP)."""
    held = jnp.isfinite(line.t)
    typical = typical_rise(line)
    rise = jnp.where(jnp.isnan(line.rise), typical, jnp.maximum(line.rise, 0))
    scaled = jnp.minimum(rise / jnp.where(typical > 0, typical, 1), 1e6)
    heights = jnp.sqrt(scaled + _AMBITION)
    last = jnp.sum(held) - 1
    heights = jnp.pad(jnp.where(held, heights, heights[last]), 1, mode="edge")
    edges = jnp.pad(jnp.where(held, line.t, 1), 1, constant_values=(0, 1))
    gap = jnp.arange(len(edges) - 1)
    outer = (gap == 0) | (gap == last + 1)
    ease = jnp.diff(edges) * jnp.where(outer, 2, 1) / (heights[:-1] + heights[1:])
    # A line that falls toward a face tries the face itself.
    to_low = (gap == 0) & (last > 1) & (line.rise[0] <= 0)
    to_high = (gap == last + 1) & (last > 1) & (line.rise[last] <= 0)
    share = jnp.where(gap == 0, 0.25, jnp.where(gap == last + 1, 0.55, 0.4)) + 0.2 * jitter
    return jnp.where(to_low, 0, jnp.where(to_high, 1, edges[:-1] + share * jnp.diff(edges))), ease
