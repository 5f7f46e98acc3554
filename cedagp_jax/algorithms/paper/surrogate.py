"""The paper's surrogate on raw evaluations: standardise, rebuild a GP or RBF network, score."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.paper.settings import Config, Params
from cedagp_jax.evolution.population import Population
from cedagp_jax.surrogates import gp, gp_fit, rbf
from cedagp_jax.surrogates.scaling import Scaling, fit_scaling, tame


class Model(NamedTuple):
    """A fitted GP or network with its scalings.

    `repairs` counts failed fits and added jitter.
    """

    inputs: Scaling
    outputs: Scaling
    fitted: gp.Posterior | rbf.Network
    repairs: Array


def blank(kind: Literal["gp", "rbf"], training: Population) -> Model:
    """A model of the right shapes that predicts zero, for the state before any value."""
    x, zeros = jnp.zeros_like(training.x), jnp.zeros_like(training.y)
    one, none = jnp.ones((), x.dtype), jnp.int32(0)
    theta = gp_fit.default_hyperparameters(x)
    posterior = gp.Posterior(theta, x, zeros, jnp.diag(zeros + 1), none)
    fitted = posterior if kind == "gp" else rbf.Network(x, one, zeros)
    return Model(Scaling(x[0], x[0] + 1), Scaling(zeros[0], one), fitted, none)


def rebuild(config: Config, last: Model, training: Population, params: Params) -> Model:
    """Section 3.4.1, warm-started. If the fit fails, the `last` model stays."""
    values = tame(training.y)
    inputs, outputs = fit_scaling(training.x), fit_scaling(values)
    x, y = jax.vmap(inputs.apply)(training.x), outputs.apply(values)
    if isinstance(last.fitted, gp.Posterior):
        posterior = _fit_gp(config, last.fitted.theta, x, y, params)
        posterior = posterior._replace(kernel=last.fitted.kernel)
        model = Model(inputs, outputs, posterior, last.repairs + posterior.jitters)
    else:
        model = Model(inputs, outputs, rbf.fit(x, y), last.repairs)
    sound = jnp.all(jnp.isfinite(model.fitted.weights))
    return optax.tree.where(sound, model, last._replace(repairs=last.repairs + 1))


def predict(config: Config, model: Model, x: Array) -> gp.Prediction:
    """ŷ and σ̂ at (m, d) points of the unit box, in the objective's units."""
    x = jax.vmap(model.inputs.apply)(x)
    if isinstance(model.fitted, gp.Posterior):
        mean, std = gp.predict(model.fitted, x, config.kernel)
    else:
        mean, std = rbf.predict(model.fitted, x), jnp.zeros_like(x[:, 0])
    return gp.Prediction(model.outputs.undo(mean), model.outputs.spread * std)


def _fit_gp(
    config: Config,
    last: gp.Hyperparameters,
    x: Array,
    y: Array,
    params: Params,
) -> gp.Posterior:
    priors = gp_fit.Priors(params.length_pull, params.scale_pull, params.noise_floor)
    settings: dict[str, Any] = {
        # At the noise floor the likelihood is flat in σ_n², and a warm start would stay there.
        "start": last._replace(noise=jnp.maximum(last.noise, 1e-6)),
        "kernel": config.kernel,
        "optimizer": config.optimizer,
        "learn_noise": config.learn_noise,
        "learning_rate": params.learning_rate,
    }
    if config.relaxed:  # implicit derivatives hold only at the optimum
        theta = gp_fit.fit(x, y, priors, **settings)
        return gp.condition(theta, x, y, config.kernel)
    return gp_fit.recondition(x, y, priors, None, steps=config.fit_steps, **settings)[0]
