"""Population 2: whole vectors, resampled from a distribution such as Eq. 4 (section 3.3)."""

from typing import Any, NamedTuple

from jax import Array

from cedagp_jax.algorithms.paper.settings import Config
from cedagp_jax.algorithms.paper.surrogate import Scorer
from cedagp_jax.evolution.population import Population, join, newborn
from cedagp_jax.numerics.pytrees import Filtered, as_arrays, cast_like
from cedagp_jax.surrogates.gp import Prediction


class WholeVectors(NamedTuple):
    """The distribution `fitted` to the last `selected` set (s, d), and that set's `elites`."""

    held: Filtered
    selected: Array
    elites: Population

    @property
    def fitted(self) -> Any:
        return self.held.value


def blank(config: Config, x: Array) -> WholeVectors:
    """Before the uniform points `x` (n, d) have been evaluated."""
    assert config.distribution is not None
    first = config.distribution.init(x if config.relaxed else x[: config.selected])
    held = Filtered(as_arrays(first, x.dtype))
    return WholeVectors(held, x[: config.selected], newborn(x[: config.elites]))


def breed(config: Config, key: Array, state: WholeVectors) -> Population:
    """Offspring from the distribution, followed by the elites."""
    assert config.distribution is not None
    draws = config.distribution.sample(state.fitted, key, config.offspring)
    return join(newborn(draws.astype(state.selected.dtype)), state.elites)


def learn(
    state: WholeVectors, population: Population, prediction: Prediction, scorer: Scorer
) -> WholeVectors:
    """Select by Eq. 1, keep the elites and fit the distribution to the selected set."""
    config = scorer.config
    assert config.distribution is not None
    rows, weights = scorer.select(population, prediction)
    x = population.x[rows]
    held = Filtered(as_arrays(config.distribution.fit(state.fitted, x, weights)))
    elites = population.take(rows[: config.elites])
    return WholeVectors(cast_like(held, state.held), x[: config.selected], elites)
