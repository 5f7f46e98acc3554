"""Points with their residuals. A descent keeps those nearest to its best one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.observed import Observed, nothing_observed, observe
from cedagp_jax.numerics import flow, linalg

_BLOCK = 1024  # residuals that are factorised at a time, so that they stay in the cache


class Archive(NamedTuple):
    """The points `seen`, and their `residuals` (n, m). A row without is zero, and not exact."""

    seen: Observed
    residuals: Array

    def take(self, rows: Array | slice) -> "Archive":
        return Archive(self.seen.take(rows), self.residuals[rows])

    @property
    def best_row(self) -> Array:
        return self.seen.best_first()[0]

    @property
    def best(self) -> "Archive":
        return self.take(self.best_row[None])

    @property
    def has_best(self) -> Array:
        """Whether any point can be a centre."""
        return jnp.any(self.seen.exact & self.seen.inside)


def of(seen: Observed, residuals: Array) -> Archive:
    """Failures are left out, and so are values that came without their residuals (n, m)."""
    sound = seen.exact & jnp.isfinite(seen.outputs[:, 0] + jnp.sum(residuals, axis=1))
    return Archive(observe(*seen[:2], sound), jnp.where(sound[:, None], residuals, 0))


def empty(x: Array, rows: int, constraints: int, residuals: int) -> Archive:
    return Archive(nothing_observed(x, rows, constraints), jnp.zeros((rows, residuals), x.dtype))


def add(archive: Archive, new: Archive) -> Archive:
    """With the exact rows of `new`. When it is full, the farthest from the best go."""

    def store(archive: Archive, row: Array) -> tuple[Archive, None]:
        seen = archive.seen
        remote = jnp.sum((seen.x - seen.x[archive.best_row][None]) ** 2, axis=1)
        slot = jnp.argmax(jnp.where(seen.exact, remote, jnp.inf))
        slot = jnp.where(new.seen.exact[row], slot, len(remote))
        return jax.tree.map(lambda a, b: a.at[slot].set(b[row], mode="drop"), archive, new), None

    return flow.scan(store, archive, jnp.arange(len(new.residuals)))[0]


def around_best(known: Archive, rows: int) -> Archive:
    """The so many `rows` of `known` that are nearest to its best; any left over are unused."""
    seen = known.seen
    remote = jnp.sum((seen.x - known.best.seen.x) ** 2, axis=1)
    order = jnp.argsort(jnp.where(seen.exact, remote.at[known.best_row].set(-1), jnp.inf))
    kept = known.take(order[jnp.minimum(jnp.arange(rows), len(order) - 1)])
    exact = kept.seen.exact & (jnp.arange(rows) < len(order))
    return of(kept.seen._replace(exact=exact), kept.residuals)


def compressed(archive: Archive, row: Array) -> Array:
    """The residuals in at most n coordinates, (n, k), in units of those of `row`.

    A model only mixes the n rows, so turning them into their own span changes no sum of squares.
    """
    size = jnp.max(jnp.abs(archive.residuals[row]))
    n, m = archive.residuals.shape
    largest = jnp.finfo(size.dtype).max ** 0.2

    def columns(first: Array | int, count: int) -> Array:
        part = jax.lax.dynamic_slice_in_dim(archive.residuals, first, count, axis=1)
        return jnp.clip(part / jnp.where(size > 0, size, 1), -largest, largest)

    def fold(small: Array, first: Array) -> tuple[Array, None]:
        return linalg.triangle(jnp.hstack([small, columns(first, _BLOCK)]).T).T, None

    if m <= n:
        return columns(0, m)
    blocks = (m - n - 1) // _BLOCK
    small = linalg.triangle(columns(blocks * _BLOCK, m - blocks * _BLOCK).T).T
    return flow.scan(fold, small, _BLOCK * jnp.arange(blocks))[0] if blocks else small
