"""Checks of users' arguments and settings, with errors that name the cause."""

import difflib
import math
import numbers
import reprlib
import typing
from collections.abc import Iterable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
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
    if int in typing.get_args(declared):  # a count, or one of a few other values
        others = [each for kind in typing.get_args(declared) for each in typing.get_args(kind)]
        if isinstance(value, str) and others:
            check_name(name, value, others)
        elif value is not None:
            return check_count(name, value)
    elif typing.get_origin(declared) is Literal:
        check_name(name, value, typing.get_args(declared))
    elif declared is int:
        return check_count(name, value)
    elif declared is float:
        return float(check_continuous(name, value))
    elif declared is bool and not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return value


def check_continuous(name: str, value: Any, signed: bool = False) -> Any:
    """A continuous setting, of any sign if `signed`. A traced value cannot be seen, and passes."""
    if isinstance(value, jax.core.Tracer):
        return value
    if not is_number(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    if signed:
        return value
    if name in POSITIVE and value <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    if name not in ANY_SIGN and value < 0:
        raise ValueError(f"{name} must not be negative, not {value}")
    return value


def check_optimizer(optimizer: Any) -> optax.GradientTransformation:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be one of optax's, such as adam(0.1), not {optimizer!r}")
    return optimizer


def check_functions(owner: Any, *names: str) -> None:
    if isinstance(owner, type):
        raise ValueError(f"pass an instance, {owner.__name__}(...), not the class")
    if missing := [name for name in names if not callable(getattr(owner, name, None))]:
        raise ValueError(f"it has no function {' or '.join(missing)}")


def check_hashable(name: str, value: Any) -> None:
    try:
        hash(value)
    except TypeError as error:
        raise ValueError(
            f"{name} must be hashable ({error}): use a function, a NamedTuple, an Equinox module "
            "or a frozen dataclass without arrays"
        ) from None


def check_shape(what: str, array: Any, shape: tuple[int, ...]) -> Any:
    if (found := getattr(array, "shape", type(array).__name__)) != shape:
        raise ValueError(f"{what} must have shape {shape}, not {found}")
    return array


def check_unchanged(function: str, new: Any, first: Any) -> None:
    """A loop carries what `function` returns, so it must be like the `first`, from `init`."""
    structure: Any = jax.tree.structure(new)
    if structure != jax.tree.structure(first):
        raise ValueError(f"{function} must return the same pytree as init, but for its arrays")
    for after, before in zip(jax.tree.leaves(new), jax.tree.leaves(first), strict=True):
        kinds = {jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in (after, before)}
        if after.shape != before.shape or len(kinds) > 1:
            raise ValueError(
                f"{function} returns {jax.typeof(after)} where init has {jax.typeof(before)}"
            )


def check_points(x: Any, dim: int) -> jax.Array:
    """One point (d,) or several (m, d), as rows. Any other shape would broadcast."""
    points = jnp.asarray(x)
    if points.ndim not in (1, 2) or points.shape[-1] != dim:
        raise ValueError(f"x must have shape ({dim},) or (m, {dim}), not {points.shape}")
    return jnp.atleast_2d(points)


def as_floats(what: str, numbers: Any) -> np.ndarray:
    """A float64 copy of `numbers`, with NaN for the masked."""
    try:
        if np.iscomplexobj(numbers):  # NumPy would drop the imaginary parts
            raise TypeError
        if np.ma.isMaskedArray(numbers):
            numbers = np.ma.filled(numbers.astype(float), np.nan)
        return np.array(numbers, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{what} must be an array of real numbers: {reprlib.repr(numbers)}"
        ) from None


def check_seconds(name: str, seconds: Any) -> None:
    if not (is_number(seconds, finite=False) and seconds > 0):
        raise ValueError(f"{name} must be a positive number of seconds, not {seconds!r}")


def is_number(value: Any, finite: bool = True) -> bool:
    """Whether `value` is a real number, or an array of no axes that holds one. NaN is none."""
    if isinstance(value, jax.Array) and not jnp.issubdtype(value.dtype, jnp.number):
        return False  # a random key has no `item`
    number = value.item() if getattr(value, "shape", None) == () else value
    real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    return real and (math.isfinite(number) if finite else not math.isnan(number))
