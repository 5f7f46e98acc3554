"""Population 2: whole vectors, resampled from a Gaussian mixture (section 3.3)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.paper.judge import Judge
from cedagp_jax.algorithms.paper.settings import Config
from cedagp_jax.distributions import mixture
from cedagp_jax.evolution.population import Population, join, newborn
from cedagp_jax.surrogates.gp import Prediction


class WholeVectors(NamedTuple):
    """The `mixture` fitted to the last `selected` set (s, d), and that set's `elites`."""

    mixture: mixture.Mixture
    selected: Array
    elites: Population


def blank(config: Config, x: Array) -> WholeVectors:
    """The shapes of a population like `x` (n, d), before it has been evaluated."""
    p, d = config.components, x.shape[1]
    covariances = jnp.tile(jnp.eye(d, dtype=x.dtype) / 12, (p, 1, 1))
    uniform = mixture.Mixture(
        jnp.full(p, 1 / p, x.dtype), jnp.full((p, d), 0.5, x.dtype), covariances
    )
    return WholeVectors(uniform, x[: config.selected], newborn(x[: config.elites]))


def breed(noise: Array, state: WholeVectors) -> Population:
    """Offspring from Eq. 4 and standard normal `noise` (n, d + 1), followed by the elites."""
    noise, picks = noise[:, 1:], (1 + jax.lax.erf(noise[:, 0] / 2**0.5)) / 2
    return join(newborn(mixture.sample(state.mixture, noise, picks)), state.elites)


def learn(
    state: WholeVectors, population: Population, prediction: Prediction, judge: Judge
) -> WholeVectors:
    """Select by Eq. 1, keep the elites and fit Eq. 4 to the selected set.

    Two departures keep the search from collapsing. Each component shrinks toward the pooled
    scatter, and that is taken about the previous mean, which stretches it along the way travelled.
    """
    config, params = judge
    rows, weights = judge.select(population, prediction)
    x, shares = population.x[rows], weights / jnp.sum(weights)
    anchor = shares @ x + params.anchoring * (mixture.mean(state.mixture) - shares @ x)
    shrinkage = mixture.Shrinkage(params.shrinkage, mixture.scatter(x, anchor, shares))
    fitted = mixture.fit(
        x, config.components, weights=weights, shrinkage=shrinkage, steps=config.em_steps
    )
    return WholeVectors(fitted, x[: config.selected], population.take(rows[: config.elites]))
