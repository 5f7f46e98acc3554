"""One run: an opening, and then both populations in turn, which share what they find."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import (
    ledger,
    memory,
    opening,
    starts,
    stopping,
    sub_vectors,
    tickets,
    whole_vectors,
)
from cedagp_jax.algorithms.plus.observed import Observed, nothing_observed
from cedagp_jax.algorithms.plus.settings import Params, Setup
from cedagp_jax.algorithms.plus.tickets import Pending, Ticket
from cedagp_jax.distributions import adaptive
from cedagp_jax.numerics import flow

_NEW_BASIN = 1e-3  # of the typical gap: a gain on a converged point that is more than polish


class Stage(enum.IntEnum):
    """Whether the whole vectors are yet to begin, at work, or done."""

    BEFORE = 0
    DURING = 1
    AFTER = 2


class Run(NamedTuple):
    """`design` holds the opening's points, so many of them `dealt`, and `opened` their values.

    `sub` and `whole` are the populations. The latter has a `progress` and a `stage`, and was last
    done at the value `mark`.
    """

    design: Array
    dealt: Array
    opened: Array
    memory: Observed
    ledger: ledger.Ledger
    sub: sub_vectors.Search
    whole: whole_vectors.Search
    progress: stopping.Progress
    stage: Array
    mark: Array

    @property
    def best(self) -> Array:
        return jnp.min(self.memory.y)


def start(setup: Setup, plan: starts.Start, draws: Array) -> Run:
    """`draws` (at least an opening, d) are standard normal."""
    gaussian, dtype = adaptive.round_gaussian(plan.mean, jnp.asarray(plan.step)), draws.dtype
    shared = jnp.asarray(plan.shared) & (setup.config.use_subvectors and setup.config.use_gp)
    design = opening.design(setup, gaussian, draws, opening.size(setup, shared))
    unknown = jnp.asarray(jnp.inf, dtype)
    return Run(
        design=setup.parts.grid.snap(design),
        dealt=jnp.int32(0),
        opened=jnp.full(setup.opening, unknown),
        memory=nothing_observed(plan.mean, setup.memory, setup.parts.constraints),
        ledger=ledger.start(setup, shared, dtype),
        sub=sub_vectors.start(setup, gaussian),
        whole=whole_vectors.start(setup, gaussian, plan.cooling),
        progress=stopping.no_progress(unknown),
        stage=jnp.int32(Stage.BEFORE),
        mark=unknown,
    )


def start_among(setup: Setup, known: Observed | None, draws: Array, params: Params) -> Run:
    """A run that begins at the best `known` point and remembers the best, or else in the middle."""
    middle = jnp.full(setup.dim, 0.5, draws.dtype)
    if known is None:
        return start(setup, starts.first(middle, params, None), draws)
    seen = known.take(known.best_first()[: setup.memory])
    run = start(setup, starts.first(middle, params, seen), draws)
    return run._replace(memory=run.memory.followed_by(seen))


def is_opening(setup: Setup, run: Run) -> Array:
    return run.ledger.age < opening.size(setup, run.ledger.shared)


def sub_vectors_due(setup: Setup, run: Run, pending: Array | int = 0) -> Array:
    """While they share the run, so many `pending` sub-vectors have used up their credit."""
    # Only the whole vectors model constraints, so they begin as soon as one is broken.
    constraints = run.memory.outputs[:, 1:]
    hindered = jnp.any(jnp.isfinite(constraints) & (constraints > 0))
    overdue = (run.stage == Stage.BEFORE) & (ledger.head_start_over(setup, run.ledger) | hindered)
    credit = run.ledger.credit - jnp.where(run.stage == Stage.DURING, pending, 0)
    return (credit >= setup.config.batch_size) & jnp.isfinite(run.best) & ~overdue


def is_over(setup: Setup, run: Run) -> Array:
    return (run.stage == Stage.AFTER) & ~sub_vectors_due(setup, run)


def advance(setup: Setup, run: Run, best: Array, params: Params) -> Run:
    """End or begin the whole vectors' work, if it is time. `best` is the value to beat."""
    behind, exact = run.best > best, not setup.parts.noisy
    dawdling = stopping.dawdling(setup, run.whole, run.progress, behind, run.sub.gap)
    spent = stopping.spent(setup, run.whole, run.progress, best, params)
    ends = (run.stage == Stage.DURING) & (spent | (dawdling & run.ledger.shared))
    last_turn = ledger.last_turn(run.ledger, ~behind & exact)
    done = run._replace(stage=jnp.int32(Stage.AFTER), mark=run.best, ledger=last_turn)
    run = optax.tree.where(ends, done, run)

    escaped = (run.stage == Stage.AFTER) & (run.mark - run.best > _NEW_BASIN * run.sub.gap)
    wanted = (run.stage == Stage.BEFORE) | (escaped & run.ledger.shared & exact)
    begins = wanted & ~is_opening(setup, run) & ~sub_vectors_due(setup, run)
    return flow.cond(begins, lambda: begin_whole_vectors(setup, run), lambda: run)


