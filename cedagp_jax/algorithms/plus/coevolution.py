"""Who gets the next generation: an opening, the whole vectors or the sub-vectors."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import model, noise, opening, runs, sub_vectors, whole_vectors
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import Params, Setup
from cedagp_jax.algorithms.plus.whole_vectors import Search
from cedagp_jax.distributions import adaptive
from cedagp_jax.evolution.population import Population, join, newborn
from cedagp_jax.numerics import flow

_LEAST_PATIENCE = 3  # laps over the variables


class Phase(enum.IntEnum):
    OPENING = 0
    WHOLE_VECTORS = 1
    SUB_VECTORS = 2


class State(NamedTuple):
    """`design` holds the current run's opening points. `best` is the best feasible point.

    `interaction` is what the first opening measured, and `searched` the best value after the
    sub-vectors' last turn. `begun` counts the runs, and `repairs` the GP fits that failed. Under
    noise, `champion` is what the runs that have ended recommend.
    """

    key: Array
    phase: Array
    search: Search
    progress: runs.Progress
    design: Array
    turn: sub_vectors.Turn
    best: Population
    interaction: Array
    searched: Array
    begun: Array
    repairs: Array
    champion: noise.Recommendation | None


def init(setup: Setup, key: Array, params: Params, known: Observed | None) -> State:
    dtype = jnp.result_type(params.alpha)
    key, draws = _draw(setup, key, dtype)
    best = newborn(jnp.full((1, setup.dim), 0.5, dtype))
    seen = None if known is None else known.take(known.best_first()[: setup.training])
    search, progress, design = _open(setup, runs.first_start(draws[0], params, seen), draws)
    if seen is not None:
        best = seen.population.best()
        best = best._replace(x=jnp.clip(best.x, 0, 1))
        search = whole_vectors.record(search, seen.take(slice(None, None, -1)))
    return State(
        key=key,
        phase=jnp.int32(Phase.OPENING),
        search=search,
        progress=progress._replace(best=best.y[0]),
        design=design,
        turn=sub_vectors.start(setup, best, search.gaussian.deviations, lambda x: x[:, 0]),
        best=best,
        interaction=jnp.asarray(jnp.inf, dtype),
        searched=jnp.asarray(jnp.inf, dtype),
        begun=jnp.int32(1),
        repairs=jnp.int32(0),
        champion=noise.no_recommendation(best.x[0]) if setup.parts.noisy else None,
    )


def propose(setup: Setup, state: State, params: Params) -> tuple[State, Array]:
    """The next generation: (g, d)."""
    key, draws = _draw(setup, state.key, state.design.dtype)
    state = _hand_over(setup, state._replace(key=key), draws, params)

    def from_design() -> tuple[State, Array]:
        used = state.progress.evaluations
        return state, jax.lax.dynamic_slice_in_dim(state.design, used, setup.generation)

    def from_whole_vectors() -> tuple[State, Array]:
        half = draws[: setup.candidates // 2]
        search, points, sound = whole_vectors.propose(setup, state.search, half, params)
        return state._replace(search=search, repairs=state.repairs + ~sound), points

    def from_sub_vectors() -> tuple[State, Array]:
        turn = sub_vectors.propose(state.turn, setup.parts.grid, draws[: setup.generation, 0])
        return state._replace(turn=turn), turn.asked

    phases = [from_design, from_whole_vectors, from_sub_vectors]
    return flow.switch(state.phase, phases[: 2 + setup.config.use_subvectors])


def learn(setup: Setup, state: State, told: Observed, params: Params) -> State:
    """Take a generation's exact values."""
    state = state._replace(best=join(state.best, told.population).best())
    progress = runs.progressed(setup, state.progress, state.search, told)

    def into_design() -> State:
        return state._replace(search=whole_vectors.record(state.search, told), progress=progress)

    def into_whole_vectors() -> State:
        search = whole_vectors.learn(setup, state.search, told, params)
        return state._replace(search=search, progress=progress)

    def into_sub_vectors() -> State:
        return state._replace(turn=sub_vectors.learn(state.turn, told.population))

    phases = [into_design, into_whole_vectors, into_sub_vectors]
    return flow.switch(state.phase, phases[: 2 + setup.config.use_subvectors])


