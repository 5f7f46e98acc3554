"""Population 2: whole vectors from a Gaussian with memory, screened and steered by the GP."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import feasible_step, local_step, model, noise, proposals
from cedagp_jax.algorithms.plus.adaptation import Forecast, adapt, no_forecast
from cedagp_jax.algorithms.plus.observed import Observed, nothing_observed, observe
from cedagp_jax.algorithms.plus.proposals import Pending
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup, ample
from cedagp_jax.distributions import adaptive
from cedagp_jax.evolution.selection import failures_last, rank_weights
from cedagp_jax.numerics import flow
from cedagp_jax.surrogates import local_gp
from cedagp_jax.surrogates.fitting import Tuning
from cedagp_jax.surrogates.scaling import gaps_above_best

_NEAR = 3.0  # in lengths of a typical draw


class WholeVectorSearch(NamedTuple):
    """`training` holds the latest points, newest last, and the GP sees a `window` of them.

    `cooling` multiplies the cooling rate, `success` is the local step's running success rate and
    `credit` its claim on the next generation. `spread` is the typical gap between recent values.
    """

    gaussian: adaptive.Gaussian
    training: Observed
    tuning: Tuning
    forecast: Forecast
    cooling: Array
    success: Array
    credit: Array
    spread: Array
    window: Array

    @property
    def trained_on(self) -> Observed:
        age = jnp.arange(len(self.training.x), 0, -1, dtype=self.window.dtype)
        return observe(*self.training[:2], self.training.exact & (age <= self.window))


def start(
    setup: PlusSetup, gaussian: adaptive.Gaussian, cooling: Array | float
) -> WholeVectorSearch:
    zero = jnp.zeros_like(gaussian.step)
    gaussian = setup.parts.grid.keep_moving(gaussian)
    return WholeVectorSearch(
        gaussian=gaussian,
        training=nothing_observed(gaussian.mean, setup.training, setup.parts.constraints),
        tuning=local_gp.first_tuning(setup.config.optimizer, zero.dtype),
        forecast=no_forecast(gaussian.mean),
        cooling=jnp.asarray(cooling, zero.dtype),
        success=zero + 0.5,
        credit=zero,
        spread=zero + jnp.inf,
        window=zero + (ample(setup.dim) if setup.parts.noisy else setup.training),
    )


def primed(search: WholeVectorSearch, known: Observed) -> WholeVectorSearch:
    """`search`, trained on the exact rows of `known`, of which the last stay longest."""
    window = jnp.maximum(search.window, jnp.sum(known.exact, dtype=search.window.dtype))
    return search._replace(training=search.training.followed_by(known), window=window)


def follow(search: WholeVectorSearch, told: Observed, gains: Array) -> WholeVectorSearch:
    """The exchange: move to a sub-vector that `gains` (b,), and train on those that are near."""
    gaussian = search.gaussian
    winner = told.x[jnp.argmax(gains)]
    jump = jnp.linalg.norm(gaussian.whiten(winner[None])) / _NEAR
    # After a long jump the old points say less, and the new place needs a wider look.
    step = jnp.minimum(gaussian.step * jnp.maximum(1, jump) ** 0.3, jnp.maximum(gaussian.step, 0.2))
    moved = gaussian._replace(mean=winner, step=step)
    gaussian = optax.tree.where(jnp.max(gains) > 0, moved, gaussian)
    training = search.training.followed_by(told._replace(exact=told.exact & near(gaussian, told.x)))
    return search._replace(gaussian=gaussian, training=training)


def near(gaussian: adaptive.Gaussian, x: Array) -> Array:
    """Which points (n, d) are of use to a GP of the Gaussian's neighbourhood."""
    return jnp.linalg.norm(gaussian.whiten(x), axis=1) < _NEAR


def propose(
    setup: PlusSetup,
    search: WholeVectorSearch,
    draws: Array,
    pending: Pending | None,
    params: PlusParams,
) -> tuple[WholeVectorSearch, Array, Array]:
    """Refit the GP and choose a generation (g, d). Also says whether the fit was sound."""
    if setup.parts.noisy:
        fit, wild = noise.refit(setup, search.tuning, search.gaussian, search.trained_on, params)
        kept = search.training.exact & ~wild
        search = search._replace(training=observe(*search.training[:2], kept))
    elif setup.config.use_gp:
        fit = model.refit(
            setup, search.tuning, search.gaussian, search.trained_on, params.learning_rate
        )
    gaussian = search.gaussian
    training = search.trained_on
    grid = setup.parts.grid
    spread = gaps_above_best(training.outputs[:, 0], training.exact)[1]
    # Until a run has a feasible point, its values say nothing about when to give it up.
    infeasible = jnp.isinf(jnp.min(training.y)) & jnp.isfinite(jnp.min(training.outputs[:, 0]))
    search = search._replace(spread=jnp.where(infeasible, jnp.inf, spread))
    draws = jnp.concatenate([draws, -draws])  # pairs cancel the noise in the selected set's mean
    if not setup.config.use_gp:
        latest = training.take(slice(-max(setup.generation, 4 + setup.dim), None))
        search = search._replace(forecast=no_forecast(_selected_centre(latest.x, latest.y)))
        return search, adaptive.sample(gaussian, draws[: setup.generation]), jnp.bool_(True)

    fitted, tuning, metric, sound = fit
    search = search._replace(tuning=tuning)
    step = _local_step(setup, search, fitted, draws, params)
    # Along a valley, the next fit needs points where the search is going, not where it was.
    trusted = noise.trusted(search.forecast.signal) if setup.parts.noisy else True
    steered = setup.config.use_local_step & trusted
    lead = jnp.where(steered, params.look_ahead, 0) * search.success**2
    ahead = gaussian._replace(mean=gaussian.mean + lead * (step.x - gaussian.mean))
    candidates = grid.snap(adaptive.sample(ahead, draws))
    means, stds = model.predict(setup, fitted, candidates)
    merits = means[0] + step.prices @ jnp.maximum(means[1:], 0)
    taken = proposals.crowded(pending, candidates, ahead.mean, gaussian.inverse)
    scores = jnp.where(taken, jnp.inf, _scores(setup, merits, stds[0], params))
    points = _winners(candidates, scores, setup.generation)
    clarity = local_gp.clarity(fitted.gp, means[0], stds[0])
    signal = local_gp.clarity(fitted.gp, means[0], 0 * stds[0])
    centre = _selected_centre(candidates, merits)
    search = search._replace(
        forecast=Forecast(centre, metric, clarity, signal, jnp.bool_(False), step.binding)
    )
    if setup.config.use_local_step:
        search, points = _with_local_step(search, points, step.x, pending, params)
    return search, points, sound


