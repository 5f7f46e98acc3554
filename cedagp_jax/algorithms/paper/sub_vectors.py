"""Population 1: sub-vectors that take turns inside the context vector (sections 3.2, 3.3)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.paper.judge import Judge, no_prediction
from cedagp_jax.algorithms.paper.settings import Config
from cedagp_jax.distributions import univariate
from cedagp_jax.evolution.exchange import share_elites
from cedagp_jax.evolution.population import Population, newborn
from cedagp_jax.evolution.subvectors import Split, in_context, split
from cedagp_jax.numerics import flow
from cedagp_jax.surrogates.gp import Prediction


class SubVectors(NamedTuple):
    """The `split`, and on its axes the selected set `x` (s, d), best first, with `weights` (s, d).

    Each sub-vector ranks its own columns, so row i joins the i-th best of every sub-vector.
    """

    split: Split
    x: Array
    weights: Array


def blank(x: Array) -> SubVectors:
    """Points (s, d) as one sub-vector on the original axes."""
    return SubVectors(split(x, 1, "contiguous"), x, jnp.ones_like(x))


def from_exact_values(population: Population, judge: Judge) -> SubVectors:
    """The selected set of a population whose complete vectors were all evaluated."""
    rows, weights = judge.select(population, no_prediction(population))
    state = blank(population.x[rows])
    return state._replace(weights=state.weights * weights[:, None])


def regroup(state: SubVectors, guide: Array, config: Config) -> SubVectors:
    """Split the variables anew, by the principal components of the points `guide` (n, d)."""
    count = min(config.subvectors, guide.shape[1])
    grouping = split(jax.lax.stop_gradient(guide), count, config.decomposition)
    return SubVectors(grouping, complete_vectors(state) @ grouping.axes, state.weights)


def complete_vectors(state: SubVectors) -> Array:
    """The selected set as ordinary points: (s, d)."""
    return state.x @ state.split.axes.T


def draw(state: SubVectors, noise: Array) -> Array:
    """Points (n, d) on the split's axes, from Eq. 2-3 and standard normal `noise` (n, d)."""
    return univariate.sample(univariate.fit(state.x, state.weights), noise)


def take_turns(
    noise: Array,
    state: SubVectors,
    context: Array,
    elites_2: Array,
    predict: Callable[[Array, Array, Array], Prediction],
    judge: Judge,
) -> tuple[SubVectors, Array]:
    """One generation: resample from Eq. 2-3, then score and select each sub-vector in turn.

    Returns the new state and each turn's best new complete vector (m, d), which is also the
    context of the next turn. `predict` takes points, their context and which variables move.
    """
    config, d = judge.config, len(context)
    offspring = share_elites(draw(state, noise), elites_2 @ state.split.axes)
    candidates = jnp.concatenate([offspring, state.x[: config.elites]])

    def turn(
        carry: tuple[SubVectors, Array], index: Array
    ) -> tuple[tuple[SubVectors, Array], Array]:
        state, context = carry
        complete = newborn(in_context(state.split, index, candidates, context))
        active = state.split.group == index
        # On rotated axes a sub-vector moves every variable.
        prediction = predict(complete.x, context, active | (config.decomposition == "rotation"))
        rows, weights = judge.select(complete, prediction)
        state = state._replace(
            x=jnp.where(active[None], complete.x[rows] @ state.split.axes, state.x),
            weights=jnp.where(active[None], weights[:, None], state.weights),
        )
        # Old elites have had their chance of an exact value.
        new = slice(len(elites_2), config.offspring)
        best = complete.x[new][jnp.argmin(judge.scores(complete, prediction)[new])]
        return (state, best), best

    turns = jnp.arange(min(config.subvectors, d))
    (state, _), bests = flow.scan(turn, (state, context), turns)
    return state, bests
