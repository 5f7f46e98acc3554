"""Checks of users' settings against the declared fields, with errors that name the cause."""

import difflib
import math
import numbers
import typing
from collections.abc import Iterable
from typing import Any, Literal

import jax

_ANY_SIGN = {"alpha", "beta"}
_POSITIVE = {"learning_rate", "temperature", "trust_radius", "reach"}


def check_name(kind: str, name: object, valid: Iterable[str]) -> None:
    """Refuse a `name` that is not `valid`, listing those that are."""
    valid = list(valid)
    if name not in valid:
        close = difflib.get_close_matches(str(name), valid, n=1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise ValueError(f"unknown {kind} {name!r}{hint}; valid: {', '.join(valid)}")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int. A whole float such as 1e4 will do."""
    whole = _is_number(value) and value == int(value)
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
    elif not callable(value):
        raise ValueError(f"{name} must be a function, not {value!r}")
    return value


def check_continuous(name: str, value: Any) -> Any:
    """A continuous setting. A traced value cannot be looked at, and passes."""
    if isinstance(value, jax.core.Tracer):
        return value
    number = value.item() if getattr(value, "shape", None) == () else value
    if not _is_number(number):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    if name in _POSITIVE and number <= 0:
        raise ValueError(f"{name} must be positive, not {number}")
    if name not in _ANY_SIGN and number < 0:
        raise ValueError(f"{name} must not be negative, not {number}")
    return value


def _is_number(value: Any) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and math.isfinite(value)
