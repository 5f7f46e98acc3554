"""Whose turn it is in a fit: a descent's, the scouts', or that of the search on the sum alone.

That search finishes what a descent finds too rough, and has a share of a long budget, since its
wide runs see through ripples.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import tickets
from cedagp_jax.algorithms.plus.fit import archive as archives
from cedagp_jax.algorithms.plus.fit import descent, scouts
from cedagp_jax.algorithms.plus.fit.archive import Archive
from cedagp_jax.algorithms.plus.fit.descent import Verdict
from cedagp_jax.algorithms.plus.fit.frame import Warp
from cedagp_jax.algorithms.plus.inbox import Inbox
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import Params, Parts, Setup
from cedagp_jax.algorithms.plus.tickets import Pending, Phase, Ticket
from cedagp_jax.distributions.adaptive import reflect
from cedagp_jax.numerics import flow

_LEAD, _SHARE = 30, 0.5  # evaluations per variable, and those granted for each of the fit's own
_SAME_BASIN = 0.02  # in box widths
_NEWS = 1e-3  # of the best value


class Turn(enum.IntEnum):
    DESCENT = 0
    SCOUTS = 1
    OTHERS = 2


class Fit(NamedTuple):
    """`leader` is the best point with residuals, and `rival` the best when a descent last ended.

    `asked` is the next batch; unless it is `fresh`, that is yet to be chosen.
    `owed` counts the evaluations that are due to the others, and `grace` those that they get free.
    """

    turn: Array
    descent: descent.Descent
    party: scouts.Party
    leader: Archive
    rival: Observed
    asked: Ticket
    fresh: Array
    owed: Array
    grace: Array
    warp: Warp | None


def start(
    setup: Setup,
    best: Array,
    known: tuple[Observed, Array] | None,
    warp: Warp | None,
    draws: Array,
    params: Params,
) -> Fit:
    """A descent from the `best` (d,) of the `known` points and residuals, or from near the middle.

    If that point has no residuals yet, one scout goes first.
    """
    (constraints, grid, _, m), b = setup.parts, setup.config.batch_size
    archive, nobody = (archives.empty(best, rows, constraints, m) for rows in (setup.archive, 1))
    ready, spread = jnp.bool_(False), params.first_step / 2
    if known is not None:
        seen, usable = known[0], archives.of(*known)
        first = seen.best_first()[0]
        ready = usable.seen.exact[first] & seen.inside[first]
        archive = optax.tree.where(ready, archives.around_best(usable, setup.archive), archive)
        again = jnp.isfinite(seen.outputs[first, 0]) & (jnp.arange(b)[:, None] == 0)
        spread = jnp.where(again, jnp.finfo(best.dtype).eps ** 0.5, spread)
    party = scouts.start(setup, nobody, jnp.zeros((m, setup.dim), best.dtype), draws[0, 0])
    return Fit(
        turn=jnp.where(ready, Turn.DESCENT, Turn.SCOUTS).astype(jnp.int32),
        descent=descent.start(setup, archive, params.first_radius),
        party=party._replace(left=jnp.int32(1)),
        leader=archive.best,
        rival=nobody.seen,
        asked=tickets.plain(grid.snap(reflect(best[None] + spread * draws[:b]))),
        fresh=~ready,
        owed=jnp.asarray(-_LEAD * setup.dim, best.dtype),
        grace=jnp.zeros((), best.dtype),
        warp=warp,
    )


def descend(
    setup: Setup, fit: Fit, estimate: Array, draws: Array, pending: Pending | None, params: Params
) -> tuple[Fit, Array]:
    """Let a descent ask, or end it. Also says whether the others should go on from its points.

    Under noise, `estimate` is what the best of earlier runs is really worth.
    """

    def go_on() -> tuple[Fit, Array]:
        to_beat = _to_beat(setup, fit, estimate)
        going, ticket, slopes = descent.propose(
            setup, fit.descent, fit.warp, to_beat, draws, pending, params
        )
        best = going.archive.best.seen
        news = (best.y[0] < to_beat * (1 - _NEWS)) | jnp.isinf(to_beat)
        again = jnp.max(jnp.abs(best.x - fit.rival.x)) < _SAME_BASIN
        again &= jnp.isfinite(to_beat) & (best.y[0] >= to_beat)
        over = (going.verdict != Verdict.GOING) | again
        rough = over & ((news & (going.verdict == Verdict.ROUGH)) | (not setup.config.use_restarts))

        def end() -> Fit:
            span = jnp.where(news, scouts.span_of(slopes @ going.archive.residuals), fit.party.span)
            party = fit.party._replace(span=span)
            ended = to_scouts(setup, fit._replace(party=party, rival=fit.leader.seen), draws)
            turn = jnp.where(rough | (fit.owed > _grace(setup)), Turn.OTHERS, ended.turn)
            # Only the others can finish on a grid, on a constraint or under noise.
            needed = setup.parts._replace(residuals=0) != Parts() or not setup.config.use_restarts
            grace = jnp.where(rough, jnp.inf if needed else _grace(setup), 0)
            return ended._replace(turn=turn, grace=grace.astype(fit.grace.dtype))

        asking = fit._replace(descent=going, asked=ticket, fresh=jnp.bool_(True))
        return flow.cond(over, end, lambda: asking), rough

    return flow.cond(fit.turn == Turn.DESCENT, go_on, lambda: (fit, jnp.bool_(False)))


def others_done(fit: Fit) -> Array:
    """Whether their run must wait, to go on when more is owed to it."""
    return (fit.turn == Turn.OTHERS) & (fit.owed <= 0) & (fit.grace <= 0)


def to_scouts(setup: Setup, fit: Fit, draws: Array) -> Fit:
    """If the others have found a better point, that is where the next descent will start."""
    nobody = archives.empty(fit.asked.origin, 1, setup.parts.constraints, setup.parts.residuals)
    party = scouts.start(setup, nobody, fit.party.span, draws[0, 0])
    chosen = party._replace(left=jnp.int32(1), pick=fit.leader, merit=-party.merit)
    party = optax.tree.where(fit.leader.seen.y[0] < fit.rival.y[0] * (1 - _NEWS), chosen, party)
    return fit._replace(turn=jnp.int32(Turn.SCOUTS), party=party)


def propose(setup: Setup, fit: Fit, key: Array) -> tuple[Fit, Ticket]:
    """The batch of a descent or of the scouts."""
    drawn = tickets.plain(setup.parts.grid.snap(scouts.propose(setup, fit.party, fit.leader, key)))
    return fit._replace(fresh=jnp.bool_(False)), optax.tree.where(fit.fresh, fit.asked, drawn)


def learn(
    setup: Setup, fit: Fit, ticket: Ticket, own: Array, news: Inbox, estimate: Array, params: Params
) -> Fit:
    """Take any `news`. If they are not this turn's `own`, only guests and scouts are of use."""
    assert news.residuals is not None
    seen, told = news.told, archives.of(news.told, news.residuals)
    batch = told.take(slice(setup.config.batch_size))
    leader = jax.tree.map(lambda *rows: jnp.concatenate(rows), fit.leader, told).best

    def into_descent() -> Fit:
        failed, to_beat = seen.exact[0] & ~told.seen.exact[0], _to_beat(setup, fit, estimate)
        going = descent.learn(setup, fit.descent, ticket, batch, news.filled, failed & own, to_beat)
        return fit._replace(descent=going)

    def into_party() -> Fit:
        party = scouts.learn(fit.party, fit.leader, batch, news.filled)

        def begin() -> Fit:
            archive = archives.around_best(party.pick, setup.archive)
            first = ~fit.leader.has_best
            radius = jnp.where(first, params.first_radius, params.later_radius)
            begun = descent.start(setup, archive, radius)
            return fit._replace(turn=jnp.int32(Turn.DESCENT), descent=begun)

        done = (party.left <= 0) & party.pick.has_best
        return flow.cond(done, begin, lambda: fit._replace(party=party))

    count = jnp.sum(seen.exact, dtype=fit.owed.dtype)
    others = fit.turn == Turn.OTHERS
    owed = fit.owed + count * jnp.where(others, -1.0 * (fit.grace <= 0), _SHARE).astype(count.dtype)
    gained = leader.seen.y[0] < fit.leader.seen.y[0] * (1 - _NEWS)
    grace = jnp.maximum(fit.grace - count, jnp.where(others & gained, _grace(setup), 0))
    # A descent that is behind must not be led back to the leader's basin.
    lowest = jnp.min(batch.seen.y)
    luring = (fit.leader.seen.y[0] <= lowest) & (lowest < jnp.min(fit.descent.archive.seen.y))
    welcome = ((ticket.phase == Phase.GUEST) | (ticket.phase == Phase.SCOUTS)) & ~luring
    turn = jnp.where(own | welcome, fit.turn, Turn.OTHERS)
    learned = flow.switch(turn, [into_descent, into_party, lambda: fit])
    return learned._replace(leader=leader, owed=owed, grace=grace)


def _to_beat(setup: Setup, fit: Fit, estimate: Array) -> Array:
    """Under noise the rival's value may be luck, so the `estimate` stands in for it."""
    return estimate if setup.parts.noisy else fit.rival.y[0]


def _grace(setup: Setup) -> int:
    """How long the others may go on without a gain."""
    return max(12 + 4 * setup.dim, setup.opening + 4 * setup.generation)
