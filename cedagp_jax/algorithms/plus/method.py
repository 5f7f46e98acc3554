"""`ceda-gp-plus` under the contract: each round is a generation, of whole batches."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.contract import Batch, Evaluations, check_values
from cedagp_jax.algorithms.plus.coevolution import Coevolution, State
from cedagp_jax.algorithms.plus.settings import Config, Params, sizes
from cedagp_jax.evolution.population import newborn
from cedagp_jax.numerics.batching import one_at_a_time

LARGEST_DIM = 200
LARGEST_BATCH = 256


class Diagnostics(NamedTuple):
    """One generation of `ceda-gp-plus`.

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
        return math.ceil((max_evals or self.budget) / self._core.sizes.generation)

    def init(self, key: Array, params: Params, known: Evaluations | None = None) -> State:
        return self._core.init(key, params, known)

    def ask(self, state: State, params: Params) -> tuple[State, Batch]:
        state, x = one_at_a_time(lambda: self._core.propose(state, params))
        return state, Batch(x, jnp.ones(len(x), bool))

    def tell(
        self, state: State, batch: Batch, y: Array, params: Params
    ) -> tuple[State, Diagnostics]:
        check_values(batch, y)
        told = newborn(batch.x).told(batch.needed, y)
        state = one_at_a_time(lambda: self._core.learn(state, told, params))
        spread = jnp.sqrt(jnp.mean(state.search.gaussian.deviations**2))
        return state, Diagnostics(state.phase, spread, state.begun, state.repairs)

    @property
    def _core(self) -> Coevolution:
        return Coevolution(self.dim, self.config, sizes(self.dim, self.config))
