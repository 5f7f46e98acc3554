"""Fitness from a surrogate: rebuild it on raw evaluations, predict, and score by Eq. 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.paper.settings import Config, Params
from cedagp_jax.algorithms.parts import takes_mask
from cedagp_jax.evolution.population import Population
from cedagp_jax.evolution.selection import Selection, failures_last, relaxed_truncate, truncate
from cedagp_jax.numerics import linalg
from cedagp_jax.numerics.pytrees import Filtered, as_arrays, cast_like
from cedagp_jax.surrogates import prior_gp
from cedagp_jax.surrogates.gp import Posterior, Prediction
from cedagp_jax.surrogates.scaling import Scaling, fit_scaling, without_penalties

_LEAST_SHARE = 0.5  # of the variance, that a trend must explain


class Trend(NamedTuple):
    """The learned mean of a `prior`, which is held as arrays, times a `weight`."""

    prior: Filtered
    weight: Array

    def __call__(self, x: Array) -> Array:
        return self.weight * _learned_mean(self.prior.value, x)


class ScaledModel(NamedTuple):
    """The `surrogate` and what it has `fitted`, both `held` as arrays, with their scalings.

    `repairs` counts failed fits and added jitter. With a prior, it models what the `trend` leaves.
    """

    inputs: Scaling
    outputs: Scaling
    held: Filtered
    repairs: Array
    trend: Trend | None = None

    @property
    def surrogate(self) -> Any:
        return self.held.value[0]

    @property
    def fitted(self) -> Any:
        return self.held.value[1]


def blank(config: Config, key: Array, training: Population) -> ScaledModel:
    """The model before any value."""
    x = jnp.zeros_like(training.x)
    surrogate = config.surrogate
    assert surrogate is not None
    held = Filtered((surrogate, as_arrays(surrogate.init(key, x), x.dtype)))
    trend = None if config.prior is None else Trend(Filtered(config.prior), x[0, 0])
    scalings = Scaling(x[0], x[0] + 1), Scaling(x[0, 0], x[0, 0] + 1)
    return ScaledModel(*scalings, held, jnp.int32(0), trend)


def rebuild(surrogate: Any, last: ScaledModel, training: Population, unfilled: bool) -> ScaledModel:
    """Section 3.4.1: the model of the `training` set, which may as yet be `unfilled`."""
    used = (training.exact,) if unfilled and takes_mask(surrogate) else ()
    if unfilled:
        training = training.take(jnp.arange(len(training.y)) % jnp.sum(training.exact))
    values = without_penalties(training.x, training.y)
    inputs = fit_scaling(training.x, *used)
    x = jax.vmap(inputs.apply)(training.x)
    if (trend := last.trend) is not None:
        trend = trend._replace(
            weight=_weight(_learned_mean(trend.prior.value, training.x), x, values)
        )
        values -= trend(training.x)
    outputs = fit_scaling(values, *used)
    y = outputs.apply(values)
    fitted = surrogate.fit(last.fitted, x, y, *used)
    held = cast_like(Filtered((surrogate, as_arrays(fitted))), last.held)
    jitters = fitted.jitters if isinstance(fitted, Posterior) else 0
    return ScaledModel(inputs, outputs, held, last.repairs + jitters, trend)


def predict(model: ScaledModel, x: Array) -> Prediction:
    """ŷ and σ̂ at (m, d) points of the unit box, in the objective's units."""
    return _unscaled(
        model, x, *model.surrogate.predict(model.fitted, jax.vmap(model.inputs.apply)(x))
    )


def predict_in_context(model: ScaledModel, x: Array, active: Array) -> Prediction:
    """`predict`, at points that differ only in the `active` (d,) variables."""
    if not hasattr(model.surrogate, "predict_in_context"):
        return predict(model, x)
    z = jax.vmap(model.inputs.apply)(x)
    return _unscaled(model, x, *model.surrogate.predict_in_context(model.fitted, z, z[0], active))


def length_scales(model: ScaledModel) -> Array | None:
    """Those of the surrogate (d,), in box widths, if it has any."""
    if not hasattr(model.surrogate, "length_scales"):
        return None
    return model.inputs.spread * model.surrogate.length_scales(model.fitted)


def _unscaled(model: ScaledModel, x: Array, mean: Array, std: Array) -> Prediction:
    dtype = model.outputs.spread.dtype
    mean = model.outputs.undo(mean.astype(dtype))
    mean = mean if model.trend is None else mean + model.trend(x)
    return Prediction(mean, model.outputs.spread * std.astype(dtype))


def _learned_mean(prior: prior_gp.PriorGP, x: Array) -> Array:
    return prior_gp.embed(prior, x, prior_gp.OutputWarp.LINEAR, prior_gp.Adjustment()).mean


def _weight(learned: Array, z: Array, values: Array) -> Array:
    """Of the `learned` mean (n,) in the `values`, or 0 if it explains too little of them.

    A plane in the standardised points `z` (n, d) stands for how this problem differs from others.
    """
    both = jnp.stack([learned, values], axis=1)
    scaling = fit_scaling(both)
    both = scaling.apply(both)
    gram = linalg.plus_diagonal(z.T @ z, jnp.sqrt(jnp.finfo(z.dtype).eps) * len(z))
    learned, values = (both - z @ (linalg.invert(gram) @ (z.T @ both))).T
    slope = learned @ values / (learned @ learned + jnp.finfo(z.dtype).eps)
    explains = (slope > 0) & (slope * (learned @ values) > _LEAST_SHARE * values @ values)
    return jnp.where(explains, slope * scaling.spread[1] / scaling.spread[0], 0)


class Scorer(NamedTuple):
    """Eq. 1 and truncation under one set of settings."""

    config: Config
    params: Params

    def scores(self, population: Population, prediction: Prediction) -> Array:
        """Eq. 1 for each of n individuals: (n,). An exact value stands in for ŷ, with σ̂ = 0."""
        failed = population.exact & ~jnp.isfinite(population.y)
        mean = jnp.where(population.exact & ~failed, population.y, prediction.mean)
        std = jnp.where(population.exact, 0, prediction.std)
        alpha = jnp.asarray(self.params.alpha)
        beta = jnp.asarray(self.params.beta)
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
