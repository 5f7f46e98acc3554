"""Which part proposes the next generation: a prior, a run, the lines, or a fit's descent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import (
    line_search,
    opening,
    prior_search,
    proposals,
    recommendation,
    runs,
    starts,
    stopping,
    sub_vectors,
    transitions,
    whole_vectors,
)
from cedagp_jax.algorithms.plus.buffer import Buffer
from cedagp_jax.algorithms.plus.fit import turns
from cedagp_jax.algorithms.plus.fit.frame import Warp
from cedagp_jax.algorithms.plus.observed import Observed, nothing_observed
from cedagp_jax.algorithms.plus.proposals import Pending, Phase, Proposal
from cedagp_jax.algorithms.plus.recommendation import Recommendation
from cedagp_jax.algorithms.plus.runs import RunState, Stage
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup
from cedagp_jax.algorithms.plus.transitions import Activity
from cedagp_jax.evolution.population import Population, newborn
from cedagp_jax.numerics import flow


class SearchState(NamedTuple):
    """`best` is the best feasible point of all runs.

    `interaction` is what the first opening measured, and `searched` the best value after the
    lines' last turn, which the current run may be `polishing`. `repairs` counts the GP fits that
    failed. Under noise, `incumbent` is what the runs that have ended recommend. With residuals,
    the run waits while it is the turn of the `fit`. Each run and each turn begins a new `epoch`.
    With a prior, `lead` is its part of the first run.
    """

    key: Array
    phase: Array
    epoch: Array
    run: RunState
    turn: line_search.LineSearch
    best: Population
    interaction: Array
    searched: Array
    polishing: Array
    tally: starts.RestartCounts
    repairs: Array
    incumbent: Recommendation | None
    fit: turns.FitState | None
    lead: prior_search.PriorSearch | None


def init(
    setup: PlusSetup,
    key: Array,
    params: PlusParams,
    known: Observed | None,
    residuals: Array | None,
    warp: Warp | None,
) -> SearchState:
    """`residuals` (n, m) are those of the `known` points."""
    dtype = jnp.result_type(params.alpha)
    key, draw = jax.random.split(key)
    draws = _draws(setup, draw, dtype)
    best = newborn(jnp.full((1, setup.dim), 0.5, dtype))
    run = runs.start_among(setup, known, draws[1:], params)
    fit = None
    if known is not None:
        best = known.population.best()._replace(x=run.whole.gaussian.mean[None])
    if setup.parts.residuals:
        pairs = None if known is None or residuals is None else (known, residuals)
        fit = turns.start(setup, best.x[0], pairs, warp, draws, params)
    lead = None
    if setup.config.prior is not None:
        lead = prior_search.start(setup, dtype)
        run = run._replace(stage=jnp.int32(Stage.PRIOR))
        fit = fit and fit._replace(turn=jnp.int32(turns.FitTurn.EXPLORATION))  # no descent yet
    return SearchState(
        key=key,
        phase=jnp.int32(Phase.OPENING),
        epoch=jnp.int32(0),
        run=run,
        turn=line_search.start(setup, best, draws[0]),
        best=best,
        interaction=jnp.asarray(jnp.inf, dtype),
        searched=jnp.asarray(jnp.inf, dtype),
        polishing=jnp.bool_(False),
        tally=starts.first_tally(),
        repairs=jnp.int32(0),
        incumbent=recommendation.no_recommendation(best.x[0]) if setup.parts.noisy else None,
        fit=fit,
        lead=lead,
    )


def propose(
    setup: PlusSetup, state: SearchState, pending: Pending | None, params: PlusParams
) -> tuple[SearchState, Proposal]:
    """The next generation, with points (g, d). Only the first `size` of them count."""
    unspent = state.key
    key, draw, other = jax.random.split(unspent, 3)
    draws = _draws(setup, draw, state.best.x.dtype)
    b = setup.config.batch_size
    choose = _next_phase if state.fit is None else _take_turns
    state = choose(setup, state._replace(key=key), draws, pending, params)
    run = state.run
    if state.lead is not None:
        # The key waits too, so that the run after a wrong prior is the one without any.
        phase = jnp.where(run.stage == Stage.PRIOR, Phase.PRIOR, state.phase)
        state = state._replace(phase=phase, key=flow.choose(phase == Phase.PRIOR, unspent, key))
    half = draws[: setup.candidates // 2]

    def padded(proposal: Proposal) -> Proposal:
        x = jnp.tile(proposal.x, (setup.generation // b, 1))
        return proposal._replace(x=x, failures=jnp.zeros_like(x[:, 0]))

    def from_design() -> tuple[SearchState, Proposal]:
        issued, proposal = runs.from_design(setup, run, half, pending)
        return state._replace(run=issued), padded(proposal)

    def from_whole_vectors() -> tuple[SearchState, Proposal]:
        whole, points, sound = whole_vectors.propose(setup, run.whole, half, pending, params)
        refitted = state._replace(
            run=run._replace(whole=whole), repairs=state.repairs + jnp.int32(~sound)
        )
        return refitted, proposals.plain(points, stride=whole.forecast.local)

    def from_lines() -> tuple[SearchState, Proposal]:
        turn, proposal = line_search.propose(state.turn, setup.parts.grid, draws[:b, 0], pending)
        return state._replace(turn=turn), padded(proposal)

    def from_sub_vectors() -> tuple[SearchState, Proposal]:
        sub, proposal = sub_vectors.propose(setup, run.sub, run.memory, other, pending, params)
        return state._replace(run=run._replace(sub=sub)), padded(proposal)

    def from_fit() -> tuple[SearchState, Proposal]:
        assert state.fit is not None
        fit, proposal = turns.propose(setup, state.fit, other)
        return state._replace(fit=fit), padded(proposal)

    def from_prior() -> tuple[SearchState, Proposal]:
        assert state.lead is not None
        lead, proposal = prior_search.propose(setup, state.lead, run.memory, other, pending, params)
        return state._replace(lead=lead), padded(proposal)

    phases = [from_design, from_whole_vectors, from_lines, from_sub_vectors]
    state, proposal = _switch(setup, state.phase, phases, from_fit, from_prior)
    return state, proposal._replace(phase=state.phase, epoch=state.epoch)


def size(setup: PlusSetup, state: SearchState) -> Array:
    """The points in the current generation. The others learn after every batch."""
    whole = state.phase == Phase.WHOLE_VECTORS
    return jnp.where(whole, setup.generation, setup.config.batch_size).astype(jnp.int32)


def learn(
    setup: PlusSetup,
    state: SearchState,
    proposal: Proposal,
    news: Buffer,
    in_order: bool,
    params: PlusParams,
) -> SearchState:
    """Take the `news` of a `proposal`. Unless values come `in_order`, it may be external, or late.

    A point of an earlier epoch would lead the search back to where it has been.
    """
    run = state.run
    told = news.told
    count = news.filled
    batch = told.take(slice(setup.config.batch_size))
    proposal = proposal._replace(stride=news.stride)
    phase = proposal.phase
    own = (proposal.phase >= Phase.OPENING) & (proposal.epoch == state.epoch)
    phases = [
        lambda: (runs.into_design(run, proposal, batch), state.turn),
        lambda: (runs.into_whole_vectors(setup, run, proposal, told, params), state.turn),
        lambda: (run, line_search.learn(setup, state.turn, proposal, batch.population, count)),
        lambda: (runs.into_sub_vectors(setup, run, proposal, batch, count), state.turn),
    ]
    run, turn = _switch(setup, phase, phases, *[lambda: (state.run, state.turn)] * 2)
    kept = own & (phase < Phase.DESCENT)
    if not in_order:
        best = state.best.y[0]
        lowest = jnp.min(batch.y)
        external = (phase == Phase.EXTERNAL) & ~((best <= lowest) & (lowest < state.run.best))
        outdone = external & (lowest < best)
        turn = optax.tree.where(own, turn, line_search.cut_short(state.turn, outdone))
        run = optax.tree.where(external, runs.adopt(setup, state.run, batch), run)
        kept = kept | external
    fine = (phase <= Phase.OPENING) | (phase == Phase.SUB_VECTORS)
    run = optax.tree.where(kept, runs.record(run, told, count, fine), state.run)
    if state.lead is not None:
        led = own & (phase == Phase.PRIOR)
        lead = prior_search.learn(state.lead, state.run.memory, batch, count)
        state = state._replace(lead=optax.tree.where(led, lead, state.lead))
        # The run grows no older, so that it can still open as it would without the prior.
        run = optax.tree.where(led, runs.record(run, told, 0 * count, led), run)
        own &= ~led
    if state.fit is not None:
        fit = turns.learn(setup, state.fit, proposal, own, news, _to_beat(state), params)
        state = state._replace(fit=fit, epoch=state.epoch + jnp.int32(fit.turn != state.fit.turn))
    return state._replace(run=run, turn=turn)


def recommend(setup: PlusSetup, state: SearchState, estimate: bool = True) -> Recommendation:
    """Under noise: the current run's recommendation, or an earlier run's if that is better.

    Without an `estimate`, the point is the same and its value may be rough.
    """
    assert state.incumbent is not None
    run = state.run
    if state.fit is not None:
        descent = run._replace(memory=run.memory.followed_by(state.fit.descent.archive.seen))
        fitting = (state.phase == Phase.DESCENT) | (state.phase == Phase.EXPLORATION)
        run = optax.tree.where(fitting, descent, run)
    whole = optax.tree.where(
        run.stage <= Stage.HEAD_START, runs.begin_whole_vectors(setup, run), run
    ).whole
    careful = estimate | jnp.isfinite(state.incumbent.value)
    current = recommendation.recommend(
        setup, whole.gaussian, whole.trained_on, whole.tuning, careful
    )
    averaged = run.progress.evaluations >= stopping.noisy_patience(setup)
    return recommendation.better(state.incumbent, current, averaged)


def _take_turns(
    setup: PlusSetup, state: SearchState, draws: Array, pending: Pending | None, params: PlusParams
) -> SearchState:
    """`_next_phase` in a fit. Exploration takes over whenever a run ends or must wait."""
    if state.lead is not None:
        state = _before_a_descent(setup, state, draws)
    assert state.fit is not None
    before = state.fit.turn
    fit, rough = turns.descend(setup, state.fit, _to_beat(state), draws, pending, params)
    paused = turns.others_done(fit) & (state.phase != Phase.LINES)

    def others() -> tuple[SearchState, Array]:
        def taken_over() -> RunState:
            return runs.start_among(setup, fit.descent.archive.seen, draws[1:], params)

        run = flow.cond(rough, taken_over, lambda: state.run)
        handed = _next_phase(setup, state._replace(run=run, fit=None), draws, pending, params)
        return handed, handed.tally.begun > state.tally.begun

    waiting = state._replace(fit=None), paused
    state, ended = flow.cond((fit.turn == turns.FitTurn.OTHERS) & ~paused, others, lambda: waiting)
    exploring = turns.to_exploration(setup, fit, draws)
    turn, explored = optax.tree.where(
        ended, (exploring.turn, exploring.explored), (fit.turn, fit.explored)
    )
    phase = jnp.where(turn == turns.FitTurn.OTHERS, state.phase, Phase.DESCENT + turn)
    epoch = state.epoch + jnp.int32(turn != before)
    return state._replace(phase=phase, epoch=epoch, fit=fit._replace(turn=turn, explored=explored))


def _before_a_descent(setup: PlusSetup, state: SearchState, draws: Array) -> SearchState:
    """In a fit a prior only chooses among its optima, since a descent is quicker from there."""
    assert state.fit is not None and state.lead is not None
    chosen = (state.run.stage == Stage.PRIOR) & (state.lead.moves >= prior_search.OPTIMA_FIRST)
    fit = turns.to_exploration(setup, state.fit, draws)._replace(fresh=jnp.bool_(False))
    return state._replace(
        run=state.run._replace(stage=jnp.where(chosen, Stage.HEAD_START, state.run.stage)),
        fit=optax.tree.where(chosen, fit, state.fit),
    )


def _to_beat(state: SearchState) -> Array:
    """Under noise, the best value may be luck."""
    return state.best.y[0] if state.incumbent is None else state.incumbent.value


def _next_phase(
    setup: PlusSetup, state: SearchState, draws: Array, pending: Pending | None, params: PlusParams
) -> SearchState:
    """Follow both tables of `transitions`, and choose the part that proposes next."""
    best = state.best.y[0]
    first = (state.tally.begun == 1) & jnp.isinf(state.searched)
    measured = opening.interaction(state.run.opened, setup.dim)
    state = state._replace(interaction=jnp.where(first, measured, state.interaction))
    facts = state.run, state.turn, state.interaction, state.searched, state.polishing
    now = transitions.Situation(setup, params, *facts, best, _to_beat(state), first, state.lead)

    stage = transitions.follow(transitions.OF_A_RUN, state.run.stage, now)
    run = state.run if state.lead is None else _after_the_prior(setup, state.run, state.lead, stage)
    run = runs.enter(setup, run, stage, now.to_beat)
    before = jnp.where(state.phase == Phase.LINES, jnp.int32(Activity.LINES), Activity.RUN)
    after = transitions.follow(transitions.OF_THE_SEARCH, before, now._replace(run=run))
    left_the_lines = (before == Activity.LINES) & (after != Activity.LINES)
    state = state._replace(run=run, searched=jnp.where(left_the_lines, best, state.searched))

    changes = [
        lambda: state,
        lambda: _start_run(setup, state, after == Activity.POLISHING_RUN, draws, params),
        lambda: state._replace(
            turn=line_search.start(setup, state.best, params.first_step * draws[0])
        ),
    ]
    to_lines = (before != Activity.LINES) & (after == Activity.LINES)
    change = jnp.where(to_lines, 2, jnp.where(after >= Activity.POLISHING_RUN, 1, 0))
    state = flow.switch(change, changes[: 2 + setup.config.use_subvectors])
    due = runs.sub_vectors_due(setup, state.run, proposals.count(pending, Phase.SUB_VECTORS))
    phase = jnp.where(due, Phase.SUB_VECTORS, Phase.WHOLE_VECTORS)
    phase = jnp.where(runs.is_opening(setup, state.run), Phase.OPENING, phase)
    phase = jnp.where(after == Activity.LINES, Phase.LINES, phase).astype(jnp.int32)
    return state._replace(phase=phase, epoch=state.epoch + jnp.int32(change > 0))


def _after_the_prior(
    setup: PlusSetup, run: RunState, lead: prior_search.PriorSearch, stage: Array
) -> RunState:
    """If the `run` leaves the prior for that `stage`, what it goes on with.

    A wrong prior's points would draw it astray, so they go, unless the user's are among them.
    """
    assert setup.config.prior is not None
    leaves = run.stage == Stage.PRIOR
    gaussian = prior_search.neighbourhood(setup.config.prior, run.memory)
    nothing = nothing_observed(run.whole.gaussian.mean, setup.memory, setup.parts.constraints)
    all_its_own = jnp.sum(run.memory.exact, dtype=jnp.int32) <= lead.told
    forgets = leaves & (stage == Stage.HEAD_START) & all_its_own
    run = run._replace(memory=optax.tree.where(forgets, nothing, run.memory))
    outgrown = leaves & (stage == Stage.COEVOLUTION)
    return optax.tree.where(outgrown, runs.without_an_opening(setup, run, gaussian), run)


def _start_run(
    setup: PlusSetup, state: SearchState, polish: Array, draws: Array, params: PlusParams
) -> SearchState:
    tally = starts.tallied(state.tally, state.run.whole.cooling, state.run.allocation.age)
    polishing = tally, starts.polishing(setup, state.best.x[0])
    tally, plan = optax.tree.where(polish, polishing, starts.restart(tally, draws[0], params))
    return state._replace(
        run=runs.start(setup, plan, draws[1:]),
        polishing=polish,
        tally=tally,
        incumbent=recommend(setup, state) if setup.parts.noisy else None,
    )


def _switch(
    setup: PlusSetup, phase: Array, phases: list[Callable], in_a_fit: Callable, led: Callable
) -> Any:
    """Call the branch of that `phase`. Those that cannot occur are not compiled."""
    branches = phases[: 2 + setup.config.use_subvectors * (1 + setup.config.use_gp)]
    branches += [in_a_fit] * bool(setup.parts.residuals)
    if setup.config.prior is not None:
        last = len(branches) - 1
        phase = jnp.where(phase == Phase.PRIOR, last + 1, jnp.minimum(phase, last))
        branches.append(led)
    return flow.switch(phase, branches)


def _draws(setup: PlusSetup, key: Array, dtype: jnp.dtype) -> Array:
    """The normal draws of one generation, all at once, which keeps compile time down."""
    rows = max(setup.candidates // 2, setup.opening + 2)
    return jax.random.normal(key, (rows, setup.dim), dtype)