def recommend(setup: Setup, state: State) -> noise.Recommendation:
    """Under noise: the current run's recommendation, or an earlier run's if that is better."""
    assert state.champion is not None
    search, kernel = state.search, setup.config.kernel
    current = noise.recommend(search.gaussian, search.training, search.model.tuning, kernel)
    averaged = state.progress.evaluations >= runs.noisy_patience(setup)
    return noise.better(state.champion, current, averaged)


def _hand_over(setup: Setup, state: State, draws: Array, params: Params) -> State:
    """Start the next phase if the current one is over."""
    search, progress, best, config = state.search, state.progress, state.best.y[0], setup.config
    opened = (state.phase == Phase.OPENING) & (progress.evaluations >= setup.opening)
    measured = opening.interaction(search.training.outputs[-setup.opening :, 0], setup.dim)
    interaction = jnp.where(opened & (state.begun == 1), measured, state.interaction)
    to_beat = best if state.champion is None else state.champion.value  # the best may be luck
    whole = state.phase == Phase.WHOLE_VECTORS
    spent = runs.spent(setup, search, progress, to_beat, params)

    # The sub-vectors get an early turn if the variables barely interact, and one after a run.
    # A constraint that binds ties the variables together, and noise hides whether they are tied.
    ties = jnp.where(search.forecast.binding, jnp.inf, interaction)
    early = (ties < params.weak_interaction) & jnp.isinf(state.searched) & (not setup.parts.noisy)
    early &= progress.evaluations >= params.head_start * setup.dim
    to_sub = whole & (early | spent) & (best < state.searched) & config.use_subvectors
    patience = jnp.clip(4 / ties, _LEAST_PATIENCE, params.patience)
    back = (state.phase == Phase.SUB_VECTORS) & sub_vectors.finished(state.turn, patience)

    # The exchange: a better context is the whole vectors' to polish, unless they just did.
    negligible = spent & (state.turn.opened_with - best <= search.spread)
    polish = back & (best < state.turn.opened_with) & ~negligible
    restart = ((whole & ~to_sub) | back) & spent & config.use_restarts

    phase = jnp.where(opened | back, Phase.WHOLE_VECTORS, state.phase)
    state = state._replace(
        phase=jnp.where(to_sub, Phase.SUB_VECTORS, phase).astype(jnp.int32),
        interaction=interaction,
        searched=jnp.where(back, best, state.searched),
    )
    changes = [
        lambda: state,
        lambda: _start_run(setup, state, polish, draws, params),
        lambda: _start_turn(setup, state, spent, params),
    ]
    change = jnp.where(to_sub, 2, jnp.where(polish | restart, 1, 0))
    return flow.switch(change, changes[: 2 + config.use_subvectors])


def _start_turn(setup: Setup, state: State, spent: Array, params: Params) -> State:
    def score(x: Array) -> Array:
        means, stds = model.predict(setup, state.search.model, x)
        return whole_vectors.scores(setup, means[0], stds[0], params)

    deviations = jnp.where(spent, params.first_step, state.search.gaussian.deviations)
    return state._replace(turn=sub_vectors.start(setup, state.best, deviations, score))


def _start_run(setup: Setup, state: State, polish: Array, draws: Array, params: Params) -> State:
    afresh = runs.restart(draws[0], params, state.begun)
    start = optax.tree.where(polish, runs.polishing(setup, state.best.x[0]), afresh)
    search, progress, design = _open(setup, start, draws)
    return state._replace(
        phase=jnp.int32(Phase.OPENING),
        search=search,
        progress=progress,
        design=design,
        begun=state.begun + ~polish,
        champion=recommend(setup, state) if setup.parts.noisy else None,
    )


def _open(setup: Setup, start: runs.Start, draws: Array) -> tuple[Search, runs.Progress, Array]:
    gaussian = adaptive.round_gaussian(start.mean, jnp.asarray(start.step))
    # Near the mean rather than on it, since the mean may be a known point.
    centre = adaptive.sample(gaussian, draws[1:2] / 10)[0]
    design = setup.parts.grid.snap(opening.design(gaussian, draws[2 : 2 + setup.opening], centre))
    search = whole_vectors.start(setup, gaussian, start.cooling)
    return search, runs.no_progress(draws.dtype), design


def _draw(setup: Setup, key: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """All the randomness of one generation, in one draw, which keeps compile time down."""
    key, draw = jax.random.split(key)
    rows = max(setup.candidates // 2, setup.opening + 2)
    return key, jax.random.normal(draw, (rows, setup.dim), dtype)
