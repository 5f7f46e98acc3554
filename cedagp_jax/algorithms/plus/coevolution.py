"""Who gets the next generation: an opening, the whole vectors or the sub-vectors; and restarts."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.contract import Evaluations
from cedagp_jax.algorithms.plus import opening, sub_vectors
from cedagp_jax.algorithms.plus.settings import Config, Params, Sizes
from cedagp_jax.algorithms.plus.whole_vectors import Search, WholeVectors
from cedagp_jax.algorithms.start import best_known
from cedagp_jax.distributions import adaptive
from cedagp_jax.evolution.population import Population, join, newborn

_WEAK_INTERACTION = 0.05
_LEAST_PATIENCE, _MOST_PATIENCE = 3, 30  # laps over the variables
_HEAD_START = 4  # evaluations per variable, before the sub-vectors' first turn
_POLISH_STEP = 1e-3
_HOPELESS = 30  # a run this many spreads above the best value will not catch up


class Phase(enum.IntEnum):
    OPENING = 0
    WHOLE_VECTORS = 1
    SUB_VECTORS = 2


class Progress(NamedTuple):
    """The whole vectors' `evaluations` and `best` value in the current run."""

    evaluations: Array
    best: Array

    def after(self, told: Population) -> "Progress":
        return Progress(self.evaluations + len(told.y), jnp.minimum(self.best, jnp.min(told.y)))


