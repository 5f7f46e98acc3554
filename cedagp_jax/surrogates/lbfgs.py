"""A capped L-BFGS descent on optax, with one loss evaluation per step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

_LONGEST_STEP = 2.0
_SUFFICIENT_DECREASE = 1e-4


class _Descent(NamedTuple):
    point: Array
    loss: Array
    gradient: Array
    memory: Any
    move: Array
    steps: Array


def descend(
    loss: Callable[[Array], Array],
    start: Array,
    steps: int,
    learning_rate: Array | float,
    tolerance: Array | float,
) -> Array:
    """Minimise `loss` from `start` (p,) in at most `steps` evaluations.

    It stops once the next move promises less than `tolerance`. Backtracking shares the one loop,
    so the loss is compiled once and a NaN is only a rejected step.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=8)

    def step(now: _Descent) -> _Descent:
        point = now.point + now.move
        value, gradient = jax.value_and_grad(loss)(point)
        direction, memory = lbfgs.update(gradient, now.memory, point)
        # Negative curvature in the memory can turn the direction uphill.
        move = -learning_rate * direction * jnp.where(direction @ gradient < 0, -1, 1)
        move = move / jnp.maximum(1, jnp.max(jnp.abs(move)) / _LONGEST_STEP)
        accepted = _Descent(point, value, gradient, memory, move, now.steps + 1)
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
    first = _Descent(start, worst, zero, lbfgs.init(start), zero, jnp.int32(0))
    return jax.lax.while_loop(unfinished, step, first).point
