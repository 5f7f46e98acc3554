"""The boxes of Fig. 1, in order, each from state to state."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from cedagp_jax.algorithms.contract import Batch, check_values
from cedagp_jax.algorithms.paper import schedule, sub_vectors, surrogate, whole_vectors
from cedagp_jax.algorithms.paper.parts import random_rows
from cedagp_jax.algorithms.paper.settings import Params, Setup
from cedagp_jax.algorithms.paper.state import Diagnostics, State, model_error, spread
from cedagp_jax.algorithms.paper.surrogate import Scorer
from cedagp_jax.evolution import control
from cedagp_jax.evolution.exchange import share_best, share_elites
from cedagp_jax.evolution.population import Population, join, newborn, remember
from cedagp_jax.numerics import flow
from cedagp_jax.numerics.batching import one_at_a_time
from cedagp_jax.numerics.pytrees import Filtered
from cedagp_jax.surrogates.gp import Prediction


def sample_whole_vectors(setup: Setup, state: State, key: Array) -> State:
    return state._replace(pending=whole_vectors.breed(setup.config, key, state.whole))


def score_whole_vectors(setup: Setup, state: State, params: Params) -> State:
    """Predict, and lead with the best that has no exact value, then those for a rebuild."""
    bred = state.pending
    mean, std = prediction = state.predict(bred.x)
    waiting = Scorer(setup.config, params).waiting(bred, prediction)
    if setup.config.rebuild_on == "fresh":  # the others stay as they were drawn
        rows = jnp.arange(len(mean))
        best = jnp.argmin(waiting)
        rows = jnp.where(rows == 0, best, jnp.where(rows == best, 0, rows))
    else:
        rows = jnp.argsort(waiting)
    return state._replace(pending=bred.take(rows), prediction=Prediction(mean[rows], std[rows]))


def let_sub_vectors_take_turns(setup: Setup, state: State, key: Array, params: Params) -> State:
    """Population 1 joins the batch: each turn's best, then those for a rebuild."""
    assert state.sub is not None and state.best_1 is not None
    config = setup.config
    sub = state.sub
    noise, _ = random_rows(key, config.population, setup.dim, sub.x.dtype)
    draws = sub_vectors.draw(sub, noise)
    selected = sub_vectors.complete_vectors(sub)
    spare, offspring = jnp.split(draws, [config.elites])
    if config.exchange:
        offspring = share_elites(offspring, state.whole.elites.x)
    individuals = jnp.concatenate([offspring, selected[: config.elites]]) @ sub.split.axes

    best = state.best if config.exchange else state.best_1
    context = (best.x if config.context == "best" else selected)[0]
    known = join(state.best, state.best_1, state.training)
    scorer = Scorer(config, params)
    turns = sub_vectors.take_turns(
        setup, sub.split, individuals, context, known, state.predict_in_context, scorer
    )

    asked = sub_vectors.worth_evaluating(turns, setup.paid_in_context, scorer)
    if config.pay_for == "draws":
        asked = jnp.concatenate([asked, spare])
    population_1 = newborn(jnp.resize(asked, state.pending.x.shape))
    return state._replace(pending=join(state.pending, population_1), turns=turns)


def choose_exact_evaluations(setup: Setup, state: State, first: Population) -> tuple[State, Batch]:
    """Generation 0 pays for the `first` populations instead, as far as they are not known."""
    starting = state.generation == 0
    unknown = jnp.arange(setup.rows) >= state.known
    pending = flow.choose(starting, first, state.pending)
    needed = schedule.needed(setup, control.rebuild_due(state.control))
    return state._replace(pending=pending), Batch(pending.x, jnp.where(starting, unknown, needed))


def paid_in_full(setup: Setup, state: State, batch: Batch) -> Array:
    """False once the budget has cut a batch short. Generation 0 makes do with what it gets."""
    needed = schedule.needed(setup, control.rebuild_due(state.control))
    return (state.generation == 0) | jnp.all(batch.needed | ~needed)


def take_exact_values(setup: Setup, state: State, batch: Batch, y: Array) -> tuple[State, Array]:
    """Give individuals their values, and add them to the training set. Also gives `model_error`."""
    check_values(batch, y)
    asked = state.population_1
    told = state.pending._replace(x=batch.x).told(batch.needed, y)
    state = state._replace(pending=told, best=join(state.best, told).best())
    if state.turns is not None and state.best_1 is not None:
        best_1 = join(state.best_1, state.population_1).best()
        # A driver may have rounded the points, and the turns hold them as they were asked.
        evaluated = state.population_1._replace(x=asked.x).take(slice(setup.paid_in_context))
        state = state._replace(turns=state.turns.told(evaluated), best_1=best_1)
    if state.model is None:
        return state, jnp.zeros((), told.y.dtype)
    starting = state.generation == 0
    mean = state.prediction.mean
    error = model_error(state.population_2, mean, batch.needed[: len(mean)] & ~starting)
    # The populations alternate, so that a small training set has points of both (section 3.4.1).
    rows = jnp.asarray(np.arange(setup.rows).reshape(-1, len(mean)).T.ravel())
    new = batch.needed | (starting & told.exact)
    return state._replace(training=remember(state.training, told.take(rows), new[rows])), error


