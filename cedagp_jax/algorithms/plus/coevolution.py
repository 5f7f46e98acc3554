"""Who gets the next generation: an opening, the whole vectors or the sub-vectors."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.contract import Evaluations
from cedagp_jax.algorithms.plus import opening, runs, sub_vectors
from cedagp_jax.algorithms.plus.settings import Config, Params, Sizes
from cedagp_jax.algorithms.plus.whole_vectors import Search, WholeVectors
from cedagp_jax.algorithms.start import best_known
from cedagp_jax.distributions import adaptive
from cedagp_jax.evolution.population import Population, join, newborn
from cedagp_jax.numerics import flow

_WEAK_INTERACTION = 0.05
_LEAST_PATIENCE, _MOST_PATIENCE = 3, 30  # laps over the variables
_HEAD_START = 4  # evaluations per variable, before the sub-vectors' first turn


class Phase(enum.IntEnum):
    OPENING = 0
    WHOLE_VECTORS = 1
    SUB_VECTORS = 2


class State(NamedTuple):
    """`design` holds the current run's opening points. `best` is a population of one.

    `interaction` is what the first opening measured, and `searched` the best value after the
    sub-vectors' last turn. `begun` counts the runs, and `repairs` the GP fits that failed.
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


@dataclasses.dataclass(frozen=True)
class Coevolution:
    """`ceda-gp-plus`, a whole generation at a time."""

    dim: int
    config: Config
    sizes: Sizes

    def init(self, key: Array, params: Params, known: Evaluations | None) -> State:
        dtype = jnp.result_type(params.alpha)
        key, noise = self._draw(key, dtype)
        best, seen = newborn(jnp.full((1, self.dim), 0.5, dtype)), None
        if known is not None and len(known.y):
            seen = best_known(known, self.sizes.training, self.dim, dtype)
        search, progress, design = self._open(runs.first_start(noise[0], params, seen), noise)
        if seen is not None:
            best, search = seen.best(), self._whole.record(search, seen.take(slice(None, None, -1)))
        return State(
            key=key,
            phase=jnp.int32(Phase.OPENING),
            search=search,
            progress=progress._replace(best=best.y[0]),
            design=design,
            turn=sub_vectors.start(best, search.gaussian.deviations, lambda x: x[:, 0]),
            best=best,
            interaction=jnp.asarray(jnp.inf, dtype),
            searched=jnp.asarray(jnp.inf, dtype),
            begun=jnp.int32(1),
            repairs=jnp.int32(0),
        )

    def propose(self, state: State, params: Params) -> tuple[State, Array]:
        """The next generation: (g, d)."""
        key, noise = self._draw(state.key, state.design.dtype)
        state = self._hand_over(state._replace(key=key), noise, params)
        count, used = self.sizes.generation, state.progress.evaluations

        def from_design() -> tuple[State, Array]:
            return state, jax.lax.dynamic_slice_in_dim(state.design, used, count)

        def from_whole_vectors() -> tuple[State, Array]:
            draws = noise[: self.sizes.candidates // 2]
            search, points, sound = self._whole.propose(state.search, draws, params)
            return state._replace(search=search, repairs=state.repairs + ~sound), points

        def from_sub_vectors() -> tuple[State, Array]:
            return state, sub_vectors.propose(state.turn, noise[:count, 0])

        phases = [from_design, from_whole_vectors, from_sub_vectors]
        return flow.switch(state.phase, phases[: 2 + self.config.use_subvectors])

    def learn(self, state: State, told: Population, params: Params) -> State:
        """Take a generation's exact values."""
        state = state._replace(best=join(state.best, told).best())

        def into_design() -> State:
            search = self._whole.record(state.search, told)
            return state._replace(search=search, progress=state.progress.after(told))

        def into_whole_vectors() -> State:
            search = self._whole.learn(state.search, told, params)
            return state._replace(search=search, progress=state.progress.after(told))

        def into_sub_vectors() -> State:
            return state._replace(turn=sub_vectors.learn(state.turn, told))

        phases = [into_design, into_whole_vectors, into_sub_vectors]
        return flow.switch(state.phase, phases[: 2 + self.config.use_subvectors])

    def _hand_over(self, state: State, noise: Array, params: Params) -> State:
        """Start the next phase if the current one is over."""
        search, progress, best = state.search, state.progress, state.best.y[0]
        opened = (state.phase == Phase.OPENING) & (progress.evaluations >= self.sizes.opening)
        measured = opening.interaction(search.training.y[-self.sizes.opening :], self.dim)
        interaction = jnp.where(opened & (state.begun == 1), measured, state.interaction)
        whole, spent = state.phase == Phase.WHOLE_VECTORS, self._spent(state)

        # The sub-vectors get an early turn if the variables barely interact, and one after a run.
        early = (interaction < _WEAK_INTERACTION) & jnp.isinf(state.searched)
        early &= progress.evaluations >= _HEAD_START * self.dim
        to_sub = whole & (early | spent) & (best < state.searched) & self.config.use_subvectors
        patience = jnp.clip(4 / interaction, _LEAST_PATIENCE, _MOST_PATIENCE)
        back = state.phase == Phase.SUB_VECTORS
        back &= sub_vectors.finished(state.turn, patience, self.sizes.generation)

        # The exchange: a better context is the whole vectors' to polish, unless they just did.
        negligible = spent & (state.turn.opened_with - best <= search.spread)
        polish = back & (best < state.turn.opened_with) & ~negligible
        restart = ((whole & ~to_sub) | back) & spent & self.config.use_restarts

        phase = jnp.where(opened | back, Phase.WHOLE_VECTORS, state.phase)
        state = state._replace(
            phase=jnp.where(to_sub, Phase.SUB_VECTORS, phase).astype(jnp.int32),
            interaction=interaction,
            searched=jnp.where(back, best, state.searched),
        )
        return flow.switch(
            jnp.where(to_sub, 1, jnp.where(polish | restart, 2, 0)),
            [
                lambda: state,
                lambda: self._start_turn(state, spent, params),
                lambda: self._start_run(state, polish, noise, params),
            ],
        )

    def _spent(self, state: State) -> Array:
        return runs.spent(state.search, state.progress, state.best.y[0])

    def _start_turn(self, state: State, spent: Array, params: Params) -> State:
        if not self.config.use_subvectors:
            return state

        def score(x: Array) -> Array:
            return self._whole.scores(state.search.model, x, params)[0]

        deviations = jnp.where(spent, params.first_step, state.search.gaussian.deviations)
        return state._replace(turn=sub_vectors.start(state.best, deviations, score))

    def _start_run(self, state: State, polish: Array, noise: Array, params: Params) -> State:
        afresh = runs.restart(noise[0], params, state.begun)
        start = optax.tree.where(polish, runs.polishing(state.best.x[0]), afresh)
        search, progress, design = self._open(start, noise)
        return state._replace(
            phase=jnp.int32(Phase.OPENING),
            search=search,
            progress=progress,
            design=design,
            begun=state.begun + ~polish,
        )

    def _open(self, start: runs.Start, noise: Array) -> tuple[Search, runs.Progress, Array]:
        gaussian = adaptive.round_gaussian(start.mean, jnp.asarray(start.step))
        # Near the mean rather than on it, since the mean may be a known point.
        centre = adaptive.sample(gaussian, noise[1:2] / 10)[0]
        design = opening.design(gaussian, noise[2 : 2 + self.sizes.opening], centre)
        search = self._whole.start(gaussian, jnp.asarray(start.cooling))
        return search, runs.no_progress(noise.dtype), design

    def _draw(self, key: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
        """All the randomness of one generation, in one draw, which keeps compile time down."""
        key, draw = jax.random.split(key)
        rows = max(self.sizes.candidates // 2, self.sizes.opening + 2)
        return key, jax.random.normal(draw, (rows, self.dim), dtype)

    @property
    def _whole(self) -> WholeVectors:
        return WholeVectors(self.dim, self.config, self.sizes)
