"""The loop of Fig. 1. The paper's five methods are this loop with parts left out."""

import dataclasses
import functools
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from cedagp_jax.algorithms.contract import Batch, Evaluations, check_values
from cedagp_jax.algorithms.diagnostics import Diagnostics, model_error, spread
from cedagp_jax.algorithms.paper import sub_vectors, whole_vectors
from cedagp_jax.algorithms.paper.judge import Judge, no_prediction
from cedagp_jax.algorithms.paper.settings import Config, Params
from cedagp_jax.algorithms.paper.surrogate import Model, Surrogate
from cedagp_jax.algorithms.start import first_population
from cedagp_jax.evolution import control
from cedagp_jax.evolution.exchange import share_best
from cedagp_jax.evolution.population import Population, join, newborn, remember
from cedagp_jax.numerics import flow
from cedagp_jax.numerics.batching import one_at_a_time
from cedagp_jax.surrogates.gp import Prediction

_LONGEST_INTERVAL = 4  # for adaptive control, in multiples of the starting interval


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
    model: Model | None


@dataclasses.dataclass(frozen=True)
class PaperMethod:
    """An EDA on whole vectors, with or without a surrogate and a coevolving population."""

    dim: int
    config: Config
    surrogate: Literal["gp", "rbf"] | None
    coevolution: bool

    def __post_init__(self) -> None:
        if self.coevolution and self._turns + self.config.elites > self.config.population:
            raise ValueError("population must be at least subvectors plus elites")
        if self.coevolution and self.config.offspring <= self.config.elites:
            raise ValueError("population must exceed twice the elites, to leave room for exchange")

    def init(self, key: Array, params: Params, known: Evaluations | None = None) -> State:
        config, dtype = self.config, jnp.result_type(params.alpha)
        key, draw = jax.random.split(key)
        pending = first_population(draw, (self._rows, self.dim), dtype, known)
        population_2, training = (
            pending.take(self._second),
            pending.take(slice(config.training_size)),
        )
        first = pending.x[: config.population if config.relaxed else config.selected]
        return State(
            key=key,
            generation=jnp.int32(0),
            known=jnp.sum(pending.exact),
            control=control.start(config.interval if self.surrogate else 1),
            pending=pending,
            prediction=no_prediction(population_2),
            whole=whole_vectors.blank(config, population_2.x),
            sub=sub_vectors.blank(first) if self.coevolution else None,
            context=pending.take(slice(1)),
            training=training,
            model=self._surrogate.blank(training) if self.surrogate else None,
        )

    def ask(self, state: State, params: Params) -> tuple[State, Batch]:
        """The first population, or a new generation of both populations."""
        judge, starting = Judge(self.config, params), state.generation == 0
        key, draw = jax.random.split(state.key)
        # One draw, since each compiles a generator of its own; 32 bits are random enough.
        shape = 1 + self.coevolution, self.config.offspring, self.dim + 1
        noise = jax.random.normal(draw, shape, "float32").astype(state.pending.x.dtype)
        bred = whole_vectors.breed(noise[0], state.whole)
        prediction, sub = no_prediction(bred), state.sub
        if state.model is not None:
            predict = functools.partial(self.predict, state)
            bred, prediction = self._candidates_first(bred, predict(bred.x), judge)
        if sub is not None:
            context, elites_2 = state.context.x[0], state.whole.elites.x
            sub, bests = sub_vectors.take_turns(
                noise[1, :, 1:], sub, context, elites_2, predict, judge
            )
            complete = jnp.concatenate([bests, sub_vectors.complete_vectors(sub)])
            bred = join(bred, newborn(jnp.resize(complete, bred.x.shape)))
        pending = optax.tree.where(starting, state.pending, bred)
        needed = jnp.where(starting, jnp.arange(self._rows) >= state.known, self._needed(state))
        state = state._replace(key=key, pending=pending, prediction=prediction, sub=sub)
        return state, Batch(pending.x, needed)

    def tell(
        self, state: State, batch: Batch, y: Array, params: Params
    ) -> tuple[State, Diagnostics]:
        """Rebuild the surrogate if that is due, select, fit Eq. 4 and exchange."""
        check_values(batch, y)
        judge, due = Judge(self.config, params), control.rebuild_due(state.control)
        told = state.pending._replace(x=batch.x).told(batch.needed, y)
        state = state._replace(pending=told, context=join(state.context, told).best())
        population_2, error = told.take(self._second), jnp.zeros((), told.y.dtype)
        if state.model is not None:
            predicted = batch.needed[self._second] & (state.generation > 0)
            error = model_error(population_2, state.prediction.mean, predicted)
            new = batch.needed | (state.generation == 0)
            state = state._replace(training=remember(state.training, told, new))
            state = self._rebuilt_if(due, state, judge)
        whole = whole_vectors.learn(state.whole, population_2, state.prediction, judge)
        if self.coevolution:
            whole = whole._replace(elites=share_best(whole.elites, state.context))
        schedule = self._next_control(state, error)
        diagnostics = Diagnostics(
            spread=spread(whole.selected),
            rebuilt=due & (self.surrogate is not None),
            interval=schedule.interval,
            model_error=error,
            repairs=jnp.int32(0) if state.model is None else state.model.repairs,
        )
        return state._replace(
            generation=state.generation + 1, control=schedule, whole=whole
        ), diagnostics

    def predict(self, state: State, x: ArrayLike) -> Prediction:
        """The current surrogate's ŷ and σ̂ at (m, d) points of the unit box."""
        if state.model is None:
            raise ValueError("this method has no surrogate")
        return self._surrogate.predict(state.model, jnp.asarray(x))

    @property
    def budget(self) -> int:
        """With the paper's settings, CEDA's is 600 + 100 × 3 + 20 × (90 + 30) = 3,300."""
        generations, interval = self.config.generations, self._interval(longest=False)
        each, rebuild = self._costs
        return self._rows + generations * each + generations // interval * rebuild

    def rounds(self, max_evals: int | None) -> int:
        if max_evals is None:
            return 1 + self.config.generations
        (each, rebuild), interval = self._costs, self._interval(longest=True)
        cycles = math.ceil(max(max_evals - self._rows, 0) / (interval * each + rebuild))
        return 1 + cycles * interval

    def _needed(self, state: State) -> Array:
        """Which rows get an exact value. It depends on the schedule alone, so vmap can share it."""
        config, due = self.config, control.rebuild_due(state.control)
        row = jnp.arange(config.population)
        if not self.coevolution:
            return due & (row < config.offspring)
        second = row < 1 + due * config.selected
        first = row < self._turns + due * config.elites
        return jnp.concatenate([second, first])

    def _candidates_first(
        self, bred: Population, prediction: Prediction, judge: Judge
    ) -> tuple[Population, Prediction]:
        """Lead with the best offspring, then those that a rebuild would evaluate."""
        count, rows = self.config.offspring, jnp.arange(self.config.population)
        scores = judge.scores(bred, prediction)[:count]
        if self.config.rebuild_on == "selected":
            rows = rows.at[:count].set(jnp.argsort(scores))
        else:
            best = jnp.argmin(scores)
            rows = rows.at[best].set(0).at[0].set(best)
        return bred.take(rows), Prediction(prediction.mean[rows], prediction.std[rows])

    def _rebuilt_if(self, due: Array, state: State, judge: Judge) -> State:
        """Refit the surrogate, rescore population 2 and regroup population 1."""
        assert state.model is not None
        relaxed, params = self.config.relaxed, judge.params
        given = state.model, state.prediction, state.training, state.pending.x[self._second], params
        last, prediction, training, x, params = given if relaxed else jax.lax.stop_gradient(given)

        def refit() -> tuple[Model, Prediction]:
            model = self._surrogate.rebuild(last, training, params)
            return model, self._surrogate.predict(model, x)

        # Truncation passes no derivative, and fits differ in length, so each seed takes its own.
        if_due = functools.partial(flow.cond, due, refit, lambda: (last, prediction))
        model, prediction = if_due() if relaxed else one_at_a_time(if_due)
        state = state._replace(model=model, prediction=prediction)
        if (old := state.sub) is None:
            return state

        def regroup() -> sub_vectors.SubVectors:
            population_1 = state.pending.take(slice(self.config.population, None))
            first = sub_vectors.from_exact_values(population_1, judge)
            sub = optax.tree.where(state.generation == 0, first, old)
            return sub_vectors.regroup(sub, state.whole.selected, self.config)

        return state._replace(sub=flow.cond(due, regroup, lambda: old))

    def _next_control(self, state: State, error: Array) -> control.Control:
        fixed = control.advance(state.control)
        if self.config.control == "fixed" or self.surrogate is None:
            return fixed
        adapted = control.adapt(state.control, error, self._interval(longest=True))
        return optax.tree.where(state.generation == 0, fixed, adapted)

    def _interval(self, longest: bool) -> int:
        if self.surrogate is None:
            return 1
        stretched = longest and self.config.control == "adaptive"
        return self.config.interval * (_LONGEST_INTERVAL if stretched else 1)

    @property
    def _costs(self) -> tuple[int, int]:
        """Exact evaluations in every generation, and the extra ones at a rebuild."""
        if self.coevolution:
            return 1 + self._turns, self.config.selected + self.config.elites
        return 0, self.config.offspring

    @property
    def _surrogate(self) -> Surrogate:
        assert self.surrogate is not None
        return Surrogate(self.surrogate, self.config)

    @property
    def _turns(self) -> int:
        return min(self.config.subvectors, self.dim)

    @property
    def _rows(self) -> int:
        return self.config.population * (2 if self.coevolution else 1)

    @property
    def _second(self) -> slice:
        return slice(self.config.population)
