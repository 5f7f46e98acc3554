"""Whose turn it is in a fit: a descent's, exploration's, or that of the search on the sum alone.

That search finishes what a descent finds too rough, and has a share of a long budget, since its
wide runs see through ripples.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import proposals
from cedagp_jax.algorithms.plus.buffer import Buffer
from cedagp_jax.algorithms.plus.fit import archive as archives
from cedagp_jax.algorithms.plus.fit import descent, exploration
from cedagp_jax.algorithms.plus.fit.archive import Archive
from cedagp_jax.algorithms.plus.fit.descent import Verdict
from cedagp_jax.algorithms.plus.fit.frame import Warp
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.proposals import Pending, Phase, Proposal
from cedagp_jax.algorithms.plus.settings import Parts, PlusParams, PlusSetup
from cedagp_jax.distributions.adaptive import reflect
from cedagp_jax.numerics import flow

_LEAD = 30  # evaluations per variable, before the others get any
_SHARE = 0.5  # evaluations granted to the others for each of the fit's own
_SAME_BASIN = 0.02  # in box widths
_NEWS = 1e-3  # of the best value


class FitTurn(enum.IntEnum):
    DESCENT = 0
    EXPLORATION = 1
    OTHERS = 2


class FitState(NamedTuple):
    """`leader` is the best point with residuals, and `rival` the best when a descent last ended.

    `asked` is the next batch; unless it is `fresh`, that is yet to be chosen.
    `owed` counts the evaluations that are due to the others, and `grace` those that they get free.
    """

    turn: Array
    descent: descent.Descent
    explored: exploration.Exploration
    leader: Archive
    rival: Observed
    asked: Proposal
    fresh: Array
    owed: Array
    grace: Array
    warp: Warp | None


def start(
    setup: PlusSetup,
    best: Array,
    known: tuple[Observed, Array] | None,
    warp: Warp | None,
    draws: Array,
    params: PlusParams,
) -> FitState:
    """A descent from the `best` (d,) of the `known` points and residuals, or from near the middle.

    If that point has no residuals yet, one exploratory point goes first.
    """
    constraints, grid, _, m = setup.parts
    b = setup.config.batch_size
    archive, empty = (archives.empty(best, rows, constraints, m) for rows in (setup.archive, 1))
    ready = jnp.bool_(False)
    spread = params.first_step / 2
    if known is not None:
        seen = known[0]
        usable = archives.of(*known)
        first = seen.best_first()[0]
        ready = usable.seen.exact[first] & seen.inside[first]
        archive = optax.tree.where(ready, archives.around_best(usable, setup.archive), archive)
        again = jnp.isfinite(seen.outputs[first, 0]) & (jnp.arange(b)[:, None] == 0)
        spread = jnp.where(again, jnp.finfo(best.dtype).eps ** 0.5, spread)
    explored = exploration.start(setup, empty, jnp.zeros((m, setup.dim), best.dtype), draws[0, 0])
    return FitState(
        turn=jnp.where(ready, FitTurn.DESCENT, FitTurn.EXPLORATION).astype(jnp.int32),
        descent=descent.start(setup, archive, params.first_radius),
        explored=explored._replace(left=jnp.int32(1)),
        leader=archive.best,
        rival=empty.seen,
        asked=proposals.plain(grid.snap(reflect(best[None] + spread * draws[:b]))),
        fresh=~ready,
        owed=jnp.asarray(-_LEAD * setup.dim, best.dtype),
        grace=jnp.zeros((), best.dtype),
        warp=warp,
    )


def descend(
    setup: PlusSetup,
    fit: FitState,
    estimate: Array,
    draws: Array,
    pending: Pending | None,
    params: PlusParams,
) -> tuple[FitState, Array]:
    """Let a descent ask, or end it. Also says whether the others should go on from its points.

    Under noise, `estimate` is what the best of earlier runs is really worth.
    """

    def go_on() -> tuple[FitState, Array]:
        to_beat = _to_beat(setup, fit, estimate)
        going, proposal, slopes = descent.propose(
            setup, fit.descent, fit.warp, to_beat, draws, pending, params
        )
        best = going.archive.best.seen
        news = (best.y[0] < to_beat * (1 - _NEWS)) | jnp.isinf(to_beat)
        again = jnp.max(jnp.abs(best.x - fit.rival.x)) < _SAME_BASIN
        again &= jnp.isfinite(to_beat) & (best.y[0] >= to_beat)
        over = (going.verdict != Verdict.GOING) | again
        rough = over & ((news & (going.verdict == Verdict.ROUGH)) | (not setup.config.use_restarts))

        def end() -> FitState:
            span = jnp.where(
                news, exploration.span_of(slopes @ going.archive.residuals), fit.explored.span
            )
            explored = fit.explored._replace(span=span)
            ended = to_exploration(
                setup, fit._replace(explored=explored, rival=fit.leader.seen), draws
            )
            turn = jnp.where(rough | (fit.owed > _grace(setup)), FitTurn.OTHERS, ended.turn)
            # Only the others can finish on a grid, on a constraint or under noise.
            needed = setup.parts._replace(residuals=0) != Parts() or not setup.config.use_restarts
            grace = jnp.where(rough, jnp.inf if needed else _grace(setup), 0)
            return ended._replace(turn=turn, grace=grace.astype(fit.grace.dtype))

        asking = fit._replace(descent=going, asked=proposal, fresh=jnp.bool_(True))
        return flow.cond(over, end, lambda: asking), rough

    return flow.cond(fit.turn == FitTurn.DESCENT, go_on, lambda: (fit, jnp.bool_(False)))


def others_done(fit: FitState) -> Array:
    """Whether their run must wait, to go on when more is owed to it."""
    return (fit.turn == FitTurn.OTHERS) & (fit.owed <= 0) & (fit.grace <= 0)


def to_exploration(setup: PlusSetup, fit: FitState, draws: Array) -> FitState:
    """If the others have found a better point, that is where the next descent will start."""
    empty = archives.empty(fit.asked.origin, 1, setup.parts.constraints, setup.parts.residuals)
    explored = exploration.start(setup, empty, fit.explored.span, draws[0, 0])
    chosen = explored._replace(left=jnp.int32(1), pick=fit.leader, merit=-explored.merit)
    explored = optax.tree.where(
        fit.leader.seen.y[0] < fit.rival.y[0] * (1 - _NEWS), chosen, explored
    )
    return fit._replace(turn=jnp.int32(FitTurn.EXPLORATION), explored=explored)


def propose(setup: PlusSetup, fit: FitState, key: Array) -> tuple[FitState, Proposal]:
    """The batch of a descent or of exploration."""
    drawn = proposals.plain(
        setup.parts.grid.snap(exploration.propose(setup, fit.explored, fit.leader, key))
    )
    return fit._replace(fresh=jnp.bool_(False)), optax.tree.where(fit.fresh, fit.asked, drawn)


def learn(
    setup: PlusSetup,
    fit: FitState,
    proposal: Proposal,
    own: Array,
    news: Buffer,
    estimate: Array,
    params: PlusParams,
) -> FitState:
    """Take any `news`. If not this turn's `own`, only external and exploratory points count."""
    assert news.residuals is not None
    seen = news.told
    told = archives.of(news.told, news.residuals)
    batch = told.take(slice(setup.config.batch_size))
    leader = jax.tree.map(lambda *rows: jnp.concatenate(rows), fit.leader, told).best

    def into_descent() -> FitState:
        failed = seen.exact[0] & ~told.seen.exact[0]
        to_beat = _to_beat(setup, fit, estimate)
        going = descent.learn(
            setup, fit.descent, proposal, batch, news.filled, failed & own, to_beat
        )
        return fit._replace(descent=going)

    def into_exploration() -> FitState:
        explored = exploration.learn(fit.explored, fit.leader, batch, news.filled)

        def begin() -> FitState:
            archive = archives.around_best(explored.pick, setup.archive)
            first = ~fit.leader.has_best
            radius = jnp.where(first, params.first_radius, params.later_radius)
            begun = descent.start(setup, archive, radius)
            return fit._replace(turn=jnp.int32(FitTurn.DESCENT), descent=begun)

        done = (explored.left <= 0) & explored.pick.has_best
        return flow.cond(done, begin, lambda: fit._replace(explored=explored))

    count = jnp.sum(seen.exact, dtype=fit.owed.dtype)
    others = fit.turn == FitTurn.OTHERS
    share = jnp.where(others, jnp.where(fit.grace <= 0, -1.0, 0.0), _SHARE)
    owed = fit.owed + count * share.astype(count.dtype)
    gained = leader.seen.y[0] < fit.leader.seen.y[0] * (1 - _NEWS)
    grace = jnp.maximum(fit.grace - count, jnp.where(others & gained, _grace(setup), 0))
    # A descent that is behind must not be led back to the leader's basin.
    lowest = jnp.min(batch.seen.y)
    distracting = (fit.leader.seen.y[0] <= lowest) & (lowest < jnp.min(fit.descent.archive.seen.y))
    welcome = (
        (proposal.phase == Phase.EXTERNAL) | (proposal.phase == Phase.EXPLORATION)
    ) & ~distracting
    turn = jnp.where(own | welcome, fit.turn, FitTurn.OTHERS)
    learned = flow.switch(turn, [into_descent, into_exploration, lambda: fit])
    return learned._replace(leader=leader, owed=owed, grace=grace)


def _to_beat(setup: PlusSetup, fit: FitState, estimate: Array) -> Array:
    """Under noise the rival's value may be luck, so the `estimate` stands in for it."""
    return estimate if setup.parts.noisy else fit.rival.y[0]


def _grace(setup: PlusSetup) -> int:
    """How long the others may go on without a gain."""
    return max(12 + 4 * setup.dim, setup.opening + 4 * setup.generation)
