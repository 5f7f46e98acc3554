"""The state of the paper's methods, how it starts, and the diagnostics of a generation."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.contract import Evaluations, check_known
from cedagp_jax.algorithms.paper import schedule, sub_vectors, surrogate, whole_vectors
from cedagp_jax.algorithms.paper.settings import Config, Params, Setup
from cedagp_jax.algorithms.paper.surrogate import no_prediction
from cedagp_jax.distributions.adaptive import reflect
from cedagp_jax.evolution import control
from cedagp_jax.evolution.population import Population, join, newborn
from cedagp_jax.evolution.selection import truncate
from cedagp_jax.numerics import flow
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.prior_gp import PriorGP

T = TypeVar("T")
_MOVE = 0.05  # in box widths


class State(NamedTuple):
    """`pending` is the batch: population 2, then population 1's complete vectors.

    Its first `known` rows came with values. `prediction` covers population 2's rows. `best` is the
    best exact point so far, and `best_1` that of population 1. If each model learns from its own
    build's points, the first has more than `model` has room for: it is the `first_model`.
    """

    key: Array
    generation: Array
    known: Array
    control: control.Control
    pending: Population
    prediction: Prediction
    whole: whole_vectors.WholeVectors
    sub: sub_vectors.SubVectors | None
    turns: sub_vectors.Turns | None
    best: Population
    best_1: Population | None
    training: Population
    model: surrogate.ScaledModel | None
    first_model: surrogate.ScaledModel | None
    builds: Array

    def with_model(self, use: Callable[[surrogate.ScaledModel], T]) -> T:
        """What `use` makes of the latest model."""
        model = self.model
        first = self.first_model
        assert model is not None
        if first is None:
            return use(model)
        return flow.cond(self.builds > 1, lambda: use(model), lambda: use(first))

    def predict(self, x: Array) -> Prediction:
        return self.with_model(lambda model: surrogate.predict(model, x))

    def predict_in_context(self, x: Array, active: Array) -> Prediction:
        return self.with_model(lambda model: surrogate.predict_in_context(model, x, active))

    @property
    def population_2(self) -> Population:
        return self.pending.take(slice(len(self.prediction.mean)))

    @property
    def population_1(self) -> Population:
        return self.pending.take(slice(len(self.prediction.mean), None))


def first_state(setup: Setup, key: Array, params: Params, known: Evaluations | None) -> State:
    """Uniform in the box, led by the best of any points that are `known`."""
    config = setup.config
    dtype = jnp.result_type(params.alpha)
    key, draw, for_surrogate = jax.random.split(key, 3)
    x = jax.random.uniform(draw, (setup.rows, setup.dim), dtype)
    pending = newborn(x if config.prior is None else _led_by(config.prior, x, config))
    if known is not None:
        check_known(known, setup.dim)
        x = jnp.asarray(known.x, dtype)
        y = jnp.asarray(known.y, dtype)
        rows = truncate(y, min(setup.rows, len(y))).rows
        best = newborn(x[rows]).told(jnp.ones(len(rows), bool), y[rows])
        pending = join(best, pending).take(slice(setup.rows))
    population_2 = pending.take(slice(config.population))
    training = newborn(jnp.resize(pending.x, (setup.training_size, setup.dim)))
    first = pending.x[: config.population if config.relaxed else config.selected]
    model = first_model = None
    if config.surrogate is not None:
        model = surrogate.blank(config, for_surrogate, training)
        if config.training_size == "rebuild":
            first_model = surrogate.blank(config, for_surrogate, pending)
    return State(
        key=key,
        generation=jnp.int32(0),
        known=jnp.sum(pending.exact),
        control=control.start(schedule.first_interval(setup)),
        pending=pending,
        prediction=no_prediction(population_2),
        whole=whole_vectors.blank(config, population_2.x),
        sub=sub_vectors.blank(first) if setup.coevolution else None,
        turns=sub_vectors.blank_turns(setup, population_2) if setup.coevolution else None,
        best=pending.take(slice(1)),
        best_1=pending.take(slice(-1, None)) if setup.coevolution else None,
        training=training,
        model=model,
        first_model=first_model,
        builds=jnp.int32(0),
    )


def _led_by(prior: PriorGP, uniform: Array, config: Config) -> Array:
    """Each population begins with the earlier optima, and moves from them. The rest stays uniform.

    They are as many as truncation selects, so a right prior decides the first selection alone.
    """
    rows = jnp.arange(len(uniform))
    population, place = jnp.divmod(rows, config.population)
    number = population * config.selected + place
    moves = _MOVE * (2 * uniform - 1) @ prior.shape.T
    moves = jnp.where((number < len(prior.optima))[:, None], 0, moves)
    near = reflect(prior.optima[number % len(prior.optima)] + moves)
    return jnp.where((place < config.selected)[:, None], near, uniform)


class Diagnostics(NamedTuple):
    """One generation of the paper's methods.

    `spread`: root-mean-square deviation of population 2's selected set, in box widths.
    `rebuilt`: whether the surrogate was rebuilt. `interval`: generations between rebuilds.
    `model_error`: |ŷ − y| at population 2's best-predicted new exact point, over the mean gap
    between its y and the other new exact values, or if it is alone, between its ŷ and the other
    predictions; zero if there was nothing to compare.
    `repairs`: added jitters and failed fits so far.
    """

    spread: Array
    rebuilt: Array
    interval: Array
    model_error: Array
    repairs: Array


def spread(x: Array) -> Array:
    return jnp.sqrt(jnp.mean(jnp.var(x, axis=0)))


def model_error(population: Population, predicted: Array, new: Array) -> Array:
    """The error at the best-predicted of the `new` (n,) exact values, as in `Diagnostics`."""
    usable = new & jnp.isfinite(population.y)
    best = jnp.argmin(jnp.where(usable, predicted, jnp.inf))
    alone = jnp.sum(usable) == 1
    values = jnp.where(alone, predicted, population.y)
    counted = alone | usable
    gaps = jnp.where(counted, jnp.abs(values - values[best]), 0)
    gap = jnp.sum(gaps) / jnp.maximum(jnp.sum(counted, dtype=gaps.dtype) - 1, 1)
    return jnp.where(gap > 0, jnp.abs(predicted[best] - population.y[best]) / gap, 0)
