"""The stages of a run, and the table that leads from one to the next."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus import allocation, line_search, opening, stopping
from cedagp_jax.algorithms.plus.runs import RunState, Stage
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup

_LEAST_PATIENCE = 3  # laps over the variables


class Situation(NamedTuple):
    """The `run`, whether it is the `first`, the lines' latest `turn`, and the value `to_beat`."""

    setup: PlusSetup
    params: PlusParams
    run: RunState
    first: Array
    turn: line_search.LineSearch
    to_beat: Array


def opened(now: Situation) -> Array:
    """The opening has its values."""
    return now.run.allocation.age >= now.setup.opening


def opened_for_sub_vectors(now: Situation) -> Array:
    return opened(now) & ~handed_over(now)


def handed_over(now: Situation) -> Array:
    """The sub-vectors' head start is over, or a constraint is broken, which they do not model."""
    run = now.run
    constraints = run.memory.outputs[:, 1:]
    broken = jnp.any(jnp.isfinite(constraints) & (constraints > 0)) | jnp.isinf(run.best)
    age = run.allocation.age.astype(run.best.dtype)
    cut_short = _separable(now) & (age >= now.params.head_start * now.setup.dim)
    return allocation.head_start_over(now.setup, run.allocation) | broken | cut_short


def separable_and_rough(now: Situation) -> Array:
    """Where the whole vectors' GP sees clearly, it is quicker and passes over ripples."""
    run = now.run
    tried = run.progress.evaluations >= now.setup.dim
    return _separable(now) & tried & (run.whole.forecast.clarity < stopping.CLEAR)


def spent_in_the_lead(now: Situation) -> Array:
    return _spent(now) & (now.run.best <= now.to_beat) & _lines_left(now)


def spent(now: Situation) -> Array:
    return _spent(now) & now.setup.config.use_restarts


def lines_finished(now: Situation) -> Array:
    """They go on without a gain for longer, the less the variables interact."""
    laps = jnp.clip(_LEAST_PATIENCE / _interaction(now.run), _LEAST_PATIENCE, now.params.patience)
    return line_search.finished(now.setup, now.turn, laps)


def lines_found_nothing(now: Situation) -> Array:
    gain = now.turn.opened_with - now.turn.context.y[0]
    return lines_finished(now) & spent(now) & (gain <= now.run.whole.spread)


# The first row that applies is taken. To enter the opening is to start a new run.
TRANSITIONS: tuple[tuple[Stage, Callable[[Situation], Array], Stage], ...] = (
    (Stage.OPENING, opened_for_sub_vectors, Stage.HEAD_START),
    (Stage.OPENING, opened, Stage.COEVOLUTION),
    (Stage.HEAD_START, handed_over, Stage.COEVOLUTION),
    (Stage.COEVOLUTION, separable_and_rough, Stage.LINES),
    (Stage.COEVOLUTION, spent_in_the_lead, Stage.LINES),
    (Stage.COEVOLUTION, spent, Stage.OPENING),
    (Stage.LINES, lines_found_nothing, Stage.OPENING),
    (Stage.LINES, lines_finished, Stage.COEVOLUTION),
)


def next_stage(now: Situation) -> Array:
    stage = now.run.stage
    for source, condition, target in reversed(TRANSITIONS):
        stage = jnp.where((now.run.stage == source) & condition(now), jnp.int32(target), stage)
    return stage


def _spent(now: Situation) -> Array:
    return stopping.spent(now.setup, now.run.whole, now.run.progress, now.to_beat, now.params)


def _separable(now: Situation) -> Array:
    return now.first & (_interaction(now.run) < now.params.weak_interaction) & _lines_left(now)


def _lines_left(now: Situation) -> Array:
    """A run has one turn of them. Under noise they would chase luck."""
    wanted = now.setup.config.use_subvectors and not now.setup.parts.noisy
    return ~now.run.had_lines & jnp.isfinite(now.run.best) & wanted


def _interaction(run: RunState) -> Array:
    """A constraint that binds ties the variables together."""
    measured = opening.interaction(run.opened, run.design.shape[1])
    return jnp.where(run.whole.forecast.binding, jnp.inf, measured)
