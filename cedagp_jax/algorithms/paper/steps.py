"""The boxes of Fig. 1, in order, each from state to state."""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.contract import Batch, check_values
from cedagp_jax.algorithms.diagnostics import Diagnostics, model_error, spread
from cedagp_jax.algorithms.paper import schedule, sub_vectors, surrogate, whole_vectors
from cedagp_jax.algorithms.paper.judge import Judge
from cedagp_jax.algorithms.paper.parts import standard_normal
from cedagp_jax.algorithms.paper.settings import Params, Setup
from cedagp_jax.algorithms.paper.state import State
from cedagp_jax.evolution import control
from cedagp_jax.evolution.exchange import share_best
from cedagp_jax.evolution.population import Population, join, newborn, remember
from cedagp_jax.numerics import flow
from cedagp_jax.numerics.batching import one_at_a_time
from cedagp_jax.numerics.pytrees import Filtered
from cedagp_jax.surrogates.gp import Prediction


def sample_whole_vectors(setup: Setup, state: State) -> State:
    key, draw = jax.random.split(state.key)
    return state._replace(key=key, pending=whole_vectors.breed(setup.config, draw, state.whole))


def score_whole_vectors(setup: Setup, state: State, params: Params) -> State:
    """Predict, and lead with the best offspring, then those that a rebuild would evaluate."""
    assert state.model is not None
    config, bred, rows = setup.config, state.pending, jnp.arange(setup.config.population)
    mean, std = prediction = surrogate.predict(state.model, bred.x)
    scores = Judge(config, params).scores(bred, prediction)[: config.offspring]
    if config.rebuild_on == "selected":
        rows = rows.at[: config.offspring].set(jnp.argsort(scores))
    else:
        best = jnp.argmin(scores)
        rows = rows.at[best].set(0).at[0].set(best)
    return state._replace(pending=bred.take(rows), prediction=Prediction(mean[rows], std[rows]))


def let_sub_vectors_take_turns(setup: Setup, state: State, params: Params) -> State:
    """Population 1 joins the batch: each turn's best, then those that a rebuild would evaluate."""
    assert state.model is not None and state.sub is not None
    context, elites, judge = state.context.x[0], state.whole.elites.x, Judge(setup.config, params)
    key, draw = jax.random.split(state.key)
    noise = standard_normal(draw, (setup.config.offspring, setup.dim), context.dtype)
    predict = functools.partial(surrogate.predict_in_context, state.model)
    sub, bests = sub_vectors.take_turns(noise, state.sub, context, elites, predict, judge)
    if setup.config.pay_for == "draws":  # those whose places population 2's elites took
        paid = sub_vectors.draw(state.sub, noise[: len(elites)]) @ sub.split.axes.T
    else:
        paid = sub_vectors.complete_vectors(sub)
    complete = jnp.concatenate([bests, paid])
    population_1 = newborn(jnp.resize(complete, state.pending.x.shape))
    return state._replace(key=key, pending=join(state.pending, population_1), sub=sub)


def choose_exact_evaluations(setup: Setup, state: State, first: Population) -> tuple[State, Batch]:
    """Generation 0 pays for the `first` populations instead, as far as they are not known."""
    starting, unknown = state.generation == 0, jnp.arange(setup.rows) >= state.known
    pending = optax.tree.where(starting, first, state.pending)
    needed = schedule.needed(setup, control.rebuild_due(state.control))
    return state._replace(pending=pending), Batch(pending.x, jnp.where(starting, unknown, needed))


def take_exact_values(state: State, batch: Batch, y: Array) -> tuple[State, Array]:
    """Update the context and the training set. Also gives the surrogate's `model_error`."""
    check_values(batch, y)
    told = state.pending._replace(x=batch.x).told(batch.needed, y)
    state = state._replace(pending=told, context=join(state.context, told).best())
    if state.model is None:
        return state, jnp.zeros((), told.y.dtype)
    starting, mean = state.generation == 0, state.prediction.mean
    error = model_error(state.population_2, mean, batch.needed[: len(mean)] & ~starting)
    return state._replace(training=remember(state.training, told, batch.needed | starting)), error


def rebuild_surrogate_if_due(setup: Setup, state: State) -> State:
    """Refit, and predict population 2 anew. If the fit fails, the last model stays."""
    assert state.model is not None
    config, due = setup.config, control.rebuild_due(state.control)
    held = Filtered(config.surrogate)
    given = state.model, state.prediction, state.training, state.population_2.x, held
    # Truncation passes no derivative on, so then each seed of a vmap can take its own fit.
    last, old, training, x, held = given if config.relaxed else jax.lax.stop_gradient(given)

    def rebuilt() -> tuple[surrogate.Model, Prediction]:
        model = surrogate.rebuild(held.value, last, training)
        prediction = surrogate.predict(model, x)
        kept = last._replace(repairs=last.repairs + 1)
        return optax.tree.where(
            jnp.any(jnp.isnan(prediction.mean)), (kept, old), (model, prediction)
        )

    if_due = functools.partial(flow.cond, due, rebuilt, lambda: (last, old))
    model, prediction = if_due() if config.relaxed else one_at_a_time(if_due)
    return state._replace(model=model, prediction=prediction)


def regroup_sub_vectors_if_due(setup: Setup, state: State, params: Params) -> State:
    assert state.sub is not None
    config, due, old = setup.config, control.rebuild_due(state.control), state.sub

    def regrouped() -> sub_vectors.SubVectors:
        population_1 = state.pending.take(slice(config.population, None))
        first = sub_vectors.from_exact_values(population_1, Judge(config, params))
        sub = optax.tree.where(state.generation == 0, first, old)
        return sub_vectors.regroup(sub, state.whole.selected, config)

    return state._replace(sub=flow.cond(due, regrouped, lambda: old))


def select_whole_vectors(setup: Setup, state: State, params: Params) -> State:
    judge = Judge(setup.config, params)
    whole = whole_vectors.learn(state.whole, state.population_2, state.prediction, judge)
    return state._replace(whole=whole)


def share_best_solution(state: State) -> State:
    elites = share_best(state.whole.elites, state.context)
    return state._replace(whole=state.whole._replace(elites=elites))


def control_evolution(setup: Setup, state: State, error: Array) -> tuple[State, Diagnostics]:
    """Set when the next rebuild is due, and close the generation."""
    following = control.advance(state.control)
    if setup.adaptive:
        adapted = control.adapt(state.control, error, schedule.longest_interval(setup))
        following = optax.tree.where(state.generation == 0, following, adapted)
    diagnostics = Diagnostics(
        spread=spread(state.whole.selected),
        rebuilt=control.rebuild_due(state.control) & (state.model is not None),
        interval=following.interval,
        model_error=error,
        repairs=jnp.int32(0) if state.model is None else state.model.repairs,
    )
    return state._replace(generation=state.generation + 1, control=following), diagnostics