def learn(
    setup: PlusSetup,
    search: WholeVectorSearch,
    told: Observed,
    impatience: Array,
    params: PlusParams,
) -> WholeVectorSearch:
    """Adapt the Gaussian to a generation's exact values, and train on them from now on.

    `impatience` hastens cooling, and discounts a persistent path, which has led nowhere.
    """
    forecast = search.forecast
    cooling = search.cooling * (1 + impatience)
    persistence = jnp.maximum(1 - impatience, 0)
    improved = forecast.local & search.training.beaten_by(told)[0]
    if setup.parts.noisy:
        improved &= noise.trusted(forecast.signal)
        cooling *= noise.cooling(forecast.signal)
        persistence *= noise.persistence(forecast.signal)
        search = search._replace(window=noise.window(setup, search.window, forecast.signal))
    judged = forecast.local & told.exact[0]
    success = search.success + jnp.where(
        judged, 0.1 * (jnp.where(improved, 1, 0) - search.success), 0
    )
    params = params._replace(persistence_rate=persistence * params.persistence_rate)
    gaussian = adapt(search.gaussian, forecast, told.x, improved, success, cooling, params)
    gaussian = setup.parts.grid.keep_moving(gaussian)
    training = search.training.followed_by(told)
    return search._replace(gaussian=gaussian, success=success, training=training)


def _local_step(
    setup: PlusSetup,
    search: WholeVectorSearch,
    fitted: model.WhitenedGP,
    draws: Array,
    params: PlusParams,
) -> feasible_step.FeasibleStep:
    """The minimiser of the GP's mean. Constraints cost nothing until they stand in its way."""
    gaussian = search.gaussian
    constraints = setup.parts.constraints
    grid = setup.parts.grid

    def within_limits() -> feasible_step.FeasibleStep:
        return feasible_step.minimise(setup, fitted, gaussian, search.training, draws, params)

    def objective(z: Array) -> Array:
        return local_gp.mean(fitted.gp, z, setup.config.kernel)[0]

    if grid.axes:
        return within_limits()
    radius = params.trust_radius * gaussian.step / fitted.frame.step
    x = local_step.minimise(objective, gaussian._replace(step=fitted.frame.step), radius)
    free = feasible_step.FeasibleStep(x, jnp.zeros(constraints, x.dtype), jnp.bool_(False))
    if not constraints:
        return free
    nearby = jnp.concatenate([x[None], adaptive.sample(gaussian, draws)])
    return flow.cond(feasible_step.blocked(setup, fitted, nearby), within_limits, lambda: free)


def _with_local_step(
    search: WholeVectorSearch, points: Array, x: Array, pending: Pending | None, params: PlusParams
) -> tuple[WholeVectorSearch, Array]:
    """Put the local step `x` first, as often as its record earns and if it is a new point."""
    credit = jnp.minimum(search.credit + jnp.minimum(search.success * len(points), 1), 2)
    known = jnp.any(jnp.all(search.training.x == x[None], axis=1) & search.training.exact)
    known |= proposals.crowded(pending, x[None], search.gaussian.mean, search.gaussian.inverse)[0]
    local = (credit >= 1) & ~known
    centre = search.forecast.centre + params.step_pull * (x - search.forecast.centre)
    forecast = search.forecast._replace(local=local, centre=centre)
    search = search._replace(credit=credit - jnp.where(local, 1, 0), forecast=forecast)
    return search, points.at[0].set(jnp.where(local, x, points[0]))


def _scores(setup: PlusSetup, mean: Array, std: Array, params: PlusParams) -> Array:
    """Eq. 1. A negative β rewards doubt."""
    alpha = jnp.asarray(params.alpha)
    beta = jnp.asarray(params.beta)
    return failures_last(setup.config.score(mean, std, alpha, beta))


def _winners(candidates: Array, scores: Array, count: int) -> Array:
    """The best of each of `count` groups, which is more varied than the best overall."""
    groups = scores.reshape(2 * count, -1)[:count]
    return candidates[jnp.argmin(groups, axis=1) + jnp.arange(count) * groups.shape[1]]


def _selected_centre(x: Array, values: Array) -> Array:
    """The rank-weighted mean (d,) of the best quarter of (n, d) points."""
    return rank_weights(values, max(2, len(x) // 4)) @ x