def begin_whole_vectors(setup: Setup, run: Run) -> Run:
    """They start where the sub-vectors have got to, and train on the best remembered points."""
    known = run.memory.take(run.memory.best_first())
    around = sub_vectors.neighbourhood(run.sub, known)
    gaussian = optax.tree.where(run.sub.moves > 0, around, run.whole.gaussian)
    whole = whole_vectors.start(setup, gaussian, run.whole.cooling)
    return run._replace(
        whole=whole_vectors.primed(whole, known.take(slice(None, None, -1))),
        # They start wide, and could not match the sub-vectors' best at once.
        progress=stopping.no_progress(jnp.where(run.sub.moves > 0, jnp.inf, run.best)),
        ledger=run.ledger._replace(credit=jnp.zeros_like(run.ledger.credit)),
        stage=jnp.int32(Stage.DURING),
    )


def from_design(
    setup: Setup, run: Run, draws: Array, pending: Pending | None
) -> tuple[Run, Ticket]:
    """The opening's next batch. Past its end, or next to a pending point, others fill in."""
    b, first = setup.config.batch_size, run.dealt
    x = jax.lax.dynamic_slice_in_dim(run.design, first, b)
    if pending is not None:
        gaussian = run.whole.gaussian
        fillers, cramped = opening.fillers(gaussian, x, run.memory, pending, draws)
        filling = cramped | (first >= opening.size(setup, run.ledger.shared))
        x = jnp.where(filling, setup.parts.grid.snap(fillers), x)
        first = jnp.where(filling, setup.opening, first)
    return run._replace(dealt=run.dealt + b), tickets.plain(x, first=first)


def into_design(run: Run, ticket: Ticket, told: Observed) -> Run:
    rows = jnp.where(told.exact, ticket.first + jnp.arange(len(told.x)), len(run.opened))
    return run._replace(opened=run.opened.at[rows].set(told.outputs[:, 0], mode="drop"))


def into_sub_vectors(setup: Setup, run: Run, ticket: Ticket, told: Observed, count: Array) -> Run:
    gains, during = _gains(run, told), run.stage == Stage.DURING
    followed = whole_vectors.follow(run.whole, told, gains)
    return run._replace(
        sub=sub_vectors.learn(run.sub, ticket.stride, gains, count),
        whole=optax.tree.where(during, followed, run.whole),
        ledger=ledger.charged(setup, run.ledger, jnp.max(gains), count, run.sub.gap, during),
    )


def into_whole_vectors(
    setup: Setup, run: Run, ticket: Ticket, told: Observed, params: Params
) -> Run:
    whole = run.whole._replace(forecast=run.whole.forecast._replace(local=ticket.stride > 0))
    progress = stopping.progressed(setup, run.progress, whole, told)
    gain, impatience = jnp.max(_gains(run, told)), stopping.impatience(setup, whole, progress)
    return run._replace(
        whole=whole_vectors.learn(setup, whole, told, impatience, params),
        progress=progress,
        ledger=ledger.credited(setup, run.ledger, gain, progress.stalled, params),
    )


def host(setup: Setup, run: Run, guests: Observed) -> Run:
    """Follow a guest that gains. If it is far off, the whole vectors begin again around it."""
    gains = jnp.where(guests.y < run.best, 1.0, 0)
    if setup.parts.noisy:  # one value proves nothing
        gains *= run.stage == Stage.BEFORE
    far = jnp.any((gains > 0) & ~whole_vectors.near(run.whole.gaussian, guests.x))
    whole = whole_vectors.follow(run.whole, guests, gains)
    return run._replace(whole=whole, stage=jnp.where(far, Stage.BEFORE, run.stage))


def record(run: Run, told: Observed, count: Array, fine: Array) -> Run:
    """Remember a generation of `count` points, thinned coarsely unless it is `fine`."""
    resolution = jnp.where(fine, memory.RESOLUTION, memory.COARSE)
    older = run.ledger._replace(age=run.ledger.age + count)
    return run._replace(memory=memory.remember(run.memory, told, resolution), ledger=older)


def _gains(run: Run, told: Observed) -> Array:
    """How far each point (g,) is below the run's best, or zero."""
    return jnp.where(jnp.isfinite(run.best) & (told.y < run.best), run.best - told.y, 0)
