"""The whole vectors, steered by surrogates of the constraints too, on a grid, or through noise."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import feasible_step, noise, whole_vectors
from cedagp_jax.algorithms.plus.adaptation import Forecast
from cedagp_jax.algorithms.plus.grid import Grid
from cedagp_jax.algorithms.plus.settings import Params
from cedagp_jax.algorithms.plus.whole_vectors import Search, WholeVectors
from cedagp_jax.distributions import adaptive
from cedagp_jax.evolution.population import Population
from cedagp_jax.evolution.selection import failures_last
from cedagp_jax.surrogates import constraint_gp, local_gp
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.scaling import gaps_above_best, lower_median

_SIGNIFICANT = 1e-8  # of the spread of recent values


class Features(NamedTuple):
    """How many `constraints` follow each value, the integer variables, and whether it is noisy."""

    constraints: int
    grid: Grid
    noisy: bool


class Ledger(NamedTuple):
    """All the `outputs` (n, 1 + m) of the training set, whose own `y` is +inf where infeasible.

    `arrived` (g, 1 + m) are the current generation's. `stalled` counts generations without gain.
    """

    outputs: Array
    arrived: Array
    stalled: Array


def feasible_values(outputs: Array) -> Array:
    """The objective (n,) of `outputs` (n, 1 + m), or +inf where a constraint is broken."""
    return jnp.where(jnp.all(outputs[:, 1:] <= 0, axis=1), outputs[:, 0], jnp.inf)


def best_first(outputs: Array) -> Array:
    """An order (n,) of `outputs` (n, 1 + m): feasible ones by value, then by scaled violation."""
    sizes = jnp.abs(outputs[:, 1:])
    typical = jax.vmap(lower_median, in_axes=1)(sizes, sizes > 0)
    violations = jnp.sum(jnp.maximum(outputs[:, 1:], 0) / typical[None], axis=1)
    return jnp.lexsort((outputs[:, 0], failures_last(violations)))


@dataclasses.dataclass(frozen=True)
class EngineeringVectors(WholeVectors):
    features: Features

    def start(self, gaussian: adaptive.Gaussian, cooling: Array) -> Search:
        search = super().start(self.features.grid.keep_moving(gaussian), cooling)
        width, dtype = 1 + self.features.constraints, gaussian.mean.dtype
        outputs = jnp.full((self.sizes.training, width), jnp.inf, dtype)
        return search._replace(
            ledger=Ledger(outputs, outputs[: self.sizes.generation], jnp.int32(0))
        )

    def record(self, search: Search, told: Population) -> Search:
        outputs, arrived, stalled = search.ledger
        outputs = jnp.concatenate([outputs, arrived])[len(arrived) :]
        return super().record(search, told)._replace(ledger=Ledger(outputs, arrived, stalled))

    def propose(self, search: Search, noise: Array, params: Params) -> tuple[Search, Array, Array]:
        gaussian, grid = search.gaussian, self.features.grid
        candidates = grid.snap(adaptive.sample(gaussian, jnp.concatenate([noise, -noise])))
        search, surrogates, clarity, metric, sound = self._model(search, candidates)

        axes = whole_vectors.TRUST_RADIUS * gaussian.axes
        known = search.training.x[best_first(search.ledger.outputs)]
        step, multipliers = feasible_step.minimise(
            surrogates, gaussian.mean, axes, grid, noise, known
        )

        # Any penalty above the multipliers makes the constrained optimum the merit's minimum.
        means = surrogates.mean(candidates)
        merits = means[0] + (1 + 2 * multipliers) @ jnp.maximum(means[1:], 0)
        alpha, beta = jnp.asarray(params.alpha), jnp.asarray(params.beta)
        scores = self.config.score(merits, surrogates.std(candidates)[0], alpha, beta)
        points = whole_vectors.winners(candidates, failures_last(scores), self.sizes.generation)
        centre = whole_vectors.selected_centre(candidates, merits)
        search = search._replace(forecast=Forecast(centre, metric, clarity, jnp.bool_(False)))
        if self.config.use_local_step:
            search, points = self._with_local_step(search, points, step)
        return search, points, sound

    def learn(self, search: Search, told: Population, params: Params) -> Search:
        outputs, arrived, stalled = search.ledger
        better = best_first(jnp.concatenate([outputs, arrived[:1]]))[0] == len(outputs)
        gain = jnp.min(search.training.y) - jnp.min(told.y)
        gained = jnp.where(jnp.isfinite(gain), gain > _SIGNIFICANT * search.spread, better)
        ledger = Ledger(outputs, arrived, jnp.where(gained, 0, stalled + 1))
        cooling = search.cooling
        if self.features.noisy:
            better &= noise.trusted(search.forecast.clarity)
            cooling *= noise.cooling(search.forecast.clarity)
        last, search = search.gaussian, self._adapt(search, told, better, cooling, params)
        gaussian = self.features.grid.keep_moving(search.gaussian)
        if self.features.noisy:  # it never restarts, so it must stop short of the floats' limits
            gaussian = optax.tree.where(adaptive.degenerate(gaussian), last, gaussian)
        return self.record(search._replace(gaussian=gaussian, ledger=ledger), told)

    def _model(
        self, search: Search, candidates: Array
    ) -> tuple[Search, feasible_step.Surrogates, Array, Array, Array]:
        """Refit. Gives surrogates scaled to the `candidates`, clarity, metric and soundness."""
        outputs, used, kernel = search.ledger.outputs, search.training.exact, self.config.kernel
        frame, z = whole_vectors.training_frame(search)
        gaps, spread = gaps_above_best(outputs[:, 0], used)
        gp, offsets, gradients = constraint_gp.condition(
            search.tuning.theta, z, gaps, outputs[:, 1:], used, kernel
        )
        # No model is kept: after a failed fit the merits are NaN, and the generation is random.
        search, metric, sound = self._retune(search, search.model, gradients)
        means, stds = local_gp.predict(gp, frame.whiten(candidates), kernel)
        objective = gp._replace(variance=gp.variance[0, 0])
        clarity = local_gp.clarity(objective, Prediction(means[0], stds[0]))
        scales = jnp.std(means, axis=1, keepdims=True) + 1e-9 * jnp.abs(offsets)
        scales = jnp.where(scales > 0, scales, 1)
        surrogates = feasible_step.Surrogates(
            lambda x: (local_gp.mean(gp, frame.whiten(x), kernel) + offsets) / scales,
            lambda x: local_gp.predict(gp, frame.whiten(x), kernel).std / scales,
        )
        # Until a run has a feasible point, its values say nothing about when to give it up.
        spread = jnp.where(jnp.isfinite(jnp.min(search.training.y)), spread, jnp.inf)
        return search._replace(spread=spread), surrogates, clarity, metric, sound
