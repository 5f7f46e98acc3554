"""One run: an opening, and then both populations in turn, which share what they find."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import (
    allocation,
    memory,
    opening,
    proposals,
    starts,
    stopping,
    sub_vectors,
    whole_vectors,
)
from cedagp_jax.algorithms.plus.observed import Observed, nothing_observed
from cedagp_jax.algorithms.plus.proposals import Pending, Proposal
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup
from cedagp_jax.distributions import adaptive
from cedagp_jax.numerics import flow


class Stage(enum.IntEnum):
    """The sub-vectors work alone before and after `COEVOLUTION`. `transitions` has the rules.

    Any `PRIOR` leads the first run, whose opening waits.
    """

    PRIOR = -1
    HEAD_START = 0
    COEVOLUTION = 1
    LAST_TURN = 2


class RunState(NamedTuple):
    """`design` holds the opening's points, so many of them `issued`, and `opened` their values.

    `sub` and `whole` are the populations. The latter has a `progress`, and its last coevolution
    ended at the value `mark`.
    """

    design: Array
    issued: Array
    opened: Array
    memory: Observed
    allocation: allocation.Allocation
    sub: sub_vectors.SubVectorSearch
    whole: whole_vectors.WholeVectorSearch
    progress: stopping.Progress
    stage: Array
    mark: Array

    @property
    def best(self) -> Array:
        return jnp.min(self.memory.y)


def start(setup: PlusSetup, plan: starts.RunStart, draws: Array) -> RunState:
    """`draws` (at least an opening, d) are standard normal."""
    gaussian = adaptive.round_gaussian(plan.mean, jnp.asarray(plan.step))
    dtype = draws.dtype
    shared = jnp.asarray(plan.shared) & (setup.config.use_subvectors and setup.config.use_gp)
    design = opening.design(setup, gaussian, draws, opening.size(setup, shared))
    unknown = jnp.asarray(jnp.inf, dtype)
    return RunState(
        design=setup.parts.grid.snap(design),
        issued=jnp.int32(0),
        opened=jnp.full(setup.opening, unknown),
        memory=nothing_observed(plan.mean, setup.memory, setup.parts.constraints),
        allocation=allocation.start(setup, shared, dtype),
        sub=sub_vectors.start(setup, gaussian),
        whole=whole_vectors.start(setup, gaussian, plan.cooling),
        progress=stopping.no_progress(unknown),
        stage=jnp.int32(Stage.HEAD_START),
        mark=unknown,
    )


def start_among(
    setup: PlusSetup, known: Observed | None, draws: Array, params: PlusParams
) -> RunState:
    """A run that begins at the best `known` point and remembers the best, or else in the middle."""
    middle = jnp.full(setup.dim, 0.5, draws.dtype)
    if known is None:
        return start(setup, starts.first(middle, params, None), draws)
    seen = known.take(known.best_first()[: setup.memory])
    run = start(setup, starts.first(middle, params, seen), draws)
    return run._replace(memory=run.memory.followed_by(seen))


def is_opening(setup: PlusSetup, run: RunState) -> Array:
    return run.allocation.age < opening.size(setup, run.allocation.shared)


def sub_vectors_due(setup: PlusSetup, run: RunState, pending: Array | int = 0) -> Array:
    """While they share the run, so many `pending` sub-vectors have used up their credit."""
    # Only the whole vectors model constraints, so they begin as soon as one is broken.
    constraints = run.memory.outputs[:, 1:]
    hindered = jnp.any(jnp.isfinite(constraints) & (constraints > 0))
    overdue = (run.stage == Stage.HEAD_START) & (
        allocation.head_start_over(setup, run.allocation) | hindered
    )
    credit = run.allocation.credit
    credit -= jnp.where(run.stage == Stage.COEVOLUTION, pending, 0).astype(credit.dtype)
    return (credit >= setup.config.batch_size) & jnp.isfinite(run.best) & ~overdue


def is_over(setup: PlusSetup, run: RunState) -> Array:
    return (run.stage == Stage.LAST_TURN) & ~sub_vectors_due(setup, run)


def enter(setup: PlusSetup, run: RunState, stage: Array, best: Array) -> RunState:
    """The run at `stage`, which may be the one that it is at. `best` is the value to beat."""
    changes = stage != run.stage
    last_turn = allocation.last_turn(run.allocation, ~(run.best > best) & (not setup.parts.noisy))
    done = run._replace(mark=run.best, allocation=last_turn)
    run = optax.tree.where(changes & (stage == Stage.LAST_TURN), done, run)
    begins = changes & (stage == Stage.COEVOLUTION)
    return flow.cond(
        begins, lambda: begin_whole_vectors(setup, run), lambda: run._replace(stage=stage)
    )


def begin_whole_vectors(setup: PlusSetup, run: RunState) -> RunState:
    """They start where the sub-vectors have got to, and train on the best remembered points."""
    known = run.memory.take(run.memory.best_first())
    around = sub_vectors.neighbourhood(run.sub, known)
    gaussian = optax.tree.where(run.sub.moves > 0, around, run.whole.gaussian)
    whole = whole_vectors.start(setup, gaussian, run.whole.cooling)
    return run._replace(
        whole=whole_vectors.primed(whole, known.take(slice(None, None, -1))),
        # They start wide, and could not match the sub-vectors' best at once.
        progress=stopping.no_progress(jnp.where(run.sub.moves > 0, jnp.inf, run.best)),
        allocation=run.allocation._replace(credit=jnp.zeros_like(run.allocation.credit)),
        stage=jnp.int32(Stage.COEVOLUTION),
    )


def without_an_opening(setup: PlusSetup, run: RunState, gaussian: adaptive.Gaussian) -> RunState:
    """For whole vectors that are to begin with that `gaussian`, and the points in the memory."""
    opened = run.allocation._replace(age=jnp.maximum(run.allocation.age, setup.opening))
    return run._replace(whole=run.whole._replace(gaussian=gaussian), allocation=opened)


def from_design(
    setup: PlusSetup, run: RunState, draws: Array, pending: Pending | None
) -> tuple[RunState, Proposal]:
    """The opening's next batch. Past its end, or next to a pending point, others fill in."""
    b = setup.config.batch_size
    first = run.issued
    x = jax.lax.dynamic_slice_in_dim(run.design, first, b)
    if pending is not None:
        gaussian = run.whole.gaussian
        fillers, cramped = opening.fillers(gaussian, x, run.memory, pending, draws)
        filling = cramped | (first >= opening.size(setup, run.allocation.shared))
        x = jnp.where(filling, setup.parts.grid.snap(fillers), x)
        first = jnp.where(filling, setup.opening, first)
    return run._replace(issued=run.issued + b), proposals.plain(x, first=first)