def rebuild_surrogate_if_due(setup: Setup, state: State, due: Array) -> State:
    """Refit to the training set, or the `first_model` to both first populations."""
    state = state._replace(builds=state.builds + jnp.int32(due))
    if state.first_model is not None:
        starting = state.generation == 0
        state, model = _refit(setup, state, state.first_model, state.pending, due & starting)
        state = state._replace(first_model=model)
        due = due & ~starting
    assert state.model is not None
    state, model = _refit(setup, state, state.model, state.training, due)
    return state._replace(model=model)


def _refit(
    setup: Setup, state: State, last: surrogate.ScaledModel, training: Population, due: Array
) -> tuple[State, surrogate.ScaledModel]:
    """The state with both populations predicted anew, and the model. A failed fit keeps `last`."""
    config = setup.config
    given = (state, last, training, Filtered(setup.config.surrogate))
    # Truncation passes no derivative on, so then each seed of a vmap can take its own fit.
    now, last, training, held = given if config.relaxed else jax.lax.stop_gradient(given)
    old = now.prediction, None if now.turns is None else now.turns.prediction

    def rebuilt() -> tuple[surrogate.ScaledModel, Any]:
        model = surrogate.rebuild(held.value, last, training, setup.sizes.unfilled)
        second = surrogate.predict(model, now.population_2.x)
        first = None
        if now.sub is not None and now.turns is not None:
            predict = functools.partial(surrogate.predict_in_context, model)
            first = sub_vectors.predict_anew(config, now.sub.split, now.turns.complete.x, predict)
        kept = last._replace(repairs=last.repairs + 1)
        failed = jnp.any(jnp.isnan(second.mean))
        return flow.choose(failed, (kept, old), (model, (second, first)))

    if_due = functools.partial(flow.cond, due, rebuilt, lambda: (last, old))
    model, (second, first) = if_due() if config.relaxed else one_at_a_time(if_due)
    if state.turns is not None and first is not None:
        state = state._replace(turns=state.turns._replace(prediction=first))
    return state._replace(prediction=second), model


def select_whole_vectors(setup: Setup, state: State, params: Params) -> State:
    scorer = Scorer(setup.config, params)
    whole = whole_vectors.learn(state.whole, state.population_2, state.prediction, scorer)
    return state._replace(whole=whole)


def select_sub_vectors(setup: Setup, state: State, params: Params) -> State:
    assert state.sub is not None and state.turns is not None
    scorer = Scorer(setup.config, params)
    first = functools.partial(sub_vectors.from_exact_values, state.population_1, scorer)
    later = functools.partial(sub_vectors.select, state.sub, state.turns, scorer)
    return state._replace(sub=flow.cond(state.generation == 0, first, later))


def regroup_sub_vectors_if_due(setup: Setup, state: State, due: Array) -> State:
    sub = state.sub
    assert sub is not None
    return state._replace(sub=flow.cond(due, lambda: sub_vectors.regroup(setup, sub), lambda: sub))


def share_best_solution(state: State) -> State:
    assert state.best_1 is not None
    elites = share_best(state.whole.elites, state.best_1)
    return state._replace(whole=state.whole._replace(elites=elites))


def control_evolution(
    setup: Setup, state: State, error: Array, paid: Array
) -> tuple[State, Diagnostics]:
    """Set when the next rebuild is due, and close the generation."""
    now = state.control
    longest = schedule.longest_interval(setup)
    following = control.advance(now)
    if setup.control == "adaptive":
        adapted = control.adapt(now, error, longest)
        following = optax.tree.where(state.generation == 0, following, adapted)
    elif setup.control == "checked":
        following = control.check(now, error > setup.config.tolerance, longest)
    following = optax.tree.where(paid, following, now)
    diagnostics = Diagnostics(
        spread=spread(state.whole.selected),
        rebuilt=control.rebuild_due(now) & paid & (state.model is not None),
        interval=following.interval,
        model_error=error,
        repairs=sum((m.repairs for m in (state.model, state.first_model) if m), jnp.int32(0)),
    )
    return state._replace(generation=state.generation + 1, control=following), diagnostics
