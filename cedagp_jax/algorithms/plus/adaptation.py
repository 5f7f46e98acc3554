"""How the whole vectors' Gaussian moves, cools and changes shape after a generation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.settings import PlusParams
from cedagp_jax.distributions import adaptive

_SURE_REACH = 1.7  # `params.reach`, when all local steps succeed


class Forecast(NamedTuple):
    """What the GP said of a generation, kept until the exact values arrive.

    `centre` (d,) is that of the selected candidates, `metric` (d, d) the likelihood's gradient and
    `clarity` the GP's signal over its doubt; `signal` is over the noise alone. `local` says whether
    point 0 is the local step, and `binding` whether a constraint held that step back.
    """

    centre: Array
    metric: Array
    clarity: Array
    signal: Array
    local: Array
    binding: Array


def no_forecast(centre: Array) -> Forecast:
    d = len(centre)
    dtype = centre.dtype
    no = jnp.bool_(False)
    zero = jnp.zeros((), dtype)
    return Forecast(centre, jnp.zeros((d, d), dtype), zero, zero, no, no)


def adapt(
    gaussian: adaptive.Gaussian,
    forecast: Forecast,
    x: Array,
    improved: Array,
    success: Array,
    cooling: Array,
    params: PlusParams,
) -> adaptive.Gaussian:
    """The Gaussian after the generation `x` (g, d), whose local step may have `improved`.

    Rates rise with the points in a generation and fall with the variables; the powers are tuned.
    """
    count, d = x.shape
    trust = jnp.minimum(0.3 + 1.4 * success, 1)  # low on rough functions, where moves are luck
    more_points = (count / 2) ** 0.7
    fewer_variables = 10 / d

    # The mean follows the GP, not the best point, which on a rough function is only lucky.
    share = jnp.minimum(params.mean_rate * more_points**0.5, 1)
    drift = gaussian.mean + share * (forecast.centre - gaussian.mean)
    moved = adaptive.move_to(gaussian, jnp.where(improved, x[0], drift))

    # A successful local step shows how far the optimum is; otherwise the search cools. Both go
    # faster when the GP sees clearly, and moves that persist in one direction work against them.
    reach = jnp.linalg.norm(gaussian.whiten(x[:1]))
    wanted = reach * ((1 - success) * params.reach + success * _SURE_REACH)
    follow = params.follow_rate * jnp.clip(jnp.log(wanted), -1, 1)
    growth = jnp.where(improved, follow, -params.cooling_rate * jnp.sqrt(trust))
    growth *= cooling * jnp.exp(params.clarity_gain * forecast.clarity)
    growth += params.persistence_rate * (moved.path @ moved.path - 1)
    growth = jnp.clip(more_points * fewer_variables**0.8 * growth, -1, 0.5)

    # The shape stretches along the way travelled, and toward the GP's likeliest metric.
    # Its d² entries outgrow the training set, so past ten variables it must average for longer.
    caution = min(1.0, fewer_variables)
    path_rate = trust * params.path_rate * fewer_variables**0.4 * caution**0.8
    metric_rate = params.metric_rate * fewer_variables**1.1 * caution**1.5
    stretch = path_rate * jnp.outer(moved.path, moved.path) - metric_rate * d * forecast.metric
    return adaptive.reshape(moved, growth, more_points * stretch)
