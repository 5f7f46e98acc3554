"""`ceda-gp-plus` with constraints, integers or noise, under the contract.

Each value is a row: the objective, then the constraints, which hold where they are at most 0.
The sub-vectors sit out, since their line searches need exact values along unobstructed lines.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.contract import Batch, Evaluations
from cedagp_jax.algorithms.engineering import noise
from cedagp_jax.algorithms.engineering.vectors import (
    EngineeringVectors,
    Features,
    best_first,
    feasible_values,
)
from cedagp_jax.algorithms.plus import coevolution
from cedagp_jax.algorithms.plus.method import Diagnostics, Plus, State
from cedagp_jax.algorithms.plus.settings import Params, sizes
from cedagp_jax.distributions import adaptive
from cedagp_jax.evolution.population import newborn

_PATIENCE = 30  # generations without gain, and two more per variable


@dataclasses.dataclass(frozen=True)
class _Runs(coevolution.Coevolution):
    features: Features

    def init(self, key: Array, params: Params, known: Evaluations | None) -> coevolution.State:
        if known is None:
            return super().init(key, params, None)
        outputs = _failures_infinite(jnp.asarray(known.y))
        rows = best_first(outputs)[: self.sizes.training]
        x, outputs = jnp.asarray(known.x)[rows], outputs[rows]
        seen = newborn(x).told(jnp.ones(len(x), bool), feasible_values(outputs))
        # The run opens around the first of them, even if that is only the least infeasible.
        state = super().init(key, params, None)
        around = adaptive.round_gaussian(seen.x[0], jnp.asarray(params.first_step) / 2)
        key, draws = self._draw(state.key, x.dtype)
        search, _, design = self._open(around, state.search.cooling, draws)
        ledger = search.ledger
        search = search._replace(ledger=ledger._replace(arrived=outputs[::-1]))
        search = self._whole.record(search, seen.take(slice(None, None, -1)))
        search = search._replace(ledger=search.ledger._replace(arrived=ledger.arrived))
        return state._replace(key=key, search=search, design=design, best=seen.best())

    def _spent(self, state: coevolution.State) -> Array:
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
        search, y = state.core.search, _failures_infinite(y)
        arrived = jax.lax.dynamic_update_slice_in_dim(search.ledger.arrived, y, state.told, 0)
        search = search._replace(ledger=search.ledger._replace(arrived=arrived))
        state = state._replace(core=state.core._replace(search=search))
        batch = batch._replace(x=self.features.grid.snap(batch.x))
        return super().tell(state, batch, feasible_values(y), params)

    def recommend(self, state: State) -> noise.Recommendation:
        search = state.core.search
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
