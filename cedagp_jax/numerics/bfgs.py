"""A capped BFGS descent, with one loss evaluation per step and a memory that outlives it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.numerics import flow

_LONGEST_STEP = 2.0
_SUFFICIENT_DECREASE = 1e-4

Curvature: TypeAlias = Array  # (p, p): an estimate of the inverse Hessian, or zero for none


class Descent(NamedTuple):
    """The best `point` (p,) so far, with its `loss`, `gradient` and the loss's `byproduct`.

    `move` (p,) is the next one to try, and `steps` counts the loss's evaluations.
    """

    point: Array
    loss: Array
    gradient: Array
    byproduct: Any
    curvature: Curvature
    move: Array
    steps: Array


def no_curvature(point: Array) -> Curvature:
    """The memory of a descent from `point` (p,) that has not begun."""
    return jnp.zeros((len(point), len(point)), point.dtype)


def descend(
    loss: Callable[[Array], tuple[Array, Any]],
    start: Array,
    curvature: Curvature,
    steps: int,
    learning_rate: Array | float,
    tolerance: Array | float,
) -> Descent:
    """Minimise `loss`, which returns a value and a byproduct, in at most `steps` evaluations.

    `curvature` may come from a descent on a similar loss. It stops once the next move promises
    less than `tolerance`. Backtracking shares the one loop, so the loss is compiled once and a NaN
    is only a rejected step. If no step was accepted, the loss is +inf.
    """
    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))

    def step(now: Descent) -> Descent:
        point = now.point + now.move
        (value, byproduct), gradient = evaluate(point)
        curvature = _updated(now.curvature, now.move, gradient - now.gradient)
        steepest = gradient / jnp.maximum(1, jnp.linalg.norm(gradient))
        move = -learning_rate * jnp.where(curvature[0, 0] > 0, curvature @ gradient, steepest)
        move = move / jnp.maximum(1, jnp.max(jnp.abs(move)) / _LONGEST_STEP)
        accepted = Descent(point, value, gradient, byproduct, curvature, move, now.steps + 1)
        rejected = now._replace(move=now.move * 0.3, steps=now.steps + 1)
        better = value <= now.loss + _SUFFICIENT_DECREASE * (now.gradient @ now.move)
        # Close to the optimum the loss is lost in rounding, and only the gradient can tell.
        level = jnp.abs(value - now.loss) < jnp.finfo(value.dtype).eps ** 0.5
        better |= level & (gradient @ gradient < now.gradient @ now.gradient)
        return optax.tree.where(better & jnp.all(jnp.isfinite(move)), accepted, rejected)

    def unfinished(now: Descent) -> Array:
        promising = -(now.gradient @ now.move) > tolerance
        return (now.steps < steps) & ((now.steps == 0) | promising)

    zero, worst = jnp.zeros_like(start), jnp.asarray(jnp.inf, start.dtype)
    blank = jax.tree.map(jnp.zeros_like, evaluate.eval_shape(start)[0][1])
    first = Descent(start, worst, zero, blank, curvature, zero, jnp.int32(0))
    return flow.while_loop(unfinished, step, first)


def _updated(curvature: Curvature, move: Array, change: Array) -> Curvature:
    """The BFGS update for a `move` (p,) and the gradient's `change` (p,), if they show a bowl."""
    bend, identity = move @ change, jnp.eye(len(move), dtype=move.dtype)
    known = jnp.where(curvature[0, 0] > 0, curvature, bend / (change @ change) * identity)
    # BFGS soon corrects steps that are too long, but short ones would pass for convergence.
    known *= jnp.maximum(1, bend / (change @ known @ change))
    across = identity - jnp.outer(move, change) / bend
    updated = across @ known @ across.T + jnp.outer(move, move) / bend
    return jnp.where((bend > 0) & jnp.all(jnp.isfinite(updated)), updated, curvature)
