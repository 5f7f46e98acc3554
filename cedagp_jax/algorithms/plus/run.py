"""One run: an opening, and then both populations in turn, which share what they find."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import ledger, memory, opening, restarts, sub_vectors, whole_vectors
from cedagp_jax.algorithms.plus.observed import Observed, nothing_observed
from cedagp_jax.algorithms.plus.settings import Params, Setup
from cedagp_jax.distributions import adaptive
from cedagp_jax.numerics import flow


class Stage(enum.IntEnum):
    """Whether the whole vectors are yet to begin, at work, or done."""

    BEFORE = 0
    DURING = 1
    AFTER = 2


class Run(NamedTuple):
    """`design` holds the opening's points, and `opened` their values.

    The whole vectors make the `progress`, and their `stage` last changed at the value `mark`.
    """

    design: Array
    opened: Array
    memory: Observed
    few: sub_vectors.Search
    whole: whole_vectors.Search
    progress: restarts.Progress
    ledger: ledger.Ledger
    stage: Array
    mark: Array

    @property
    def best(self) -> Array:
        return jnp.min(self.memory.y)


def start(setup: Setup, plan: restarts.Start, draws: Array) -> Run:
    """`draws` (1 + opening, d) are standard normal."""
    gaussian, dtype = adaptive.round_gaussian(plan.mean, jnp.asarray(plan.step)), draws.dtype
    shared = jnp.asarray(plan.shared) & (setup.config.use_subvectors and setup.config.use_gp)
    design = opening.design(setup, gaussian, draws, opening.size(setup, shared))
    return Run(
        design=setup.parts.grid.snap(design),
        opened=jnp.full(setup.opening, jnp.inf, dtype),
        memory=nothing_observed(plan.mean, setup.memory, setup.parts.constraints),
        few=sub_vectors.start(gaussian),
        whole=whole_vectors.start(setup, gaussian, plan.cooling),
        progress=restarts.no_progress(dtype),
        ledger=ledger.start(setup, shared, dtype),
        stage=jnp.int32(Stage.BEFORE),
        mark=jnp.asarray(jnp.inf, dtype),
    )


def is_opening(setup: Setup, run: Run) -> Array:
    return run.ledger.age < opening.size(setup, run.ledger.shared)


def sub_vectors_due(setup: Setup, run: Run, params: Params) -> Array:
    # Only the whole vectors model constraints, so they take over as soon as one is met.
    outputs = run.memory.outputs
    hindered = jnp.any(jnp.isfinite(outputs[:, 1:]) & (outputs[:, 1:] > 0))
    overdue = (run.stage == Stage.BEFORE) & (
        ledger.head_start_over(setup, run.ledger, params) | hindered
    )
    return (run.ledger.credit >= setup.config.batch_size) & jnp.isfinite(run.best) & ~overdue


def advance(setup: Setup, run: Run, best: Array, params: Params) -> Run:
    """Begin or end the whole vectors' work, if it is time. `best` is the value to beat."""
    free = ~is_opening(setup, run) & ~sub_vectors_due(setup, run, params)
    escaped = (
        (run.stage == Stage.AFTER)
        & (run.mark - run.best > 1e-3 * run.few.gap)
        & (run.few.idle < run.few.moves)
    )
    spent = (run.stage == Stage.DURING) & restarts.spent(
        setup, run.whole, run.progress, best, params
    )
    granted = (run.best <= best) & (not setup.parts.noisy)
    ended = run._replace(
        stage=jnp.int32(Stage.AFTER), mark=run.best, ledger=ledger.last_turn(run.ledger, granted)
    )
    run = optax.tree.where(spent & (setup.config.use_restarts | (run.mark != run.best)), ended, run)
    begins = free & ((run.stage == Stage.BEFORE) | escaped)
    return flow.cond(begins, lambda: _begin_whole_vectors(setup, run, params), lambda: run)


def is_over(setup: Setup, run: Run, params: Params) -> Array:
    return (run.stage == Stage.AFTER) & ~sub_vectors_due(setup, run, params)


def from_design(setup: Setup, run: Run) -> Array:
    used = run.ledger.age.astype(jnp.int32)
    return jax.lax.dynamic_slice_in_dim(run.design, used, setup.config.batch_size)


def into_design(run: Run, told: Observed) -> Run:
    used = run.ledger.age.astype(jnp.int32)
    opened = jax.lax.dynamic_update_slice_in_dim(run.opened, told.outputs[:, 0], used, 0)
    return run._replace(opened=opened)


def into_sub_vectors(setup: Setup, run: Run, told: Observed, params: Params) -> Run:
    """The whole vectors move to a better point, and train on those that are near them."""
    gains, gaussian = _gains(run, told), run.whole.gaussian
    gain, during = jnp.max(gains), run.stage == Stage.DURING
    winner = memory.leader(told).x
    jump = jnp.linalg.norm(gaussian.whiten(winner))
    step = jnp.minimum(
        gaussian.step * jnp.maximum(1, jump / 3) ** 0.3, jnp.maximum(gaussian.step, 0.2)
    )
    gaussian = optax.tree.where(
        during & (gain > 0), gaussian._replace(mean=winner[0], step=step), gaussian
    )
    near = during & told.exact & (jnp.linalg.norm(gaussian.whiten(told.x), axis=1) < 3)
    training = run.whole.training.followed_by(told._replace(exact=near))
    return run._replace(
        few=sub_vectors.learn(run.few, gains, params),
        whole=run.whole._replace(gaussian=gaussian, training=training),
        ledger=ledger.charged(setup, run.ledger, gain, run.few.gap, during, params),
    )


def into_whole_vectors(setup: Setup, run: Run, told: Observed, params: Params) -> Run:
    progress = restarts.progressed(setup, run.progress, run.whole, told)
    gain = jnp.max(_gains(run, told))
    return run._replace(
        whole=whole_vectors.learn(setup, run.whole, told, params),
        progress=progress,
        ledger=ledger.credited(setup, run.ledger, gain, progress.stalled, params),
    )


def _gains(run: Run, told: Observed) -> Array:
    """How far each point (g,) is below the run's best, or zero."""
    return jnp.where(jnp.isfinite(run.best) & (told.y < run.best), run.best - told.y, 0)


def _begin_whole_vectors(setup: Setup, run: Run, params: Params) -> Run:
    """They start where the sub-vectors have got to, and train on the best remembered points."""
    around = sub_vectors.neighbourhood(run.few, run.memory, params)
    gaussian = optax.tree.where(run.few.moves > 0, around, run.whole.gaussian)
    whole = whole_vectors.start(setup, gaussian, run.whole.cooling)
    training = whole.training.followed_by(run.memory.take(run.memory.best_first()[::-1]))
    return run._replace(
        whole=whole._replace(training=training),
        progress=restarts.no_progress(gaussian.step.dtype)._replace(
            best=jnp.where(run.few.moves > 0, jnp.inf, run.best)
        ),
        ledger=run.ledger._replace(credit=jnp.zeros_like(run.ledger.credit)),
        stage=jnp.int32(Stage.DURING),
    )
