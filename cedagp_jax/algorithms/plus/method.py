"""`ceda-gp-plus` under the contract: its generations, handed out `batch_size` points at a time."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.contract import Batch, Evaluations
from cedagp_jax.algorithms.plus import coevolution
from cedagp_jax.algorithms.plus.settings import Config, Params, sizes
from cedagp_jax.evolution.population import Population, newborn

LARGEST_DIM = 200
LARGEST_BATCH = 256


class State(NamedTuple):
    """The current `generation`, of which the first `told` rows have their values."""

    core: coevolution.State
    generation: Population
    told: Array


class Diagnostics(NamedTuple):
    """One round of `ceda-gp-plus`.

    `phase`: 0 for a run's opening, 1 for the whole vectors, 2 for the sub-vectors.
    `spread`: root-mean-square deviation of the whole vectors' Gaussian, in box widths.
    `runs`: runs begun so far. `repairs`: failed GP fits so far.
    """

    phase: Array
    spread: Array
    runs: Array
    repairs: Array


@dataclasses.dataclass(frozen=True)
class Plus:
    dim: int
    config: Config

    def __post_init__(self) -> None:
        if self.dim > LARGEST_DIM:
            raise ValueError(f"ceda-gp-plus takes at most {LARGEST_DIM} variables, not {self.dim}")
        if self.config.batch_size > LARGEST_BATCH:
            raise ValueError(f"batch_size is at most {LARGEST_BATCH}, not {self.config.batch_size}")

    @property
    def budget(self) -> int:
        return 100 * max(self.dim, 3)

    def rounds(self, max_evals: int | None) -> int:
        return math.ceil((max_evals or self.budget) / self.config.batch_size)

    def init(self, key: Array, params: Params, known: Evaluations | None = None) -> State:
        core = self._core.init(key, params, known)
        return State(core, newborn(core.design[: self._core.sizes.generation]), jnp.int32(0))

    def ask(self, state: State, params: Params) -> tuple[State, Batch]:
        def next_generation() -> State:
            core, points = self._core.propose(state.core, params)
            return State(core, newborn(points), state.told)

        state = jax.lax.cond(state.told == 0, next_generation, lambda: state)
        x = jax.lax.dynamic_slice_in_dim(state.generation.x, state.told, self.config.batch_size)
        return state, Batch(x, jnp.ones(len(x), bool))

    def tell(
        self, state: State, batch: Batch, y: Array, params: Params
    ) -> tuple[State, Diagnostics]:
        generation = jax.tree.map(
            lambda rows, new: jax.lax.dynamic_update_slice_in_dim(rows, new, state.told, 0),
            state.generation,
            newborn(batch.x).told(batch.needed, y),
        )
        told = (state.told + len(y)) % len(generation.y)
        core = jax.lax.cond(
            told == 0, lambda: self._core.learn(state.core, generation, params), lambda: state.core
        )
        spread = jnp.sqrt(jnp.mean(core.search.gaussian.deviations**2))
        diagnostics = Diagnostics(core.phase, spread, core.begun, core.repairs)
        return State(core, generation, told), diagnostics

    @property
    def _core(self) -> coevolution.Coevolution:
        return coevolution.Coevolution(self.dim, self.config, sizes(self.dim, self.config))
