"""Evolution control: when the surrogate is rebuilt from new exact values (section 3.4.2)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics.signatures import shapes

TRUSTED = 0.25
MISLED = 0.75


class Control(NamedTuple):
    """Generations since the last rebuild (`age`) and between rebuilds (`interval`)."""

    age: Array
    interval: Array


def start(interval: int) -> Control:
    """Control with a build due at once."""
    return Control(jnp.int32(interval), jnp.int32(interval))


def rebuild_due(control: Control) -> Array:
    return control.age >= control.interval


def advance(control: Control) -> Control:
    """Fixed control: one generation on."""
    return control._replace(age=jnp.where(rebuild_due(control), 1, control.age + 1))


@shapes(misled="")
def check(control: Control, misled: Array, longest: int) -> Control:
    """Section 3.1: a model that was `misled` at the best point is rebuilt in the next generation.

    Any other is rebuilt after the `longest` interval.
    """
    following = advance(control)
    return following._replace(
        interval=jnp.where(misled & ~rebuild_due(control), following.age, longest)
    )


@shapes(error="")
def adapt(control: Control, error: Array, longest: int) -> Control:
    """Adaptive control: a trust-region rule, applied at each rebuild.

    `error` is `|ŷ − y|` at the best-predicted individual over the mean gap between its y and the
    other new values. The interval grows by one while that is small and halves when it is large.
    """
    interval = control.interval
    revised = jnp.where(error < TRUSTED, interval + 1, interval)
    revised = jnp.clip(jnp.where(error <= MISLED, revised, (interval + 1) // 2), 2, longest)
    return advance(control)._replace(interval=jnp.where(rebuild_due(control), revised, interval))
