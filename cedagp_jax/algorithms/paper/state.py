"""The state of the paper's methods, and how it starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.contract import Evaluations, check_known
from cedagp_jax.algorithms.paper import schedule, sub_vectors, surrogate, whole_vectors
from cedagp_jax.algorithms.paper.judge import no_prediction
from cedagp_jax.algorithms.paper.settings import Params, Setup
from cedagp_jax.evolution import control
from cedagp_jax.evolution.population import Population, join, newborn
from cedagp_jax.evolution.selection import truncate
from cedagp_jax.surrogates.gp import Prediction


class State(NamedTuple):
    """`pending` is the batch: population 2, then population 1's complete vectors.

    Its first `known` rows came with values. `prediction` covers population 2's rows.
    """

    key: Array
    generation: Array
    known: Array
    control: control.Control
    pending: Population
    prediction: Prediction
    whole: whole_vectors.WholeVectors
    sub: sub_vectors.SubVectors | None
    context: Population
    training: Population
    model: surrogate.Model | None

    @property
    def population_2(self) -> Population:
        return self.pending.take(slice(len(self.prediction.mean)))


def first_state(setup: Setup, key: Array, params: Params, known: Evaluations | None) -> State:
    """Uniform in the box, led by the best of any points that are `known`."""
    config, dtype = setup.config, jnp.result_type(params.alpha)
    key, draw, for_surrogate = jax.random.split(key, 3)
    pending = newborn(jax.random.uniform(draw, (setup.rows, setup.dim), dtype))
    if known is not None:
        check_known(known, setup.dim)
        x, y = jnp.asarray(known.x, dtype), jnp.asarray(known.y, dtype)
        rows = truncate(y, min(setup.rows, len(y))).rows
        best = newborn(x[rows]).told(jnp.ones(len(rows), bool), y[rows])
        pending = join(best, pending).take(slice(setup.rows))
    population_2 = pending.take(slice(config.population))
    training = pending.take(slice(config.training_size))
    first = pending.x[: config.population if config.relaxed else config.selected]
    model = None
    if config.surrogate is not None:
        model = surrogate.blank(config.surrogate, for_surrogate, training)
    return State(
        key=key,
        generation=jnp.int32(0),
        known=jnp.sum(pending.exact),
        control=control.start(schedule.first_interval(setup)),
        pending=pending,
        prediction=no_prediction(population_2),
        whole=whole_vectors.blank(config, population_2.x),
        sub=sub_vectors.blank(first) if setup.coevolution else None,
        context=pending.take(slice(1)),
        training=training,
        model=model,
    )