def into_design(run: RunState, proposal: Proposal, told: Observed) -> RunState:
    rows = jnp.where(
        told.exact, proposal.first + jnp.arange(len(told.x), dtype=jnp.int32), len(run.opened)
    )
    return run._replace(opened=run.opened.at[rows].set(told.outputs[:, 0], mode="drop"))


def into_sub_vectors(
    setup: PlusSetup, run: RunState, proposal: Proposal, told: Observed, count: Array
) -> RunState:
    gains = _gains(run, told)
    during = run.stage == Stage.COEVOLUTION
    followed = whole_vectors.follow(run.whole, told, gains)
    return run._replace(
        sub=sub_vectors.learn(run.sub, proposal.stride, gains, count),
        whole=optax.tree.where(during, followed, run.whole),
        allocation=allocation.charged(
            setup, run.allocation, jnp.max(gains), count, run.sub.gap, during
        ),
    )


def into_whole_vectors(
    setup: PlusSetup, run: RunState, proposal: Proposal, told: Observed, params: PlusParams
) -> RunState:
    whole = run.whole._replace(forecast=run.whole.forecast._replace(local=proposal.stride > 0))
    progress = stopping.progressed(setup, run.progress, whole, told)
    gain = jnp.max(_gains(run, told))
    impatience = stopping.impatience(setup, whole, progress)
    return run._replace(
        whole=whole_vectors.learn(setup, whole, told, impatience, params),
        progress=progress,
        allocation=allocation.credited(setup, run.allocation, gain, progress.stalled, params),
    )


def adopt(setup: PlusSetup, run: RunState, external: Observed) -> RunState:
    """Follow an external point that gains. If it is far off, the whole vectors restart there."""
    gains = jnp.where(external.y < run.best, 1.0, 0)
    if setup.parts.noisy:  # one value proves nothing
        gains *= run.stage <= Stage.HEAD_START
    far = jnp.any((gains > 0) & ~whole_vectors.near(run.whole.gaussian, external.x))
    whole = whole_vectors.follow(run.whole, external, gains)
    stage = jnp.where(far, jnp.minimum(run.stage, Stage.HEAD_START), run.stage)
    return run._replace(whole=whole, stage=stage)


def record(run: RunState, told: Observed, count: Array, fine: Array) -> RunState:
    """Remember a generation of `count` points, thinned coarsely unless it is `fine`."""
    resolution = jnp.where(fine, memory.RESOLUTION, memory.COARSE)
    older = run.allocation._replace(age=run.allocation.age + count)
    return run._replace(memory=memory.remember(run.memory, told, resolution), allocation=older)


def _gains(run: RunState, told: Observed) -> Array:
    """How far each point (g,) is below the run's best, or zero."""
    return jnp.where(jnp.isfinite(run.best) & (told.y < run.best), run.best - told.y, 0)
