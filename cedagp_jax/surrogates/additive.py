"""Sums over the variables of a term in the gaps u = a_i − b_j, for (n, d) and (m, d) points.

They take much of a run's time, so they are laid out for what XLA vectorises on a CPU.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics import flow
from cedagp_jax.numerics.signatures import full_precision

_BLOCK = 10  # variables in one pass over the (n, m) pairs


def sum_of_squares(a: Array, b: Array) -> Array:
    """Σ u²: (n, m)."""
    return _sum_in_blocks(lambda gaps: sum(u**2 for u in gaps), _BLOCK, a, b)


@jax.custom_jvp
@full_precision
def sum_of_fractions(a: Array, b: Array) -> Array:
    """Σ 1 / (1 + u²): (n, m)."""
    largest, factors = _limits(a, b)

    def terms(gaps: list[Array]) -> Array:
        return _with_one_division((1.0, jnp.minimum(1 + u**2, largest)) for u in gaps)

    return _sum_in_blocks(terms, factors, a, b)


@sum_of_fractions.defjvp
def _slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = primals
    da, db = tangents
    return sum_of_fractions(a, b), _slope_by_b(a, b, db) + _slope_by_b(b, a, da).T


def _slope_by_b(a: Array, b: Array, db: Array) -> Array:
    """Σ 2u / (1 + u²)² db, as the transpose of the sum over rows that reverse mode computes."""
    largest, factors = _limits(a, b)
    groups = factors // 2  # of rows, whose terms share a division
    rows = jnp.pad(a.T, ((0, 0), (0, -len(a) % groups))).reshape(a.shape[1], groups, -1)
    zero = jnp.zeros((*rows.shape[1:], len(b)), jnp.result_type(a, b, 0.0))

    @jax.checkpoint
    def add(total: Array, variable: tuple[Array, Array, Array]) -> tuple[Array, None]:
        left, right, change = variable
        gaps = [group[:, None] - right[None] for group in left]
        gaps = [jnp.where(u**2 < largest, u, 0) for u in gaps]

        def weighted_sum(weights: Array) -> Array:
            pairs = zip(weights, gaps, strict=True)
            terms = _with_one_division((w * u, (1 + u**2) ** 2) for w, u in pairs)
            # Always true. It keeps XLA from moving the terms into its sum, where they are slow.
            return 2 * jnp.sum(jnp.where(gaps[0] < largest, terms, 0), axis=0)

        return total + jax.linear_transpose(weighted_sum, total)(change)[0], None

    total = flow.scan(add, zero, (rows, b.T, flow.varying(db.T.astype(zero.dtype))))[0]
    return total.reshape(-1, len(b))[: len(a)]


def _limits(a: Array, b: Array) -> tuple[float, int]:
    """The 1 + u² past which a term is lost in rounding, and how many such factors fit a float."""
    floats = jnp.finfo(jnp.result_type(a, b, 0.0))
    return 1 / float(floats.eps), _BLOCK if floats.bits == 64 else _BLOCK // 2


def _with_one_division(fractions: Iterable[tuple[Any, Array]]) -> Array:
    """The sum of (numerator, denominator) pairs. A division costs as much as many products."""
    (numerator, denominator), *others = fractions
    for top, bottom in others:
        numerator = numerator * bottom + top * denominator
        denominator = denominator * bottom
    return numerator / denominator


def _sum_in_blocks(terms: Callable[[list[Array]], Any], most: int, a: Array, b: Array) -> Array:
    """The sum of `terms`, which adds up those of the gaps in at `most` so many variables."""
    d = a.shape[1]
    zero = jnp.zeros((len(a), len(b)), jnp.result_type(a, b, 0.0))
    blocks = math.ceil(d / most)
    padding = -d % blocks  # columns of zeros

    @jax.checkpoint
    def add(carry: tuple[Array, Array], block: list[Array]) -> tuple[tuple[Array, Array], None]:
        # A block joins the total one step late, since an update in place is not vectorised.
        gaps = [left[:, None] - right[None] for left, right in zip(*block, strict=True)]
        return (carry[0] + carry[1], terms(gaps)), None

    # Unlike a transpose, a product leaves each column contiguous in memory.
    pick = jnp.eye(d + padding, d, dtype=zero.dtype)
    columns = [(pick @ x.T).reshape(blocks, (d + padding) // blocks, len(x)) for x in (a, b)]
    total, last = flow.scan(add, (zero - padding * terms([zero]), zero), columns)[0]
    return total + last
