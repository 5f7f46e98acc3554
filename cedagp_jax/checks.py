"""Checks of users' arguments and settings, with errors that name the cause."""

import difflib
import math
import numbers
import typing
from collections.abc import Iterable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import optax

ANY_SIGN = {"alpha", "beta"}
POSITIVE = {"learning_rate", "temperature", "trust_radius", "reach"}


def check_name(kind: str, name: object, valid: Iterable[str]) -> None:
    """Refuse a `name` that is not `valid`, listing those that are."""
    valid = list(valid)
    if name not in valid:
        close = difflib.get_close_matches(str(name), valid, n=1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise ValueError(f"unknown {kind} {name!r}{hint}; valid: {', '.join(valid)}")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int. A whole float such as 1e4 will do."""
    whole = is_number(value) and value == int(value)
    if not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_choice(name: str, value: Any, declared: Any) -> Any:
    """A config field's `value`, checked against its `declared` type."""
    if typing.get_origin(declared) is Literal:
        check_name(name, value, typing.get_args(declared))
    elif declared is int:
        return check_count(name, value)
    elif declared is float:
        return float(check_continuous(name, value))
    elif declared is bool:
        if not isinstance(value, bool):
            raise ValueError(f"{name} must be True or False, not {value!r}")
    elif name == "optimizer":
        return value if value is None else check_optimizer(value)
    elif not callable(value):
        raise ValueError(f"{name} must be a function, not {value!r}")
    return value


def check_continuous(name: str, value: Any) -> Any:
    """A continuous setting. A traced value cannot be looked at, and passes."""
    if isinstance(value, jax.core.Tracer):
        return value
    if not is_number(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    if name in POSITIVE and value <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    if name not in ANY_SIGN and value < 0:
        raise ValueError(f"{name} must not be negative, not {value}")
    return value


def check_optimizer(optimizer: Any) -> optax.GradientTransformation:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be one of optax's, such as adam(0.1), not {optimizer!r}")
    return optimizer


def check_points(x: Any, dim: int) -> jax.Array:
    """One point (d,) or several (m, d), as rows. Any other shape would broadcast."""
    points = jnp.asarray(x)
    if points.ndim not in (1, 2) or points.shape[-1] != dim:
        raise ValueError(f"x must have shape ({dim},) or (m, {dim}), not {points.shape}")
    return jnp.atleast_2d(points)


def check_seconds(name: str, seconds: Any) -> None:
    if not (is_number(seconds, finite=False) and seconds > 0):
        raise ValueError(f"{name} must be a positive number of seconds, not {seconds!r}")


def is_number(value: Any, finite: bool = True) -> bool:
    """Whether `value` is a real number, or an array of no axes that holds one. NaN is none."""
    number = value.item() if getattr(value, "shape", None) == () else value
    real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    return real and (math.isfinite(number) if finite else not math.isnan(number))
