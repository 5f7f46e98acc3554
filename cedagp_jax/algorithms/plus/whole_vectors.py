"""Population 2: whole vectors from a Gaussian with memory, screened and steered by the GP."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import local_step
from cedagp_jax.algorithms.plus.adaptation import Forecast, Verdict, adapt, no_forecast
from cedagp_jax.algorithms.plus.settings import Config, Params, Sizes
from cedagp_jax.distributions import adaptive
from cedagp_jax.evolution.population import Population, join, newborn
from cedagp_jax.evolution.selection import failures_last, rank_weights
from cedagp_jax.surrogates import local_gp
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.scaling import gaps_above_best, lower_median

TRUST_RADIUS = 1.9  # of the local step, in lengths of a typical draw
_LOCAL_STEP_PULL = 0.25  # on the selected set's centre, even when the step is not evaluated
_RAREST_LOCAL_STEP = 0.15
_LOOK_AHEAD = 2.5  # local steps by which the candidates lead, when those always succeed


class Model(NamedTuple):
    """The shared GP, and the Gaussian `frame` whose whitened coordinates it lives in."""

    gp: local_gp.LocalGP
    frame: adaptive.Gaussian


class Search(NamedTuple):
    """One run, from its opening to its restart. `training` holds the latest points, newest last.

    `cooling` multiplies the cooling rate, `success` is the local step's running success rate and
    `credit` its claim on the next generation. `spread` is the typical gap between recent values.
    `ledger` is for what a subclass keeps besides.
    """

    gaussian: adaptive.Gaussian
    training: Population
    tuning: local_gp.Tuning
    model: Model
    forecast: Forecast
    cooling: Array
    success: Array
    credit: Array
    spread: Array
    ledger: Any = ()


@dataclasses.dataclass(frozen=True)
class WholeVectors:
    """The steps of a `Search`, for one dimension and one set of sizes."""

    dim: int
    config: Config
    sizes: Sizes

    def start(self, gaussian: adaptive.Gaussian, cooling: Array) -> Search:
        training = newborn(jnp.tile(gaussian.mean, (self.sizes.training, 1)))
        zero = jnp.zeros_like(gaussian.step)
        return Search(
            gaussian=gaussian,
            training=training,
            tuning=local_gp.first_tuning(zero.dtype),
            model=Model(local_gp.blank(training.x), gaussian),
            forecast=no_forecast(gaussian.mean),
            cooling=jnp.asarray(cooling, zero.dtype),
            success=zero + 0.5,
            credit=zero,
            spread=zero + jnp.inf,
        )

    def record(self, search: Search, told: Population) -> Search:
        return search._replace(training=join(search.training, told).take(slice(len(told.y), None)))

    def scores(self, model: Model, x: Array, params: Params) -> tuple[Array, Prediction]:
        """Eq. 1 at (m, d) points, and the prediction behind it. A negative β rewards doubt."""
        prediction = local_gp.predict(model.gp, model.frame.whiten(x), self.config.kernel)
        alpha, beta = jnp.asarray(params.alpha), jnp.asarray(params.beta)
        return failures_last(self.config.score(*prediction, alpha, beta)), prediction

    def propose(self, search: Search, noise: Array, params: Params) -> tuple[Search, Array, Array]:
        """Refit the GP and choose a generation (g, d). Also says whether the fit was sound."""
        gaussian, count = search.gaussian, self.sizes.generation
        gaps, spread = gaps_above_best(search.training.y, search.training.exact)
        search = search._replace(spread=spread)
        # Mirrored pairs cancel the sampling noise in the selected set's mean.
        noise = jnp.concatenate([noise, -noise])
        if not self.config.use_gp:
            latest = search.training.take(slice(-max(count, 4 + self.dim), None))
            forecast = no_forecast(selected_centre(latest.x, latest.y))
            points = adaptive.sample(gaussian, noise[:count])
            return search._replace(forecast=forecast), points, jnp.bool_(True)

        search, metric, sound = self._refit(search, gaps)
        step = self._local_step(search) if self.config.use_local_step else gaussian.mean
        # Along a valley, the next fit needs points where the search is going, not where it was.
        ahead = gaussian.mean + _LOOK_AHEAD * search.success**2 * (step - gaussian.mean)
        candidates = adaptive.sample(gaussian._replace(mean=ahead), noise)
        scores, prediction = self.scores(search.model, candidates, params)
        points = winners(candidates, scores, count)
        centre = selected_centre(candidates, prediction.mean)
        clarity = local_gp.clarity(search.model.gp, prediction)
        search = search._replace(forecast=Forecast(centre, metric, clarity, jnp.bool_(False)))
        if self.config.use_local_step:
            search, points = self._with_local_step(search, points, step)
        return search, points, sound

    def learn(self, search: Search, told: Population, params: Params) -> Search:
        """Adapt the Gaussian to a generation's exact values, and train on them from now on."""
        better = told.y[0] < jnp.min(search.training.y)
        return self.record(self._adapt(search, told, better, search.cooling, params), told)

    def _adapt(
        self, search: Search, told: Population, better: Array, cooling: Array, params: Params
    ) -> Search:
        """`better` says whether the generation's first point beat the training set."""
        local = search.forecast.local
        improved = local & better
        success = search.success + jnp.where(local, 0.1 * (improved - search.success), 0)
        verdict = Verdict(improved, success)
        gaussian = adapt(search.gaussian, search.forecast, told.x, verdict, cooling, params)
        return search._replace(gaussian=gaussian, success=success)

    def _refit(self, search: Search, gaps: Array) -> tuple[Search, Array, Array]:
        """Condition the GP on the training set. A failed fit keeps the last GP."""
        (frame, z), used = training_frame(search), search.training.exact
        gp, gradients = local_gp.condition(search.tuning.theta, z, gaps, used, self.config.kernel)
        return self._retune(search, Model(gp, frame), gradients)

    def _retune(
        self, search: Search, model: Model, gradients: local_gp.Gradients
    ) -> tuple[Search, Array, Array]:
        """Take on `model` if it is sound. Also gives the metric's gradient, and whether it was."""
        sound = jnp.isfinite(jnp.sum(gradients.theta) + jnp.sum(gradients.metric))
        pace = min(2.0, (self.sizes.generation / 2) ** 0.5)
        refitted = local_gp.tune(search.tuning, gradients.theta, pace), model
        kept = local_gp.first_tuning(gradients.theta.dtype), search.model
        tuning, model = optax.tree.where(sound, refitted, kept)
        metric = jnp.where(sound, gradients.metric, 0)
        return search._replace(tuning=tuning, model=model), metric, sound

    def _local_step(self, search: Search) -> Array:
        gp, frame = search.model
        near = search.gaussian._replace(step=frame.step)
        radius = TRUST_RADIUS * search.gaussian.step / frame.step
        return local_step.minimise(lambda z: local_gp.mean(gp, z, self.config.kernel), near, radius)

    def _with_local_step(self, search: Search, points: Array, x: Array) -> tuple[Search, Array]:
        """Put the local step `x` first, as often as its record earns and if it is a new point."""
        earned = jnp.clip(search.success * self.sizes.generation, _RAREST_LOCAL_STEP, 1)
        credit = jnp.minimum(search.credit + earned, 2)
        known = jnp.any(jnp.all(search.training.x == x[None], axis=1) & search.training.exact)
        local = (credit >= 1) & ~known
        centre = search.forecast.centre + _LOCAL_STEP_PULL * (x - search.forecast.centre)
        forecast = search.forecast._replace(local=local, centre=centre)
        search = search._replace(credit=credit - local, forecast=forecast)
        return search, points.at[0].set(jnp.where(local, x, points[0]))


def training_frame(search: Search) -> tuple[adaptive.Gaussian, Array]:
    """The Gaussian scaled so that the training set has unit size, and that set (n, d) in it."""
    gaussian, (x, _, used) = search.gaussian, search.training
    size = lower_median(jnp.linalg.norm(gaussian.whiten(x), axis=1), used)
    frame = gaussian._replace(step=gaussian.step * size)
    return frame, jnp.where(used[:, None], frame.whiten(x), 0)


def winners(candidates: Array, scores: Array, count: int) -> Array:
    """The best of each of `count` groups, which is more varied than the best overall."""
    groups = scores.reshape(2 * count, -1)[:count]
    return candidates[jnp.argmin(groups, axis=1) + jnp.arange(count) * groups.shape[1]]


def selected_centre(x: Array, values: Array) -> Array:
    """The rank-weighted mean (d,) of the best quarter of (n, d) points."""
    return rank_weights(values, max(2, len(x) // 4)) @ x
