"""`ceda-gp-plus` with constraints, integers or noise, under the contract.

Each value is a row: the objective, then the constraints, which hold where they are at most 0.
The sub-vectors sit out, since their line searches need exact values along unobstructed lines.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.contract import Batch, Evaluations
from cedagp_jax.algorithms.engineering.vectors import (
    EngineeringVectors,
    Features,
    best_first,
    feasible_values,
)
from cedagp_jax.algorithms.plus import noise
from cedagp_jax.algorithms.plus.coevolution import Coevolution, State
from cedagp_jax.algorithms.plus.method import Diagnostics, Plus
from cedagp_jax.algorithms.plus.settings import Params, sizes
from cedagp_jax.evolution.population import newborn

_PATIENCE = 30  # generations without gain, and two more per variable


@dataclasses.dataclass(frozen=True)
class _Runs(Coevolution):
    features: Features

    def init(self, key: Array, params: Params, known: Evaluations | None) -> State:
        if known is None:
            return super().init(key, params, None)
        outputs = _failures_infinite(jnp.asarray(known.y))
        rows = best_first(outputs)[: self.sizes.training]
        x, outputs = jnp.asarray(known.x)[rows], outputs[rows]
        seen = newborn(x).told(jnp.ones(len(x), bool), feasible_values(outputs))
        # Given ranks, the run opens around the first point, even if that is only least infeasible.
        ranks = jnp.where(jnp.isfinite(outputs[:, 0]), jnp.arange(len(x), dtype=x.dtype), jnp.inf)
        state = super().init(key, params, Evaluations(x, ranks))
        search, newest, best = state.search, slice(-len(x), None), seen.best()
        training = search.training._replace(y=search.training.y.at[newest].set(seen.y[::-1]))
        ledger = search.ledger._replace(outputs=search.ledger.outputs.at[newest].set(outputs[::-1]))
        return state._replace(
            search=search._replace(training=training, ledger=ledger),
            progress=state.progress._replace(best=best.y[0]),
            best=best,
        )

    def _spent(self, state: State) -> Array:
        if self.features.noisy:  # a run that has stopped gaining is still averaging
            return jnp.bool_(False)
        return super()._spent(state) | (state.search.ledger.stalled > _PATIENCE + 2 * self.dim)

    @property
    def _whole(self) -> EngineeringVectors:
        return EngineeringVectors(self.dim, self.config, self.sizes, self.features)


@dataclasses.dataclass(frozen=True)
class Engineering(Plus):
    """`tell` takes `y` (rows, 1 + m), and trains on `batch.x` even if a driver has moved it."""

    features: Features

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.config.use_gp:
            raise ValueError("constraints, integer variables and noise need use_gp=True")

    def tell(
        self, state: State, batch: Batch, y: Array, params: Params
    ) -> tuple[State, Diagnostics]:
        search, y = state.search, _failures_infinite(y)
        state = state._replace(search=search._replace(ledger=search.ledger._replace(arrived=y)))
        batch = batch._replace(x=self.features.grid.snap(batch.x))
        return super().tell(state, batch, feasible_values(y), params)

    def recommend(self, state: State) -> noise.Recommendation:
        search = state.search
        return noise.recommend(search, search.ledger.outputs[:, 0], self.config.kernel)

    @property
    def _core(self) -> _Runs:
        config = dataclasses.replace(self.config, use_subvectors=False)
        counts = sizes(self.dim, config)
        if self.features.noisy:  # only many points average the noise out
            counts = counts._replace(training=max(counts.training, config.training_size))
        return _Runs(self.dim, config, counts, self.features)


def _failures_infinite(outputs: Array) -> Array:
    return jnp.where(jnp.all(jnp.isfinite(outputs), axis=1, keepdims=True), outputs, jnp.inf)
