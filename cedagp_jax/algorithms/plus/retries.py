"""Whether a place fails, or a call happened to: a failed point is tried again, a hair away.

The search hears of a failure only once chance is an unlikely cause. How likely it is follows from
the retries so far, so where failures are repeatable, few are made.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.grid import Grid
from cedagp_jax.algorithms.plus.observed import Observed

MOST_ATTEMPTS = 12
_PLAUSIBLE = 0.15  # odds of chance against the place, at which a retry is worth its cost


class Retries(NamedTuple):
    """The last batch's points `x` (b, d), and how many `failures` (b,) each has had in a row.

    The totals count `successes`, the `accidents` that a retry exposed, and `bad_places`.
    """

    x: Array
    failures: Array
    successes: Array
    accidents: Array
    bad_places: Array


def start(x: Array) -> Retries:
    zero = jnp.zeros((), x.dtype)
    return Retries(x, jnp.zeros(len(x), x.dtype), zero, zero, zero)


def hair(x: Array) -> float:
    """A step that makes `x` a new point in the user's units, and hardly changes its value."""
    return float(jnp.finfo(x.dtype).eps) ** 0.75


def overlay(retries: Retries, grid: Grid, x: Array) -> Array:
    """The batch `x` (b, d), with each row that is in doubt replaced by its retry."""
    nudged = grid.snap(retries.x + jnp.where(retries.x < 0.75, 1, -1) * hair(x))
    return jnp.where(retries.failures[:, None] > 0, nudged, x)


def sift(retries: Retries, told: Observed) -> tuple[Retries, Observed]:
    """`told`, in which the failures that will be retried are no longer exact."""
    sound = jnp.isfinite(told.outputs[:, 0])
    failed, failures = told.exact & ~sound, retries.failures + 1
    successes = retries.successes + jnp.sum(sound, dtype=failures.dtype)
    accidents = retries.accidents + jnp.sum(jnp.where(sound, retries.failures, 0))
    chance = (accidents + 0.5) / (accidents + successes + 2)
    odds = chance**failures * (successes + 2) / (retries.bad_places + 0.5)
    # A few retries that failed by chance must not settle the matter for good.
    count = (retries.bad_places + 1).astype(jnp.int32)
    recheck = (count & (count - 1) == 0) & (retries.failures == 0)
    doubted = failed & ((odds > _PLAUSIBLE) | recheck) & (failures < MOST_ATTEMPTS)
    bad_places = retries.bad_places + jnp.sum(failed & ~doubted, dtype=failures.dtype)
    retries = Retries(told.x, jnp.where(doubted, failures, 0), successes, accidents, bad_places)
    return retries, told._replace(exact=told.exact & ~doubted)
