"""Whether a place fails, or a call happened to: a failed point is tried again, a hair away.

The search hears of a failure only once chance is an unlikely cause. How likely it is follows from
the retries so far, so where failures are repeatable, few are made.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus.grid import Grid
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.proposals import Phase, Proposal

MOST_ATTEMPTS = 12
_PLAUSIBLE = 0.15  # odds of chance against the place, at which a retry is worth its cost


class Retries(NamedTuple):
    """Points `x` (b, d) to try again, after so many `failures` (b,) in a row, and their `proposal`.

    The totals count `successes`, the `accidents` that a retry exposed, and `bad_places`.
    """

    x: Array
    failures: Array
    proposal: Proposal
    successes: Array
    accidents: Array
    bad_places: Array


def start(proposal: Proposal) -> Retries:
    zero = jnp.zeros_like(proposal.stride)
    return Retries(proposal.x, jnp.zeros_like(proposal.failures), proposal, zero, zero, zero)


def hair(x: Array) -> float:
    """A step that makes `x` a new point in the user's units, and hardly changes its value."""
    return float(jnp.finfo(x.dtype).eps) ** 0.75


def fill_a_batch(retries: Retries) -> Array:
    return jnp.all(retries.failures > 0)


def overlay(retries: Retries, grid: Grid, proposal: Proposal) -> tuple[Retries, Proposal, Array]:
    """The batch (b, d) of `proposal`, with retries in their rows. A full one keeps its own."""
    nudged = grid.snap(retries.x + jnp.where(retries.x < 0.75, 1, -1) * hair(retries.x))
    x = jnp.where(retries.failures[:, None] > 0, nudged, proposal.x)
    proposal = optax.tree.where(fill_a_batch(retries), retries.proposal, proposal)
    sent = retries._replace(failures=jnp.zeros_like(retries.failures))
    return sent, proposal._replace(failures=retries.failures), x


def sift(retries: Retries, proposal: Proposal, told: Observed) -> tuple[Retries, Observed]:
    """`told`, in which the failures that are in doubt are no longer exact."""
    sound = jnp.isfinite(told.outputs[:, 0])
    failed = told.exact & ~sound
    failures = proposal.failures + 1
    successes = retries.successes + jnp.sum(sound, dtype=failures.dtype)
    accidents = retries.accidents + jnp.sum(jnp.where(sound, proposal.failures, 0))
    chance = (accidents + 0.5) / (accidents + successes + 2)
    odds = chance**failures * (successes + 2) / (retries.bad_places + 0.5)
    # A few retries that failed by chance must not settle the matter for good.
    count = (retries.bad_places + 1).astype(jnp.int32)
    recheck = (count & (count - 1) == 0) & (proposal.failures == 0)
    doubted = failed & ((odds > _PLAUSIBLE) | recheck) & (failures < MOST_ATTEMPTS)
    doubted &= (proposal.phase != Phase.EXTERNAL) | (retries.failures == 0)  # a row holds one retry
    retries = Retries(
        x=jnp.where(doubted[:, None], told.x, retries.x),
        failures=jnp.where(doubted, failures, retries.failures),
        proposal=optax.tree.where(jnp.any(doubted), proposal, retries.proposal),
        successes=successes,
        accidents=accidents,
        bad_places=retries.bad_places + jnp.sum(failed & ~doubted, dtype=failures.dtype),
    )
    return retries, told._replace(exact=told.exact & ~doubted)
