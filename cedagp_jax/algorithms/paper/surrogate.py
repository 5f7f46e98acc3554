"""A surrogate on raw evaluations: standardise them, rebuild its model, and predict."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.parts import Surrogate, takes_mask
from cedagp_jax.evolution.population import Population
from cedagp_jax.numerics.pytrees import Filtered, as_arrays, cast_like
from cedagp_jax.surrogates.gp import Posterior, Prediction
from cedagp_jax.surrogates.scaling import Scaling, fit_scaling, without_penalties


class Model(NamedTuple):
    """The `surrogate` and what it has `fitted`, both `held` as arrays, with their scalings.

    `repairs` counts failed fits and added jitter.
    """

    inputs: Scaling
    outputs: Scaling
    held: Filtered
    repairs: Array

    @property
    def surrogate(self) -> Any:
        return self.held.value[0]

    @property
    def fitted(self) -> Any:
        return self.held.value[1]


def blank(surrogate: Surrogate, key: Array, training: Population) -> Model:
    """The model before any value."""
    x = jnp.zeros_like(training.x)
    held = Filtered((surrogate, as_arrays(surrogate.init(key, x), x.dtype)))
    return Model(Scaling(x[0], x[0] + 1), Scaling(x[0, 0], x[0, 0] + 1), held, jnp.int32(0))


def rebuild(surrogate: Any, last: Model, training: Population, unfilled: bool) -> Model:
    """Section 3.4.1: the model of the `training` set, which may as yet be `unfilled`."""
    used = (training.exact,) if unfilled and takes_mask(surrogate) else ()
    if unfilled:
        training = training.take(jnp.arange(len(training.y)) % jnp.sum(training.exact))
    values = without_penalties(training.x, training.y)
    inputs, outputs = fit_scaling(training.x, *used), fit_scaling(values, *used)
    x, y = jax.vmap(inputs.apply)(training.x), outputs.apply(values)
    fitted = surrogate.fit(last.fitted, x, y, *used)
    held = cast_like(Filtered((surrogate, as_arrays(fitted))), last.held)
    jitters = fitted.jitters if isinstance(fitted, Posterior) else 0
    return Model(inputs, outputs, held, last.repairs + jitters)


def predict(model: Model, x: Array) -> Prediction:
    """ŷ and σ̂ at (m, d) points of the unit box, in the objective's units."""
    return _unscaled(model, *model.surrogate.predict(model.fitted, jax.vmap(model.inputs.apply)(x)))


def predict_in_context(model: Model, x: Array, active: Array) -> Prediction:
    """`predict`, at points that differ only in the `active` (d,) variables."""
    if not hasattr(model.surrogate, "predict_in_context"):
        return predict(model, x)
    x = jax.vmap(model.inputs.apply)(x)
    return _unscaled(model, *model.surrogate.predict_in_context(model.fitted, x, x[0], active))


def length_scales(model: Model) -> Array | None:
    """Those of the surrogate (d,), in box widths, if it has any."""
    if not hasattr(model.surrogate, "length_scales"):
        return None
    return model.inputs.spread * model.surrogate.length_scales(model.fitted)


def _unscaled(model: Model, mean: Array, std: Array) -> Prediction:
    dtype = model.outputs.spread.dtype
    return Prediction(
        model.outputs.undo(mean.astype(dtype)), model.outputs.spread * std.astype(dtype)
    )
