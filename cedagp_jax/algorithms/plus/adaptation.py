"""How the whole vectors' Gaussian moves, cools and changes shape after a generation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus.settings import PlusParams
from cedagp_jax.distributions import adaptive

_POWER = 0.7  # by which the rates follow the points in a generation, and the variables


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
    cooling: Array,
    params: PlusParams,
) -> adaptive.Gaussian:
    """The Gaussian after the generation `x` (g, d), whose local step may have `improved`.

    Rates rise with the points in a generation and fall with the variables.
    """
    count, d = x.shape
    more_points = (count / 2) ** _POWER
    fewer_variables = adaptive.FEW_VARIABLES / d
    pace = more_points * fewer_variables**_POWER

    # The mean follows the GP, not the best point, which on a rough function is only lucky.
    share = jnp.minimum(params.mean_rate * more_points**0.5, 1)
    drift = gaussian.mean + share * (forecast.centre - gaussian.mean)
    moved = adaptive.move_to(gaussian, jnp.where(improved, x[0], drift))

    # A successful local step shows how far the optimum is; otherwise the search cools. Both go
    # faster when the GP sees clearly, and moves that persist in one direction work against them.
    wanted = params.reach * jnp.linalg.norm(gaussian.whiten(x[:1]))
    follow = params.follow_rate * jnp.clip(jnp.log(wanted), -1, 1)
    growth = jnp.where(improved, follow, -params.cooling_rate)
    growth *= cooling * jnp.exp(params.clarity_gain * forecast.clarity)
    growth += params.persistence_rate * (moved.path @ moved.path - 1)
    growth = jnp.clip(pace * growth, -1, 0.5)

    # The shape stretches along the way travelled, and toward the GP's likeliest metric.
    # In many variables it must average for longer.
    caution = min(1.0, fewer_variables)
    path_rate = params.path_rate * caution**0.5
    metric_rate = params.metric_rate * caution**2
    stretch = path_rate * jnp.outer(moved.path, moved.path) - metric_rate * d * forecast.metric
    return adaptive.reshape(moved, growth, pace * stretch)
