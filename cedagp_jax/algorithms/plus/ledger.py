"""How a run's evaluations are shared: the sub-vectors pay for theirs with what they gain.

The price of an evaluation is what the whole vectors have lately gained from one. Those need time
to learn a metric before they gain, so they pay nothing, and get every evaluation that is left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.algorithms.plus.settings import Params, Setup

_LEAST_GAIN = 1e-3  # of the typical gap, per lap over the variables
_DISCOUNT = 0.6  # on the price: a gain of theirs may also have left a plateau
_STALLED_ALLOWANCE = 0.4
_CATEGORY_ALLOWANCE = 2.0  # a Gaussian is a poor model of choices
_LAST_TURN = 30  # evaluations
_LONG_RUN, _LATE_SHARE = 500, 0.2


class Ledger(NamedTuple):
    """The sub-vectors' `credit` in evaluations, and the recent gain per evaluation, `rate`.

    `age` counts the run's evaluations. Unless it is `shared`, the sub-vectors get no credit.
    `late` counts those that they took from the whole vectors after the run had become long.
    """

    credit: Array
    rate: Array
    age: Array
    shared: Array
    late: Array


def start(setup: Setup, shared: Array, dtype: DTypeLike) -> Ledger:
    credit = jnp.where(shared, _memory(setup), 0).astype(dtype)
    return Ledger(credit, jnp.zeros_like(credit), jnp.int32(0), shared, jnp.int32(0))


def head_start_over(setup: Setup, ledger: Ledger) -> Array:
    """Whether there are points enough for the whole vectors to learn a metric."""
    return ledger.age >= setup.dim * (16 + setup.dim) // 4


def charged(
    setup: Setup, ledger: Ledger, gain: Array, count: Array, gap: Array, rivalled: Array
) -> Ledger:
    """After `count` sub-vectors. Until they are `rivalled`, any fair `gain` pays."""
    tiny = jnp.finfo(gain.dtype).tiny
    going_rate = jnp.where(rivalled, _DISCOUNT * ledger.rate, 0)
    price = jnp.maximum(going_rate, _LEAST_GAIN * gap / setup.dim)
    most = jnp.maximum(ledger.credit, _memory(setup))
    credit = jnp.minimum(ledger.credit - count + gain / (price + tiny), most)
    rate = jnp.where(rivalled, ledger.rate, _averaged(setup, ledger.rate, gain, count))
    # In many variables, a crawl of small gains could outbid the whole vectors for ever.
    overtime = ledger.age - _LONG_RUN
    late = ledger.late + jnp.where(rivalled & (overtime > 0), count, 0)
    hogging = rivalled & (overtime > 0) & (late > _LATE_SHARE * overtime.astype(gain.dtype))
    return Ledger(jnp.where(hogging, 0, credit), rate, ledger.age, ledger.shared, late)


def credited(setup: Setup, ledger: Ledger, gain: Array, stalled: Array, params: Params) -> Ledger:
    """After a generation of whole vectors, which have been `stalled` for so many evaluations."""
    # Under noise the best value is luck, and so is a gain on it.
    allowance = jnp.where(stalled > _memory(setup), _STALLED_ALLOWANCE, params.allowance)
    if setup.parts.grid.categories:
        allowance = jnp.maximum(allowance, _CATEGORY_ALLOWANCE)
    credit = ledger.credit + jnp.where(
        ledger.shared & (not setup.parts.noisy), allowance * setup.generation, 0
    )
    rate = _averaged(setup, ledger.rate, gain, setup.generation)
    return ledger._replace(credit=credit, rate=rate)


def last_turn(ledger: Ledger, granted: Array) -> Ledger:
    """Once the whole vectors have converged, the sub-vectors may look for a better basin."""
    credit = jnp.where(granted & ledger.shared, _LAST_TURN, 0).astype(ledger.credit.dtype)
    return ledger._replace(credit=credit, rate=jnp.zeros_like(credit))


def _averaged(setup: Setup, rate: Array, gain: Array, count: Array | int) -> Array:
    weight = 1 - jnp.asarray(1 - 1 / _memory(setup), rate.dtype) ** count
    return rate + weight * (gain / count - rate)


def _memory(setup: Setup) -> int:
    """The evaluations over which gains are averaged, and the most that can be saved up."""
    return 4 + 2 * setup.dim + 2 * setup.config.batch_size
