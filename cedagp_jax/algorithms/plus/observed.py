"""Evaluated points with all their outputs: the objective, then any constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.evolution.population import Population
from cedagp_jax.evolution.selection import failures_last
from cedagp_jax.surrogates.scaling import lower_median


class Observed(NamedTuple):
    """Points `x` (n, d) and `outputs` (n, 1 + m), which are +inf unless `exact` (n,) and sound."""

    x: Array
    outputs: Array
    exact: Array

    @property
    def y(self) -> Array:
        """The objective (n,), or +inf outside the box and where a constraint is broken."""
        feasible = self.inside & jnp.all(self.outputs[:, 1:] <= 0, axis=1)
        return jnp.where(feasible, self.outputs[:, 0], jnp.inf)

    @property
    def inside(self) -> Array:
        """Which points (n,) are in the unit box. A warm start's others only inform the models."""
        return jnp.all((self.x >= 0) & (self.x <= 1), axis=1)

    @property
    def population(self) -> Population:
        return Population(self.x, self.y, self.exact)

    def take(self, rows: Array | slice) -> "Observed":
        return Observed(self.x[rows], self.outputs[rows], self.exact[rows])

    def followed_by(self, newer: "Observed") -> "Observed":
        """Equally many rows, with the exact ones of `newer` last. The oldest drop out."""
        both = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), self, newer)
        n = len(self.x)
        added = jnp.sum(newer.exact)
        rows = jnp.concatenate([jnp.arange(n), n + jnp.argsort(~newer.exact)])
        return both.take(jax.lax.dynamic_slice_in_dim(rows, added, n))

    def best_first(self) -> Array:
        """An order (n,): the feasible rows by value, then the others by scaled violation."""
        return jnp.lexsort(
            (self.outputs[:, 0], _violations(self.outputs), ~self.inside, ~self.exact)
        )

    def beaten_by(self, newer: "Observed") -> Array:
        """Which of the `newer` rows (g,) would come first in that order."""
        violations = _violations(jnp.concatenate([self.outputs, newer.outputs]))
        n = len(self.x)
        return (newer.y < jnp.min(self.y)) | (violations[n:] < jnp.min(violations[:n]))


def observe(x: Array, outputs: Array, exact: Array) -> Observed:
    """Points (n, d) with `outputs` (n,) or (n, 1 + m). One that is not finite fails its row."""
    outputs = jnp.reshape(outputs, (len(x), -1)).astype(x.dtype)
    sound = jnp.all(jnp.isfinite(outputs), axis=1) & exact
    return Observed(x, jnp.where(sound[:, None], outputs, jnp.inf), exact)


def nothing_observed(x: Array, rows: int, constraints: int) -> Observed:
    """So many unused `rows`, all at the point `x` (d,)."""
    outputs = jnp.full((rows, 1 + constraints), jnp.inf, x.dtype)
    return Observed(jnp.tile(x, (rows, 1)), outputs, jnp.zeros(rows, bool))


def _violations(outputs: Array) -> Array:
    if outputs.shape[1] == 1:
        return jnp.zeros_like(outputs[:, 0])
    sizes = jnp.abs(outputs[:, 1:])
    typical = jax.vmap(lower_median, in_axes=1)(sizes, sizes > 0)
    return failures_last(jnp.sum(jnp.maximum(outputs[:, 1:], 0) / typical[None], axis=1))
