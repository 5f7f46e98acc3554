"""A capped L-BFGS descent on optax, with one loss evaluation per step."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

_LONGEST_STEP = 2.0
_SUFFICIENT_DECREASE = 1e-4
_MEMORY_SIZE = 16
_LBFGS = optax.scale_by_lbfgs(_MEMORY_SIZE)

Curvature: TypeAlias = optax.ScaleByLBFGSState


class _Descent(NamedTuple):
    point: Array
    loss: Array
    gradient: Array
    curvature: Curvature
    move: Array
    steps: Array


def no_curvature(point: Array) -> Curvature:
    """The memory of a descent from `point` (p,) that has not begun."""
    empty = _LBFGS.init(point)  # its weights come in JAX's default dtype
    return empty._replace(weights_memory=empty.weights_memory.astype(point.dtype))


def descend(
    loss: Callable[[Array], Array],
    start: Array,
    curvature: Curvature,
    steps: int,
    learning_rate: Array | float,
    tolerance: Array | float,
) -> tuple[Array, Curvature]:
    """Minimise `loss` from `start` (p,) in at most `steps` evaluations.

    `curvature` may come from a descent on a similar loss, and is returned for the next one.
    It stops once the next move promises less than `tolerance`. Backtracking shares the one loop,
    so the loss is compiled once and a NaN is only a rejected step.
    """

    def step(now: _Descent) -> _Descent:
        point = now.point + now.move
        value, gradient = jax.value_and_grad(loss)(point)
        resumed = _resumed(now.curvature, point, gradient)
        known = optax.tree.where(now.steps == 0, resumed, now.curvature)
        direction, curvature = _LBFGS.update(gradient, known, point)
        # Negative curvature in the memory can turn the direction uphill.
        move = -learning_rate * direction * jnp.where(direction @ gradient < 0, -1, 1)
        move = move / jnp.maximum(1, jnp.max(jnp.abs(move)) / _LONGEST_STEP)
        accepted = _Descent(point, value, gradient, curvature, move, now.steps + 1)
        rejected = now._replace(move=now.move * 0.3, steps=now.steps + 1)
        better = value <= now.loss + _SUFFICIENT_DECREASE * (now.gradient @ now.move)
        # Close to the optimum the loss is lost in rounding, and only the gradient can tell.
        level = jnp.abs(value - now.loss) < jnp.finfo(value.dtype).eps ** 0.5
        better |= level & (gradient @ gradient < now.gradient @ now.gradient)
        return optax.tree.where(better & jnp.all(jnp.isfinite(move)), accepted, rejected)

    def unfinished(now: _Descent) -> Array:
        promising = -(now.gradient @ now.move) > tolerance
        return (now.steps < steps) & ((now.steps == 0) | promising)

    zero, worst = jnp.zeros_like(start), jnp.asarray(jnp.inf, start.dtype)
    first = _Descent(start, worst, zero, curvature, zero, jnp.int32(0))
    last = jax.lax.while_loop(unfinished, step, first)
    convex = jnp.all(last.curvature.weights_memory >= 0)  # or it would stall the next descent
    return last.point, optax.tree.where(convex, last.curvature, no_curvature(start))


def _resumed(curvature: Curvature, point: Array, gradient: Array) -> Curvature:
    """Gradients of two losses must not be subtracted, so the next update repeats the last pair."""
    last = (curvature.count - 2) % _MEMORY_SIZE
    return curvature._replace(
        count=jnp.maximum(curvature.count - 1, 0),
        params=point - curvature.diff_params_memory[last],
        updates=gradient - curvature.diff_updates_memory[last],
    )
