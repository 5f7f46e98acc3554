"""The shared GP, of the objective and any constraints, in coordinates that move with the search."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import PlusSetup
from cedagp_jax.distributions.adaptive import Gaussian
from cedagp_jax.surrogates import local_gp
from cedagp_jax.surrogates.fitting import Tuning
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.scaling import gaps_above_best, lower_median


class WhitenedGP(NamedTuple):
    """The `gp` in the whitened coordinates of `frame`."""

    gp: local_gp.LocalGP
    frame: Gaussian


class Refit(NamedTuple):
    """A `model`, the next `tuning`, and the likelihood's gradient in the `metric` (d, d).

    Unless the fit was `sound`, the model is flat.
    """

    model: WhitenedGP
    tuning: Tuning
    metric: Array
    sound: Array


def refit(
    setup: PlusSetup,
    last: Tuning,
    gaussian: Gaussian,
    training: Observed,
    learning_rate: Array | float,
) -> Refit:
    """Condition on the training set and take one step up Eq. 7."""
    config = setup.config
    used = training.exact
    frame, z = training_frame(gaussian, training)
    gaps = gaps_above_best(training.outputs[:, 0], used)[0]
    choose = functools.partial(local_gp.likeliest_warps, gaps, training.outputs[:, 1:], used)
    pace = min(2.0, (setup.generation / 2) ** 0.5)
    gp, tuning, metric, sound = local_gp.step(
        last, z, used, choose, config.kernel, config.optimizer, learning_rate, pace
    )
    fit = Refit(WhitenedGP(gp, frame), tuning, metric, sound)
    return optax.tree.where(sound, fit, no_fit(setup, frame, training))


def no_fit(setup: PlusSetup, frame: Gaussian, training: Observed) -> Refit:
    gp = local_gp.blank(training.x, training.outputs.shape[1])
    tuning = local_gp.first_tuning(setup.config.optimizer, training.x.dtype)
    return Refit(WhitenedGP(gp, frame), tuning, jnp.zeros_like(frame.shape), jnp.bool_(False))


def mean(setup: PlusSetup, model: WhitenedGP, x: Array) -> Array:
    """Eq. 9 at (p, d) points, in warped units: (1 + m, p)."""
    return local_gp.mean(model.gp, model.frame.whiten(x), setup.config.kernel)


def predict(setup: PlusSetup, model: WhitenedGP, x: Array) -> Prediction:
    """Eq. 9 and 10 at (p, d) points, in warped units: (1 + m, p) each."""
    return local_gp.predict(model.gp, model.frame.whiten(x), setup.config.kernel)


def training_frame(gaussian: Gaussian, training: Observed) -> tuple[Gaussian, Array]:
    """The Gaussian scaled so that the training set has unit size, and that set (n, d) in it."""
    x, _, used = training
    size = lower_median(jnp.linalg.norm(gaussian.whiten(x), axis=1), used)
    frame = gaussian._replace(step=gaussian.step * size)
    return frame, jnp.where(used[:, None], frame.whiten(x), 0)
