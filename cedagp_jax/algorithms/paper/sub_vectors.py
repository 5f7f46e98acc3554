"""Population 1: sub-vectors that take turns inside the context vector (sections 3.2, 3.3)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.paper.settings import Config, Setup
from cedagp_jax.algorithms.paper.surrogate import Scorer, no_prediction
from cedagp_jax.distributions import univariate
from cedagp_jax.evolution.population import Population, coincide, join, newborn, recall
from cedagp_jax.evolution.subvectors import Split, in_context, split
from cedagp_jax.numerics import flow
from cedagp_jax.surrogates.gp import Prediction

# Of points (n, d), and the variables (d,) in which they differ.
Predict = Callable[[Array, Array], Prediction]


class SubVectors(NamedTuple):
    """The `split`, and on its axes the selected set `x` (s, d), best first, with `weights` (s, d).

    Each sub-vector ranks its own columns, so row i joins the i-th best of every sub-vector.
    """

    split: Split
    x: Array
    weights: Array


class Turns(NamedTuple):
    """A generation: each sub-vector's individuals as `complete` vectors (m, n, d) in its context.

    They have a `prediction` (m, n).
    """

    complete: Population
    prediction: Prediction

    def told(self, evaluated: Population) -> "Turns":
        return self._replace(complete=jax.vmap(recall, (0, None))(self.complete, evaluated))


def blank(x: Array) -> SubVectors:
    """Points (s, d) as one sub-vector on the original axes."""
    return SubVectors(split(x, 1, "contiguous"), x, jnp.ones_like(x))


def blank_turns(setup: Setup, population: Population) -> Turns:
    complete = jax.tree.map(lambda rows: jnp.repeat(rows[None], setup.turns, axis=0), population)
    return Turns(complete, no_prediction(complete))


def complete_vectors(state: SubVectors) -> Array:
    """The selected set as ordinary points: (s, d). The first is Fig. 2's complete solution."""
    return state.x @ state.split.axes.T


def draw(state: SubVectors, noise: Array) -> Array:
    """Points (n, d), from Eq. 2-3 on the split's axes and standard normal `noise` (n, d)."""
    return univariate.sample(univariate.fit(state.x, state.weights), noise) @ state.split.axes.T


def take_turns(
    setup: Setup,
    grouping: Split,
    individuals: Array,
    context: Array,
    known: Population,
    predict: Predict,
    scorer: Scorer,
) -> Turns:
    """Score each sub-vector of the `individuals` (n, d) inside the `context` (d,), in turn.

    A turn's best is the context of the next. Only elites, which lead and end the population, can
    be among the `known` exact points.
    """
    elites = setup.config.elites

    def turn(context: Array, index: Array) -> tuple[Array, tuple[Population, Prediction]]:
        new = newborn(in_context(grouping, index, individuals, context))
        ends = recall(join(new.take(slice(elites)), new.take(slice(-elites, None))), known)
        middle = new.take(slice(elites, -elites))
        complete = join(ends.take(slice(elites)), middle, ends.take(slice(elites, None)))
        prediction = predict(complete.x, _moving(setup.config, grouping, index))
        best = jnp.argmin(scorer.scores(complete, prediction))
        return complete.x[best], (complete, prediction)

    return Turns(*flow.scan(turn, context, jnp.arange(setup.turns))[1])


def worth_evaluating(turns: Turns, count: int, scorer: Scorer) -> Array:
    """`count` complete vectors (count, d): the best of each turn, then the second best, and so on.

    They pass over exact values and repeats, such as a turn's context, which the last turn chose.
    """
    order = jnp.argsort(jax.vmap(scorer.waiting)(*turns))
    rows = order[:, : 2 * count // len(turns.complete.x) + 2]
    x = jnp.take_along_axis(turns.complete.x, rows[..., None], axis=1)
    flat = x.reshape(-1, x.shape[2])
    repeats = jnp.any(jnp.tril(coincide(flat, flat), -1), axis=1).reshape(rows.shape)
    ranks = jnp.where(repeats, rows.size, jnp.cumsum(~repeats, axis=1))
    return flat[jnp.argsort(ranks.ravel())[:count]]


def predict_anew(config: Config, grouping: Split, complete: Array, predict: Predict) -> Prediction:
    """The prediction (m, n) for the `complete` vectors (m, n, d) of all turns."""

    def turn(_: None, index: Array) -> tuple[None, Prediction]:
        return None, predict(complete[index], _moving(config, grouping, index))

    return flow.scan(turn, None, jnp.arange(len(complete)))[1]


def select(state: SubVectors, turns: Turns, scorer: Scorer) -> SubVectors:
    """Each sub-vector keeps its own best individuals, by Eq. 1."""
    rows, weights = jax.vmap(scorer.select)(turns.complete, turns.prediction)
    selected = jnp.take_along_axis(turns.complete.x, rows[..., None], axis=1) @ state.split.axes
    group = state.split.group
    return SubVectors(state.split, selected[group, :, jnp.arange(len(group))].T, weights[group].T)


def from_exact_values(population: Population, scorer: Scorer) -> SubVectors:
    """The selected set of a population whose complete vectors were all evaluated."""
    rows, weights = scorer.select(population, no_prediction(population))
    state = blank(population.x[rows])
    return state._replace(weights=state.weights * weights[:, None])


def regroup(setup: Setup, state: SubVectors) -> SubVectors:
    """Split the variables anew, by the principal components of the selected set."""
    x = complete_vectors(state)
    selected = jax.lax.stop_gradient(x[: setup.config.selected])
    grouping = split(selected, setup.turns, setup.config.decomposition)
    return SubVectors(grouping, x @ grouping.axes, state.weights)


def _moving(config: Config, grouping: Split, turn: Array) -> Array:
    """The variables (d,) that a sub-vector moves. On rotated axes that is all of them."""
    return (jnp.int32(grouping.group) == jnp.int32(turn)) | (config.decomposition == "rotation")
