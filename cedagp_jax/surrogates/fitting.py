"""Stepping a GP's hyperparameters with optax, on the value and autodiff gradient of its loss.

`descend` goes on until the loss is flat. A GP whose data change a little between fits takes one
`step` for each, and keeps its optimiser's state.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.numerics import flow
from cedagp_jax.numerics.pytrees import cast_like

Optimizer: TypeAlias = optax.GradientTransformation
Theta = TypeVar("Theta")

_RETREAT = 0.3  # of a move that has left K without a factor
_NEARLY_FLAT = 0.1  # a gradient that may be all rounding
_PATIENCE = 10  # steps


class Tuning(NamedTuple, Generic[Theta]):
    """Hyperparameters `theta`, and the `state` of their optimiser."""

    theta: Theta
    state: optax.OptState


class Visit(NamedTuple):
    """A `theta` (p,) with its `loss`, its `gradient` (p,) and the loss's `byproduct`.

    It was the descent's evaluation `number`, from 1.
    """

    theta: Array
    loss: Array
    gradient: Array
    byproduct: Any
    number: Array

    @property
    def slope(self) -> Array:
        return jnp.linalg.norm(self.gradient)


class FitProgress(NamedTuple):
    """The `best` visit in so many `steps`, and the `curve` of what was recorded at each."""

    best: Visit
    steps: Array
    curve: Array


def _as_optax_needs() -> Any:
    """Its optimisers mix counts with floats, which a user's strict promotion would refuse."""
    return jax.numpy_dtype_promotion("standard")


def lbfgs(memory: int = 10) -> Optimizer:
    """optax's L-BFGS, clipped in place of a line search, so that a step is one evaluation.

    Where the loss is concave its step points uphill, and is taken the other way.
    """
    chain = optax.chain(optax.scale_by_lbfgs(memory), optax.clip_by_global_norm(1.0))

    def update(gradient: Any, state: optax.OptState, theta: Any = None) -> tuple[Any, Any]:
        with _as_optax_needs():
            move, state = chain.update(gradient, state, theta)
        return optax.tree.scale(-jnp.sign(optax.tree.vdot(move, gradient)), move), state

    return optax.GradientTransformation(chain.init, update)


def rmsprop(size: Array | float) -> Optimizer:
    """Steps of about `size`, with a memory short enough to follow data that change."""
    return optax.rmsprop(size, decay=0.8, eps=0.1, initial_scale=1.0)


def length_penalty(logs: Array, usual: float) -> Array:
    """Minus the log of a prior that pulls log lengths (d,) together, and their mean to `usual`."""
    middle = jnp.mean(logs)
    return (jnp.sum((logs - middle) ** 2) + (middle - usual) ** 2) / 2


def start(optimizer: Optimizer, theta: Any) -> Tuning:
    """An optimiser that has yet to step. Its floats take the dtype of `theta`, the run's."""

    def typed(leaf: Array) -> Array:
        kind = jnp.result_type(leaf)
        return jnp.asarray(leaf, dtype if jnp.issubdtype(kind, jnp.floating) else kind)

    dtype = optax.tree.dtype(theta)
    return Tuning(theta, jax.tree.map(typed, optimizer.init(theta)))


def step(
    optimizer: Optimizer,
    tuning: Tuning,
    loss: Callable[[Any], Array],
    value: Array,
    gradient: Any,
    learning_rate: Array | float,
) -> Tuning:
    """One update, times `learning_rate`, for the `value` and `gradient` of `loss` at `tuning`.

    Only an optimiser with a line search calls `loss`.
    """
    with _as_optax_needs():
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient, tuning.state, tuning.theta, value=value, grad=gradient, value_fn=loss
        )
    theta = optax.apply_updates(tuning.theta, optax.tree.scale(learning_rate, updates))
    return Tuning(theta, cast_like(state, tuning.state))


def step_or_restart(
    optimizer: Optimizer,
    tuning: Tuning,
    loss: Callable[[Any], tuple[Array, Any]],
    learning_rate: Array | float,
    first: Any,
) -> tuple[Any, Tuning]:
    """The byproduct of `loss`, and a `step` down it. One that is not finite leads to `first`."""
    (value, byproduct), gradient = jax.value_and_grad(loss, has_aux=True)(tuning.theta)
    moved = step(optimizer, tuning, lambda theta: loss(theta)[0], value, gradient, learning_rate)
    sound = jnp.isfinite(optax.tree.sum(moved.theta))
    return byproduct, optax.tree.where(sound, moved, start(optimizer, first))


def descend(
    optimizer: Optimizer,
    loss: Callable[[Array], tuple[Array, Any]],
    theta: Array,
    steps: Array | int,
    flat: Array | float,
    learning_rate: Array | float = 1.0,
    record: Callable[[Any], Array] | None = None,
) -> FitProgress:
    """Minimise `loss`, which returns a value and a byproduct, from `theta` (p,).

    It stops after `steps` evaluations, not counting those of a line search, or once the best
    one's slope is below `flat` or lost in rounding. A move to where the loss is not finite is
    shortened. If it is not finite at the start, the best loss is +inf.
    With `record`, a function of the byproduct, the curve (steps,) has its values, then NaN.
    """
    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))
    rounding = jnp.finfo(theta.dtype).eps ** 0.25

    def advance(carry: tuple[FitProgress, Tuning, Array]) -> tuple[FitProgress, Tuning, Array]:
        (best, count, curve), tuning, last = carry
        (value, byproduct), gradient = evaluate(tuning.theta)
        visit = Visit(tuning.theta, value, gradient, byproduct, count + 1)
        sound = jnp.isfinite(value + visit.slope)
        # Close to the optimum the loss is lost in rounding, and only the gradient can tell.
        level = jnp.abs(value - best.loss) < rounding
        better = sound & jnp.where(level, visit.slope < best.slope, value < best.loss)
        curve = curve if record is None else curve.at[count].set(record(byproduct))
        descent = FitProgress(optax.tree.where(better, visit, best), count + 1, curve)
        moved = step(optimizer, tuning, lambda at: loss(at)[0], value, gradient, learning_rate)
        shortened = tuning._replace(theta=last + _RETREAT * (tuning.theta - last))
        return descent, *flow.choose(sound, (moved, tuning.theta), (shortened, last))

    def unfinished(carry: tuple[FitProgress, Tuning, Array]) -> Array:
        (best, count, _), tuning, _ = carry
        stalled = (best.slope < _NEARLY_FLAT) & (count > 2 * best.number + _PATIENCE)
        hopeless = (count > 0) & jnp.isinf(best.loss) | ~jnp.all(jnp.isfinite(tuning.theta))
        return (count < steps) & (best.slope > flat) & ~stalled & ~hopeless

    none = jnp.int32(0)
    worst = jnp.asarray(jnp.inf, theta.dtype)
    blank = jax.tree.map(jnp.zeros_like, evaluate.eval_shape(theta)[0][1])
    curve = jnp.full(0 if record is None else steps, jnp.nan, theta.dtype)
    first = FitProgress(
        Visit(theta, worst, jnp.full_like(theta, jnp.inf), blank, none), none, curve
    )
    return flow.while_loop(unfinished, advance, (first, start(optimizer, theta), theta))[0]
