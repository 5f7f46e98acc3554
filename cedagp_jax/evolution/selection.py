"""Selection by Eq. 1: truncation, its differentiable relaxation, and elitism."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from cedagp_jax.numerics.signatures import shapes

Score = Callable[[Array, Array, Array, Array], Array]
_TAIL = 4.0  # standard deviations


class Selection(NamedTuple):
    """The selected `rows`, best first, and their `weights`. The first rows are the elites."""

    rows: Array
    weights: Array


def equation_1(mean: Array, std: Array, alpha: Array, beta: Array) -> Array:
    """Eq. 1: α·ŷ + β·σ̂; lower is better. An exact value has σ̂ = 0."""
    _check_alike(mean, std)
    return alpha * mean + beta * std


def log_expected_improvement(mean: Array, std: Array, best: Array) -> Array:
    """log E[max(`best` − y, 0)] for normal y. Far in the tail it would underflow: an asymptote."""
    _check_alike(mean, std)
    z = (best - mean) / std
    body = jnp.maximum(z, -_TAIL)
    tail = jnp.minimum(z, -_TAIL)
    inner = jnp.log(body * norm.cdf(body) + norm.pdf(body))
    return jnp.log(std) + jnp.where(z > -_TAIL, inner, norm.logpdf(tail) - jnp.log(tail**2 + 3))


def failures_last(scores: Array) -> Array:
    """Scores with NaN and ±inf turned to +inf."""
    return jnp.where(jnp.isfinite(scores), scores, jnp.inf)


@shapes(scores="n")
def truncate(scores: Array, count: int) -> Selection:
    """The `count` lowest of (n,) scores, each of weight 1."""
    return Selection(jnp.argsort(failures_last(scores))[:count], jnp.ones(count, scores.dtype))


@shapes(scores="n", temperature="")
def relaxed_truncate(scores: Array, count: int, temperature: Array | float) -> Selection:
    """All n rows, weighted by a sigmoid about the cut between ranks `count` and `count` + 1.

    The sigmoid's width is `temperature` times the distance from the best score to the cut, so
    the scale of the objective does not matter. As it falls, this tends to `truncate`.
    """
    rows = jnp.argsort(failures_last(scores))
    finite = jnp.isfinite(scores[rows])
    ordered = jnp.where(finite, scores[rows], 0)
    last = jnp.sum(finite) - 1
    cut = (ordered[jnp.minimum(count - 1, last)] + ordered[jnp.minimum(count, last)]) / 2
    width = temperature * jnp.where(cut > ordered[0], cut - ordered[0], 1)
    weights = jax.nn.sigmoid((cut - ordered) / width)
    return Selection(rows, jnp.where(finite, weights, jnp.finfo(scores.dtype).eps))


@shapes(scores="n")
def rank_weights(scores: Array, count: int) -> Array:
    """Weights (n,) that sum to 1 over the `count` lowest scores, falling with log rank."""
    index = jnp.arange(len(scores))
    scores = failures_last(scores)
    ahead = (scores[None] < scores[:, None]) | (
        (scores[None] == scores[:, None]) & (index[None] < index[:, None])
    )
    weights = jnp.maximum(
        jnp.log((count + 0.5) / (1 + jnp.sum(ahead, axis=1, dtype=scores.dtype))), 0
    )
    return weights / jnp.sum(weights)


def _check_alike(mean: Array, std: Array) -> None:
    """A column and a row would broadcast to a matrix. One number may stand for all."""
    arrays = [jnp.asarray(each) for each in (mean, std) if jnp.size(each) > 1]
    if len(arrays) > 1:
        rule = "mean and std must have one shape"
        chex.assert_equal_shape(arrays, exception_type=ValueError, custom_message=rule)
