"""The shared GP, of the objective and any constraints, in coordinates that move with the search."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import Setup
from cedagp_jax.distributions.adaptive import Gaussian
from cedagp_jax.surrogates import local_gp
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.scaling import lower_median


class Model(NamedTuple):
    """The `gp` in the whitened coordinates of `frame`."""

    gp: local_gp.LocalGP
    frame: Gaussian


def refit(
    setup: Setup, last: local_gp.Tuning, gaussian: Gaussian, training: Observed, gaps: Array
) -> tuple[Model, local_gp.Tuning, Array, Array]:
    """Condition on the training set and take one step up Eq. 7. A failed fit gives a flat GP.

    Also gives the next tuning, the likelihood's gradient in the metric (d, d), and whether the fit
    was sound.
    """
    frame, z = training_frame(gaussian, training)
    gp, gradients = local_gp.condition(
        last.theta, z, gaps, training.outputs[:, 1:], training.exact, setup.config.kernel
    )
    sound = jnp.isfinite(jnp.sum(gradients.theta) + jnp.sum(gradients.metric))
    tuning = local_gp.tune(last, gradients.theta, min(2.0, (setup.generation / 2) ** 0.5))
    blank = local_gp.blank(z, training.outputs.shape[1]), local_gp.first_tuning(z.dtype)
    gp, tuning = optax.tree.where(sound, (gp, tuning), blank)
    return Model(gp, frame), tuning, jnp.where(sound, gradients.metric, 0), sound


def mean(setup: Setup, model: Model, x: Array) -> Array:
    """Eq. 9 at (p, d) points, in warped units: (1 + m, p)."""
    return local_gp.mean(model.gp, model.frame.whiten(x), setup.config.kernel)


def predict(setup: Setup, model: Model, x: Array) -> Prediction:
    """Eq. 9 and 10 at (p, d) points, in warped units: (1 + m, p) each."""
    return local_gp.predict(model.gp, model.frame.whiten(x), setup.config.kernel)


def training_frame(gaussian: Gaussian, training: Observed) -> tuple[Gaussian, Array]:
    """The Gaussian scaled so that the training set has unit size, and that set (n, d) in it."""
    x, _, used = training
    size = lower_median(jnp.linalg.norm(gaussian.whiten(x), axis=1), used)
    frame = gaussian._replace(step=gaussian.step * size)
    return frame, jnp.where(used[:, None], frame.whiten(x), 0)
