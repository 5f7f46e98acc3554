"""The two tables of transitions: between the stages of a run, and between runs and the lines.

Before each generation the first row of each table that applies is taken, the run's table first.
"""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus import line_search, prior_search, runs, stopping
from cedagp_jax.algorithms.plus.runs import RunState, Stage
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup

_NEW_BASIN = 1e-3  # of the typical gap: a gain on a converged point that is more than polish
_LEAST_PATIENCE = 3  # laps over the variables
_MANY_VARIABLES = 20


class Activity(enum.IntEnum):
    """The current `RUN` goes on or waits for the `LINES`, or another takes its place."""

    RUN = 0
    LINES = 1
    POLISHING_RUN = 2
    NEW_RUN = 3


class Situation(NamedTuple):
    """What the conditions look at. The fields from `run` to `polishing` are the search's.

    `best` is the best value and `to_beat` what it is really worth. The search is at its `first`
    run until that ends, or the lines have had a turn. `lead` is that of any prior.
    """

    setup: PlusSetup
    params: PlusParams
    run: RunState
    turn: line_search.LineSearch
    interaction: Array
    searched: Array
    polishing: Array
    best: Array
    to_beat: Array
    first: Array
    lead: prior_search.PriorSearch | None


Transition = tuple[enum.IntEnum, Callable[[Situation], Array], enum.IntEnum]


def contradicted(now: Situation) -> Array:
    if now.lead is None:
        return jnp.bool_(False)
    return prior_search.contradicted(now.setup, now.lead, now.run.best)


def outgrown(now: Situation) -> Array:
    return jnp.bool_(False) if now.lead is None else prior_search.outgrown(now.setup, now.lead)


def handed_over(now: Situation) -> Array:
    done = ~runs.sub_vectors_due(now.setup, now.run)
    if now.setup.dim > _MANY_VARIABLES:
        done |= (now.run.stage == Stage.HEAD_START) & _due_for_the_lines(now)
    return ~runs.is_opening(now.setup, now.run) & done


def spent(now: Situation) -> Array:
    return stopping.spent(now.setup, now.run.whole, now.run.progress, now.to_beat, now.params)


def unpromising(now: Situation) -> Array:
    run = now.run
    behind = run.best > now.to_beat
    futile = stopping.unpromising(now.setup, run.whole, run.progress, behind, run.sub.gap)
    return futile & run.allocation.shared


def escaped(now: Situation) -> Array:
    run = now.run
    new_basin = run.mark - run.best > _NEW_BASIN * run.sub.gap
    return new_basin & run.allocation.shared & (not now.setup.parts.noisy) & handed_over(now)


def separable(now: Situation) -> Array:
    """In many variables the whole vectors come first, or the lines would stop in a far ripple."""
    setup = now.setup
    tried = now.run.progress.evaluations.astype(now.best.dtype)
    ready = tried >= now.params.head_start * (setup.dim - _MANY_VARIABLES)
    if setup.parts.constraints:  # only the whole vectors can tell whether one binds
        ready &= tried > 0
    return _due_for_the_lines(now) & ready & ~runs.is_opening(setup, now.run)


def over_with_a_new_best(now: Situation) -> Array:
    """A run that only polished what the lines found leaves them nothing new."""
    return runs.is_over(now.setup, now.run) & ~now.polishing & _new_to_the_lines(now)


def over(now: Situation) -> Array:
    return runs.is_over(now.setup, now.run) & now.setup.config.use_restarts


def finished(now: Situation) -> Array:
    patience = jnp.clip(4 / _ties(now), _LEAST_PATIENCE, now.params.patience)
    return line_search.finished(now.setup, now.turn, patience)


def finished_with_a_gain(now: Situation) -> Array:
    """The exchange: a better context is the whole vectors' to polish, unless they just did."""
    before = now.turn.opened_with
    negligible = runs.is_over(now.setup, now.run) & (before - now.best <= now.run.whole.spread)
    return finished(now) & (now.best < before) & ~negligible


def finished_and_over(now: Situation) -> Array:
    return finished(now) & over(now)


OF_A_RUN: Sequence[Transition] = (
    (Stage.PRIOR, contradicted, Stage.HEAD_START),
    (Stage.PRIOR, outgrown, Stage.COEVOLUTION),
    (Stage.HEAD_START, handed_over, Stage.COEVOLUTION),
    (Stage.COEVOLUTION, spent, Stage.LAST_TURN),
    (Stage.COEVOLUTION, unpromising, Stage.LAST_TURN),
    (Stage.LAST_TURN, escaped, Stage.COEVOLUTION),
)
OF_THE_SEARCH: Sequence[Transition] = (
    (Activity.RUN, separable, Activity.LINES),
    (Activity.RUN, over_with_a_new_best, Activity.LINES),
    (Activity.RUN, over, Activity.NEW_RUN),
    (Activity.LINES, finished_with_a_gain, Activity.POLISHING_RUN),
    (Activity.LINES, finished_and_over, Activity.NEW_RUN),
    (Activity.LINES, finished, Activity.RUN),
)


def follow(table: Sequence[Transition], current: Array, now: Situation) -> Array:
    """Where the first row that applies leads from `current`, or else `current`."""
    reached = current
    for source, condition, target in reversed(table):
        reached = jnp.where((current == source) & condition(now), jnp.int32(target), reached)
    return reached


def _ties(now: Situation) -> Array:
    """How much the variables interact. A constraint that binds ties them together."""
    return jnp.where(now.run.whole.forecast.binding, jnp.inf, now.interaction)


def _due_for_the_lines(now: Situation) -> Array:
    """Noise hides whether the variables interact."""
    weak = now.first & (_ties(now) < now.params.weak_interaction) & (not now.setup.parts.noisy)
    age = now.run.allocation.age.astype(now.best.dtype)
    return weak & (age >= now.params.head_start * now.setup.dim) & _new_to_the_lines(now)


def _new_to_the_lines(now: Situation) -> Array:
    return (now.best < now.searched) & now.setup.config.use_subvectors
