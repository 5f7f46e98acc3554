"""`ceda-gp-plus` under the contract: each round is one batch of a generation."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.algorithms.contract import Batch, Evaluations, check_known, check_values
from cedagp_jax.algorithms.plus import coevolution, retries
from cedagp_jax.algorithms.plus.observed import Observed, nothing_observed, observe
from cedagp_jax.algorithms.plus.recommendation import Recommendation
from cedagp_jax.algorithms.plus.settings import Config, Params, Parts, Setup, make_setup
from cedagp_jax.evolution.population import Population
from cedagp_jax.numerics import flow
from cedagp_jax.numerics.batching import one_at_a_time

LARGEST_DIM = 200
LARGEST_BATCH = 256


class State(NamedTuple):
    """The `search`, and its current `generation`, whose first `answered` rows have values.

    In a fit they have `residuals` (g, m) too.
    """

    search: coevolution.State
    generation: Observed
    answered: Array
    retries: retries.Retries
    residuals: Array | None

    @property
    def best(self) -> Population:
        return self.search.best


class Diagnostics(NamedTuple):
    """One round of `ceda-gp-plus`.

    `phase`: 0 for a run's opening, 1 for the whole vectors, 2 for the lines, 3 for sub-vectors;
    in a fit, 4 for a descent and 5 for the scouts.
    `spread`: root-mean-square deviation of the whole vectors' Gaussian, in box widths.
    `runs`: runs begun so far. `repairs`: failed GP fits so far.
    """

    phase: Array
    spread: Array
    runs: Array
    repairs: Array


@dataclasses.dataclass(frozen=True)
class Plus:
    """With constraints or residuals among its `parts`, a value is a row: objective, then those.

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
            raise ValueError("constraints, integer variables, noise and residuals need use_gp=True")

    @property
    def budget(self) -> int:
        return 100 * max(self.dim, 3)

    def rounds(self, max_evals: int | None) -> int:
        return math.ceil((max_evals or self.budget) / self.config.batch_size)

    def init(self, key: Array, params: Params, known: Evaluations | None = None) -> State:
        seen = residuals = None
        if known is not None and len(known.y):
            check_known(known, self.dim, self.parts.constraints + self.parts.residuals)
            x = jnp.asarray(known.x, jnp.result_type(params.alpha))
            y, residuals = self._split(jnp.asarray(known.y), x.dtype)
            seen = observe(x, y, jnp.ones(len(x), bool))
        search = coevolution.init(self._setup, key, params, seen, residuals)
        nothing, m = self._nothing(search), self.parts.residuals
        room = jnp.zeros((len(nothing.x), m), nothing.x.dtype) if m else None
        doubts = retries.start(nothing.x[: self.config.batch_size])
        return State(search, nothing, jnp.int32(0), doubts, room)

    def ask(self, state: State, params: Params) -> tuple[State, Batch]:
        def next_generation() -> State:
            search, x = coevolution.propose(self._setup, state.search, params)
            return state._replace(search=search, generation=self._nothing(search)._replace(x=x))

        due = (state.answered == 0) & ~jnp.all(state.retries.failures > 0)
        state = one_at_a_time(lambda: flow.cond(due, next_generation, lambda: state))
        x = jax.lax.dynamic_slice_in_dim(state.generation.x, state.answered, self.config.batch_size)
        x = retries.overlay(state.retries, self.parts.grid, x)
        return state, Batch(x, jnp.ones(len(x), bool))

    def tell(
        self, state: State, batch: Batch, y: Array, params: Params
    ) -> tuple[State, Diagnostics]:
        check_values(batch, y, self.parts.constraints + self.parts.residuals)
        y, residuals = self._split(y, batch.x.dtype)
        doubts, told = retries.sift(
            state.retries, observe(jnp.clip(batch.x, 0, 1), y, batch.needed)
        )
        generation, residuals = jax.tree.map(
            lambda rows, new: jax.lax.dynamic_update_slice_in_dim(rows, new, state.answered, 0),
            (state.generation, state.residuals),
            (told, residuals),
        )
        # A batch that is wholly in doubt keeps its place, for its retries.
        answered = jnp.where(jnp.all(doubts.failures > 0), state.answered, state.answered + len(y))
        complete = answered == coevolution.size(self._setup, state.search)

        def learned() -> coevolution.State:
            return coevolution.learn(self._setup, state.search, generation, residuals, params)

        search = one_at_a_time(lambda: flow.cond(complete, learned, lambda: state.search))
        spread = jnp.sqrt(jnp.mean(search.run.whole.gaussian.deviations**2))
        state = State(search, generation, jnp.where(complete, 0, answered), doubts, residuals)
        return state, Diagnostics(search.phase, spread, search.tally.begun, search.repairs)

    def recommend(self, state: State) -> Recommendation:
        """Under noise, the evaluated point that seems best. Its value is +inf if there is none."""
        return coevolution.recommend(self._setup, state.search)

    def _split(self, y: Array, dtype: DTypeLike) -> tuple[Array, Array | None]:
        if not (m := self.parts.residuals):
            return y, None
        return y[:, :-m], y[:, -m:].astype(dtype)

    def _nothing(self, search: coevolution.State) -> Observed:
        return nothing_observed(search.best.x[0], self._setup.generation, self.parts.constraints)

    @property
    def _setup(self) -> Setup:
        return make_setup(self.dim, self.config, self.parts)
