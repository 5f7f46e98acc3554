"""The parts of a method that a user can hand in, and what each must do.

A kernel and a score are functions, and an optimizer is optax's. A surrogate and a distribution are
objects with three pure functions each, and a prior is a `PriorGP`.
docs/how-to/parts.md has examples.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.checks import check_functions, check_optimizer, check_shape, check_unchanged
from cedagp_jax.numerics.batching import guarded
from cedagp_jax.numerics.pytrees import Filtered, as_arrays
from cedagp_jax.surrogates import fitting, prior_gp


class Surrogate(Protocol):
    """A model of the values. It sees inputs and values standardised, and never a failure.

    Its `model` is any pytree, of fixed shapes. It may have two more functions:
    `predict_in_context(model, x, context, active)` takes the place of `predict` in a sub-vector's
    turn, when every row of `x` equals `context` (d,) outside the `active` (d,) variables; and
    `length_scales(model)` gives (d,) lengths in the units of `x`, for a sweep to record.
    """

    def init(self, key: Array, x: Array) -> Any:
        """The model before any value, for a training set shaped like `x` (n, d)."""

    def fit(self, model: Any, x: Array, y: Array) -> Any:
        """The model of the values `y` (n,) at `x` (n, d), given the last one.

        If `training_size` exceeds the first batch, points repeat until there are enough. A `fit`
        with a last argument `used` is then given the rows (n,) that are no repeats.
        """

    def predict(self, model: Any, x: Array) -> tuple[Array, Array]:
        """ŷ (m,) and σ̂ (m,) at `x` (m, d)."""


class Distribution(Protocol):
    """What population 2 is drawn from, in the unit box. Its `state` is any pytree."""

    def init(self, x: Array) -> Any:
        """The state before any selection, given uniform points `x` (s, d)."""

    def fit(self, state: Any, x: Array, weights: Array) -> Any:
        """The next state, from the selected set `x` (s, d), best first, and its `weights` (s,)."""

    def sample(self, state: Any, key: Array, count: int) -> Array:
        """Points (count, d). Those outside the box are moved onto its faces."""


class Guarded(NamedTuple):
    """A user's surrogate or distribution, kept from LAPACK's batched calls, which can deadlock."""

    part: Any

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.part, name)
        return guarded(member) if callable(member) and not name.startswith("_") else member


class Sizes(NamedTuple):
    """How many points a surrogate is `trained` on, a distribution `fitted` to, and each `asked`.

    The `first` batch may be too small to fill the training set.
    """

    dim: int
    trained: int = 5
    fitted: int = 5
    asked: int = 3
    first: int = 5

    @property
    def unfilled(self) -> bool:
        return self.trained > self.first


def takes_mask(surrogate: Any) -> bool:
    """Whether its `fit` has the argument `used`."""
    part = surrogate.part if isinstance(surrogate, Guarded) else surrogate
    return "used" in inspect.signature(part.fit).parameters


def call_once(name: str, part: Any, sizes: Sizes) -> list[Array]:
    """Call each function of the part `name`, and give all that they return. It is for tracing.

    Any fault is a ValueError that names the part.
    """
    try:
        return jax.tree.leaves(Filtered(_CALLS[name](part, sizes)))
    except Exception as error:
        raise ValueError(f"{name} does not keep its contract: {error}") from error


def _call_kernel(kernel: Any, sizes: Sizes) -> Array:
    correlations = kernel(_points(sizes.trained, sizes.dim), _points(sizes.asked, sizes.dim))
    return check_shape("its result", correlations, (sizes.trained, sizes.asked))


def _call_score(score: Any, sizes: Sizes) -> Array:
    mean, std, weights = _points(3, sizes.asked)
    return check_shape("its result", score(mean, std, weights[0], weights[-1]), (sizes.asked,))


def _call_optimizer(optimizer: Any, sizes: Sizes) -> Any:
    tuning = fitting.start(check_optimizer(optimizer), _points(1, sizes.dim)[0])
    value, gradient = jax.value_and_grad(jnp.sum)(tuning.theta)
    return fitting.step(optimizer, tuning, jnp.sum, value, gradient, 1.0)


def _call_surrogate(surrogate: Any, sizes: Sizes) -> Any:
    check_functions(surrogate, "init", "fit", "predict")
    x = _points(sizes.trained, sizes.dim)
    new = _points(sizes.asked, sizes.dim)
    first = as_arrays(surrogate.init(jax.random.key(0), x))
    used = (x[:, 0] >= 0,) if sizes.unfilled and takes_mask(surrogate) else ()
    model = as_arrays(surrogate.fit(first, x, x[:, 0], *used))
    check_unchanged("fit", Filtered(model), Filtered(first))
    found = {"predict": surrogate.predict(model, new)}
    if hasattr(surrogate, "predict_in_context"):
        found["predict_in_context"] = surrogate.predict_in_context(model, new, x[0], x[0] > 0)
    for function, prediction in found.items():
        if not (isinstance(prediction, tuple | list) and len(prediction) == 2):
            raise ValueError(f"{function} must return a mean and a deviation")
        check_shape(f"the mean from {function}", prediction[0], (sizes.asked,))
        check_shape(f"the deviation from {function}", prediction[1], (sizes.asked,))
    if hasattr(surrogate, "length_scales"):
        lengths = surrogate.length_scales(model)
        found["length_scales"] = check_shape("length_scales", lengths, (sizes.dim,))
    return first, model, found


def _call_distribution(distribution: Any, sizes: Sizes) -> Any:
    check_functions(distribution, "init", "fit", "sample")
    x = _points(sizes.fitted, sizes.dim)
    first = as_arrays(distribution.init(x))
    state = as_arrays(distribution.fit(first, x, x[:, 0]))
    check_unchanged("fit", Filtered(state), Filtered(first))
    draws = distribution.sample(state, jax.random.key(0), sizes.asked)
    return first, state, check_shape("the draws from sample", draws, (sizes.asked, sizes.dim))


def _call_prior(prior: Any, sizes: Sizes) -> Any:
    if not isinstance(prior, prior_gp.PriorGP):
        raise ValueError("it must come from learn_prior or load_prior")
    if (dim := prior.optima.shape[1]) != sizes.dim:
        raise ValueError(f"it was learned for {dim} variables, not {sizes.dim}")
    x = _points(sizes.asked, sizes.dim)
    return prior_gp.embed(prior, x, prior_gp.OutputWarp.LINEAR, prior_gp.Adjustment())


def _points(count: int, dim: int) -> Array:
    return jnp.arange(count * dim, dtype=jnp.result_type(float)).reshape(count, dim)


_CALLS: dict[str, Callable[[Any, Sizes], Any]] = {
    "kernel": _call_kernel,
    "score": _call_score,
    "surrogate": _call_surrogate,
    "distribution": _call_distribution,
    "optimizer": _call_optimizer,
    "prior": _call_prior,
}
PARTS = tuple(_CALLS)
