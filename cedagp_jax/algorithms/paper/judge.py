"""Scoring and selecting individuals, the same way in both populations (section 3.3.1)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.paper.settings import Config, Params
from cedagp_jax.evolution.population import Population
from cedagp_jax.evolution.selection import Selection, failures_last, relaxed_truncate, truncate
from cedagp_jax.surrogates.gp import Prediction


class Judge(NamedTuple):
    """Eq. 1 and truncation under one set of settings."""

    config: Config
    params: Params

    def scores(self, population: Population, prediction: Prediction) -> Array:
        """Eq. 1 for each of n individuals: (n,). An exact value stands in for ŷ, with σ̂ = 0."""
        failed = population.exact & ~jnp.isfinite(population.y)
        mean = jnp.where(population.exact & ~failed, population.y, prediction.mean)
        std = jnp.where(population.exact, 0, prediction.std)
        alpha, beta = jnp.asarray(self.params.alpha), jnp.asarray(self.params.beta)
        return jnp.where(failed, jnp.inf, failures_last(self.config.score(mean, std, alpha, beta)))

    def select(self, population: Population, prediction: Prediction) -> Selection:
        scores = self.scores(population, prediction)
        if self.config.relaxed:
            return relaxed_truncate(scores, self.config.selected, self.params.temperature)
        return truncate(scores, self.config.selected)

    def waiting(self, population: Population, prediction: Prediction) -> Array:
        """Scores (n,) for the next exact value: lowest first, and the exact last."""
        scores = self.scores(population, prediction)
        return jnp.where(population.exact, jnp.inf, jnp.minimum(scores, jnp.finfo(scores).max))


def no_prediction(population: Population) -> Prediction:
    """A placeholder for individuals that are all exact."""
    return Prediction(jnp.zeros_like(population.y), jnp.zeros_like(population.y))