class State(NamedTuple):
    """`design` holds the current run's opening points. `best` is a population of one.

    `interaction` is what the first opening measured.
    `searched` is the best value after the sub-vectors' last turn, `runs` counts the runs begun
    and `repairs` the GP fits that failed.
    """

    key: Array
    phase: Array
    search: Search
    progress: Progress
    design: Array
    turn: sub_vectors.Turn
    best: Population
    interaction: Array
    searched: Array
    runs: Array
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
        best = newborn(jnp.full((1, self.dim), 0.5, dtype))
        mean, step = _somewhere(noise[0], 0.4), jnp.asarray(params.first_step)
        seen = (
            None
            if known is None or not len(known.y)
            else best_known(known, self.sizes.training, dtype)
        )
        if seen is not None:
            best = seen.best()
            near = best.x[0], _step_among(seen, step / 2)
            mean, step = optax.tree.where(jnp.isfinite(best.y[0]), near, (mean, step))
        gaussian = adaptive.round_gaussian(mean, step)
        search, progress, design = self._open(gaussian, jnp.ones((), dtype), noise)
        if seen is not None:
            search = self._whole.record(search, seen.take(slice(None, None, -1)))
            progress = progress._replace(best=best.y[0])
        turn = sub_vectors.start(best, gaussian.deviations, lambda x: x[:, 0])
        unknown, one = jnp.asarray(jnp.inf, dtype), jnp.int32(1)
        phase = jnp.int32(Phase.OPENING)
        return State(
            key, phase, search, progress, design, turn, best, unknown, unknown, one, 0 * one
        )

    def propose(self, state: State, params: Params) -> tuple[State, Array]:
        """The next generation: (g, d)."""
        key, noise = self._draw(state.key, state.design.dtype)
        state, count = (
            self._hand_over(state._replace(key=key), noise, params),
            self.sizes.generation,
        )

        def from_design() -> tuple[State, Array]:
            return state, jax.lax.dynamic_slice_in_dim(
                state.design, state.progress.evaluations, count
            )

        def from_whole_vectors() -> tuple[State, Array]:
            draws = noise[: self.sizes.candidates // 2]
            search, points, sound = self._whole.propose(state.search, draws, params)
            return state._replace(search=search, repairs=state.repairs + ~sound), points

        def from_sub_vectors() -> tuple[State, Array]:
            return state, sub_vectors.propose(state.turn, noise[:count, 0])

        phases = [from_design, from_whole_vectors, from_sub_vectors]
        return jax.lax.switch(state.phase, phases[: 2 + self.config.use_subvectors])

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
        return jax.lax.switch(state.phase, phases[: 2 + self.config.use_subvectors])

    def _hand_over(self, state: State, noise: Array, params: Params) -> State:
        """Start the next phase if the current one is over."""
        search, progress, best = state.search, state.progress, state.best.y[0]
        opened = (state.phase == Phase.OPENING) & (progress.evaluations >= self.sizes.opening)
        measured = opening.interaction(search.training.y[-self.sizes.opening :], self.dim)
        interaction = jnp.where(opened & (state.runs == 1), measured, state.interaction)
        weak = interaction < _WEAK_INTERACTION
        patience = jnp.clip(4 / interaction, _LEAST_PATIENCE, _MOST_PATIENCE)

        whole = state.phase == Phase.WHOLE_VECTORS
        spent = self._spent(state)
        first_chance = (
            weak & jnp.isinf(state.searched) & (progress.evaluations >= _HEAD_START * self.dim)
        )
        to_sub = (
            whole & (best < state.searched) & (first_chance | spent) & self.config.use_subvectors
        )
        back = state.phase == Phase.SUB_VECTORS
        back &= sub_vectors.finished(state.turn, patience, self.sizes.generation)
        # The exchange: a better context is the whole vectors' to polish, unless they just did.
        negligible = spent & (state.turn.opened_with - best <= search.spread)
        polish = back & (best < state.turn.opened_with) & ~negligible
        restart = ((whole & ~to_sub) | back) & spent & self.config.use_restarts

        phase = jnp.where(
            to_sub, Phase.SUB_VECTORS, jnp.where(opened | back, Phase.WHOLE_VECTORS, state.phase)
        )
        state = state._replace(
            phase=phase.astype(jnp.int32),
            interaction=interaction,
            searched=jnp.where(back, best, state.searched),
        )
        return jax.lax.switch(
            jnp.where(to_sub, 1, jnp.where(polish | restart, 2, 0)),
            [
                lambda: state,
                lambda: self._start_turn(state, spent, params),
                lambda: self._start_run(state, polish, noise, params),
            ],
        )

    def _spent(self, state: State) -> Array:
        """Whether the run has converged, or can no longer catch up with an earlier one."""
        spread, reached = state.search.spread, state.progress.best
        flat = spread <= 50 * jnp.finfo(spread.dtype).eps * jnp.abs(reached)
        hopeless = reached - state.best.y[0] > _HOPELESS * spread
        return (jnp.isfinite(spread) & flat) | hopeless | adaptive.degenerate(state.search.gaussian)

    def _start_turn(self, state: State, spent: Array, params: Params) -> State:
        if not self.config.use_subvectors:
            return state

        def score(x: Array) -> Array:
            return self._whole.scores(state.search.model, x, params)[0]

        deviations = jnp.where(spent, params.first_step, state.search.gaussian.deviations)
        return state._replace(turn=sub_vectors.start(state.best, deviations, score))

    def _start_run(self, state: State, polish: Array, noise: Array, params: Params) -> State:
        """Restarts alternate: quick and local from anywhere, then wide and ever slower."""
        quick = state.runs % 2 == 0
        slow = 0.5 ** jnp.minimum((state.runs + 1) // 2, 4)
        mean, step, cooling = optax.tree.where(
            quick,
            (_somewhere(noise[0], 0.8), params.first_step / 2, 1.5),
            (_somewhere(noise[0], 0.4), params.first_step, slow),
        )
        mean, step, cooling = optax.tree.where(
            polish, (state.best.x[0], _POLISH_STEP, 1.0), (mean, step, cooling)
        )
        search, progress, design = self._open(adaptive.round_gaussian(mean, step), cooling, noise)
        return state._replace(
            phase=jnp.int32(Phase.OPENING),
            search=search,
            progress=progress,
            design=design,
            runs=state.runs + ~polish,
        )

    def _open(
        self, gaussian: adaptive.Gaussian, cooling: Array, noise: Array
    ) -> tuple[Search, Progress, Array]:
        # Near the mean rather than on it, since the mean may be a known point.
        centre = adaptive.sample(gaussian, noise[1:2] / 10)[0]
        design = opening.design(gaussian, noise[2 : 2 + self.sizes.opening], centre)
        progress = Progress(jnp.int32(0), jnp.asarray(jnp.inf, noise.dtype))
        return self._whole.start(gaussian, cooling), progress, design

    def _draw(self, key: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
        """All the randomness of one generation, in one draw, which keeps compile time down."""
        key, draw = jax.random.split(key)
        rows = max(self.sizes.candidates // 2, self.sizes.opening + 2)
        return key, jax.random.normal(draw, (rows, self.dim), dtype)

    @property
    def _whole(self) -> WholeVectors:
        return WholeVectors(self.dim, self.config, self.sizes)


def _step_among(seen: Population, widest: Array) -> Array:
    """The step that an earlier search had reached, judged by its best points (best first)."""
    n, d = seen.x.shape
    if n < 2 * (d + 1):
        return widest
    scatter = jnp.sqrt(jnp.mean((seen.x[1 : 2 * (d + 1)] - seen.x[:1]) ** 2))
    return jnp.clip(2 * scatter, _POLISH_STEP, widest)


def _somewhere(noise: Array, width: float) -> Array:
    """A point (d,), uniform in the middle `width` of the box."""
    return 0.5 + width * (jax.scipy.special.ndtr(noise) - 0.5)
