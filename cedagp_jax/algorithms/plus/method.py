"""`ceda-gp-plus` under the contract: each round is a generation, of whole batches."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.contract import Batch, Evaluations, check_known, check_values
from cedagp_jax.algorithms.plus import coevolution
from cedagp_jax.algorithms.plus.coevolution import State
from cedagp_jax.algorithms.plus.noise import Recommendation
from cedagp_jax.algorithms.plus.observed import observe
from cedagp_jax.algorithms.plus.settings import Config, Params, Parts, Setup, make_setup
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
    """With m constraints among its `parts`, each value is a row: the objective, then those.

    `tell` trains on `batch.x`, so a driver may move a point before it is evaluated.
    """

    dim: int
    config: Config
    parts: Parts = Parts()

    def __post_init__(self) -> None:
        if self.dim > LARGEST_DIM:
            raise ValueError(f"ceda-gp-plus takes at most {LARGEST_DIM} variables, not {self.dim}")
        if self.config.batch_size > LARGEST_BATCH:
            raise ValueError(f"batch_size is at most {LARGEST_BATCH}, not {self.config.batch_size}")
        if self.parts != Parts() and not self.config.use_gp:
            raise ValueError("constraints, integer variables and noise need use_gp=True")

    @property
    def budget(self) -> int:
        return 100 * max(self.dim, 3)

    def rounds(self, max_evals: int | None) -> int:
        return math.ceil((max_evals or self.budget) / self._setup.generation)

    def init(self, key: Array, params: Params, known: Evaluations | None = None) -> State:
        seen = None
        if known is not None and len(known.y):
            check_known(known, self.dim, self.parts.constraints)
            x = jnp.asarray(known.x, jnp.result_type(params.alpha))
            seen = observe(x, jnp.asarray(known.y), jnp.ones(len(x), bool))
        return coevolution.init(self._setup, key, params, seen)

    def ask(self, state: State, params: Params) -> tuple[State, Batch]:
        state, x = one_at_a_time(lambda: coevolution.propose(self._setup, state, params))
        return state, Batch(x, jnp.ones(len(x), bool))

    def tell(
        self, state: State, batch: Batch, y: Array, params: Params
    ) -> tuple[State, Diagnostics]:
        check_values(batch, y, self.parts.constraints)
        told = observe(jnp.clip(batch.x, 0, 1), y, batch.needed)
        state = one_at_a_time(lambda: coevolution.learn(self._setup, state, told, params))
        spread = jnp.sqrt(jnp.mean(state.search.gaussian.deviations**2))
        return state, Diagnostics(state.phase, spread, state.begun, state.repairs)

    def recommend(self, state: State) -> Recommendation:
        """Under noise, the evaluated point that seems best. Its value is +inf if there is none."""
        return coevolution.recommend(self._setup, state)

    @property
    def _setup(self) -> Setup:
        return make_setup(self.dim, self.config, self.parts)
