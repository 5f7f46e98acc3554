"""Allocation of a run's evaluations between the sub-vectors and the whole vectors.

The sub-vectors evaluate while their credit lasts: credit ← credit − n + gain / price, after n
evaluations. The price follows the whole vectors' recent gain per evaluation. Those need time to
learn a metric before they gain, so they get every evaluation that is left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup

_LEAST_GAIN = 1e-3  # of the typical gap, per lap over the variables
_DISCOUNT = 0.6  # on the price: a gain of theirs may also have left a plateau
_STALLED_ALLOWANCE = 0.4
_CATEGORY_ALLOWANCE = 2.0  # a Gaussian is a poor model of choices
_LAST_TURN = 30  # evaluations
_LONG_RUN = 500
_LATE_SHARE = 0.2


class Allocation(NamedTuple):
    """The sub-vectors' `credit` in evaluations, and the recent gain per evaluation, `rate`.

    `age` counts the run's evaluations. Unless it is `shared`, the sub-vectors get no credit.
    `late` counts those that they took from the whole vectors after the run had become long.
    """

    credit: Array
    rate: Array
    age: Array
    shared: Array
    late: Array


def start(setup: PlusSetup, shared: Array, dtype: DTypeLike) -> Allocation:
    credit = jnp.where(shared, _memory(setup), 0).astype(dtype)
    return Allocation(credit, jnp.zeros_like(credit), jnp.int32(0), shared, jnp.int32(0))


def head_start_over(setup: PlusSetup, allocation: Allocation) -> Array:
    """Whether there are points enough for the whole vectors to learn a metric."""
    return allocation.age >= setup.dim * (16 + setup.dim) // 4


def charged(
    setup: PlusSetup,
    allocation: Allocation,
    gain: Array,
    count: Array,
    gap: Array,
    competing: Array,
) -> Allocation:
    """After `count` sub-vectors. Until the whole vectors are `competing`, any fair `gain` pays."""
    tiny = jnp.finfo(gain.dtype).tiny
    going_rate = jnp.where(competing, _DISCOUNT * allocation.rate, 0)
    price = jnp.maximum(going_rate, _LEAST_GAIN * gap / setup.dim)
    most = jnp.maximum(allocation.credit, _memory(setup))
    credit = jnp.minimum(
        allocation.credit - jnp.asarray(count, gain.dtype) + gain / (price + tiny), most
    )
    rate = jnp.where(competing, allocation.rate, _averaged(setup, allocation.rate, gain, count))
    # In many variables, a crawl of small gains could outbid the whole vectors for ever.
    overtime = allocation.age - _LONG_RUN
    late = allocation.late + jnp.where(competing & (overtime > 0), count, 0)
    quota = _LATE_SHARE * overtime.astype(gain.dtype)
    over_quota = competing & (overtime > 0) & (late.astype(gain.dtype) > quota)
    return Allocation(
        jnp.where(over_quota, 0, credit), rate, allocation.age, allocation.shared, late
    )


def credited(
    setup: PlusSetup, allocation: Allocation, gain: Array, stalled: Array, params: PlusParams
) -> Allocation:
    """After a generation of whole vectors, which have been `stalled` for so many evaluations."""
    # Under noise the best value is luck, and so is a gain on it.
    allowance = jnp.where(stalled > _memory(setup), _STALLED_ALLOWANCE, params.allowance)
    if setup.parts.grid.categories:
        allowance = jnp.maximum(allowance, _CATEGORY_ALLOWANCE)
    credit = allocation.credit + jnp.where(
        allocation.shared & (not setup.parts.noisy), allowance * setup.generation, 0
    )
    rate = _averaged(setup, allocation.rate, gain, setup.generation)
    return allocation._replace(credit=credit, rate=rate)


def last_turn(allocation: Allocation, granted: Array) -> Allocation:
    """Once the whole vectors have converged, the sub-vectors may look for a better basin."""
    credit = jnp.where(granted & allocation.shared, _LAST_TURN, 0).astype(allocation.credit.dtype)
    return allocation._replace(credit=credit, rate=jnp.zeros_like(credit))


def _averaged(setup: PlusSetup, rate: Array, gain: Array, count: Array | int) -> Array:
    count = count if isinstance(count, int) else count.astype(rate.dtype)
    weight = 1 - jnp.asarray(1 - 1 / _memory(setup), rate.dtype) ** count
    return rate + weight * (gain / count - rate)


def _memory(setup: PlusSetup) -> int:
    """The evaluations over which gains are averaged, and the most that can be saved up."""
    return 4 + 2 * setup.dim + 2 * setup.config.batch_size
