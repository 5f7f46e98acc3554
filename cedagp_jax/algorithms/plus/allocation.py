"""Allocation of a run's evaluations between the sub-vectors and the whole vectors.

The sub-vectors evaluate while their credit lasts: credit ← credit − n + gain / price, after n
evaluations. The price is the whole vectors' recent gain per evaluation. Those need time to learn a
metric before they gain, so they get every evaluation that is left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup

_LEAST_GAIN = 1e-3  # of the typical gap, per lap over the variables
_LONG_RUN = 500  # evaluations
_CATEGORY_ALLOWANCE = 2.0  # a Gaussian is a poor model of choices


class Allocation(NamedTuple):
    """The sub-vectors' `credit` in evaluations, and the recent gain per evaluation, `rate`.

    `age` counts the run's evaluations. Unless it is `shared`, the sub-vectors get no credit.
    """

    credit: Array
    rate: Array
    age: Array
    shared: Array


def start(setup: PlusSetup, shared: Array, dtype: DTypeLike) -> Allocation:
    credit = jnp.where(shared, setup.horizon, 0).astype(dtype)
    return Allocation(credit, jnp.zeros_like(credit), jnp.int32(0), shared)


def has_credit(setup: PlusSetup, allocation: Allocation, pending: Array | int = 0) -> Array:
    """Whether the sub-vectors can pay for a batch, after so many that are `pending`."""
    credit = allocation.credit
    return credit - jnp.asarray(pending, credit.dtype) >= setup.config.batch_size


def head_start_over(setup: PlusSetup, allocation: Allocation) -> Array:
    """Whether they have stalled, or there are points enough to learn a metric from."""
    return ~has_credit(setup, allocation) | (allocation.age >= 4 * setup.dim + setup.dim**2 // 4)


def charged(
    setup: PlusSetup,
    allocation: Allocation,
    gain: Array,
    count: Array,
    gap: Array,
    competing: Array,
) -> Allocation:
    """After `count` sub-vectors. Until the whole vectors are `competing`, any fair `gain` pays."""
    least = _LEAST_GAIN * gap / setup.dim + jnp.finfo(gain.dtype).tiny
    price = jnp.maximum(jnp.where(competing, allocation.rate, 0), least)
    # In many variables, a crawl of small gains could outbid the whole vectors for ever.
    earned = jnp.where(allocation.age < _LONG_RUN, gain / price, 0)
    credit = allocation.credit - jnp.asarray(count, gain.dtype) + earned
    credit = jnp.minimum(credit, jnp.maximum(allocation.credit, setup.horizon))
    rate = jnp.where(competing, allocation.rate, _averaged(setup, allocation.rate, gain, count))
    return allocation._replace(credit=credit, rate=rate)


def credited(
    setup: PlusSetup, allocation: Allocation, gain: Array, params: PlusParams
) -> Allocation:
    """After a generation of whole vectors."""
    least = _CATEGORY_ALLOWANCE if setup.parts.grid.categories else 0
    allowance = jnp.maximum(params.allowance, least) * setup.generation
    # Under noise the best value is luck, and so is a gain on it.
    credit = allocation.credit + jnp.where(
        allocation.shared & (not setup.parts.noisy), allowance, 0
    )
    rate = _averaged(setup, allocation.rate, gain, setup.generation)
    return allocation._replace(credit=credit, rate=rate)


def _averaged(setup: PlusSetup, rate: Array, gain: Array, count: Array | int) -> Array:
    count = count if isinstance(count, int) else count.astype(rate.dtype)
    weight = 1 - jnp.asarray(1 - 1 / setup.horizon, rate.dtype) ** count
    return rate + weight * (gain / count - rate)
