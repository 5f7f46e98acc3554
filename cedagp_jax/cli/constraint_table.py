"""A problem file's table [constraints], read and checked. docs/constraints.md describes it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint

from cedagp_jax.checks import check_name
from cedagp_jax.evaluation.output import ValueRule, compile_pattern
from cedagp_jax.records.tables import OWN_COLUMNS
from cedagp_jax.space.cheap import Limits, make_limits

_FORMS = r"{ sum = { a = 1, b = 2 }, upper = 10 } or { pattern = 'stress = (\S+)', upper = 250 }"


class Constraints(NamedTuple):
    """The `linear` ones; and where to find the `measured` ones, by name, and their `limits`."""

    linear: list[LinearConstraint]
    measured: dict[str, ValueRule]
    limits: Limits


def read_constraints(table: Any, variables: Sequence[str], value_file: str) -> Constraints:
    if not isinstance(table, dict):
        raise ValueError(f"constraints must be a table with lines like name = {_FORMS}")
    measured: dict[str, ValueRule] = {}
    linear, sides = [], []
    for name, entry in table.items():
        label = f"constraint {name}"
        if not (isinstance(entry, dict) and ("sum" in entry) != ("pattern" in entry)):
            raise ValueError(f"{label} must look like {_FORMS}: {entry!r}")
        own_keys = ("sum",) if "sum" in entry else ("pattern", "file")
        for key in entry:
            check_name(f"key of {label},", key, (*own_keys, "lower", "upper"))
        limits = _limits(label, entry)
        if "sum" in entry:
            row = _coefficients(label, entry["sum"], variables)
            linear.append(LinearConstraint([row], limits.lower, limits.upper))
        else:
            _check_column(name, [*variables, *measured])
            if limits.lower == limits.upper:
                raise ValueError(
                    f"{label} is an equality, and a problem file takes only linear ones: "
                    "give a measured value a band between two limits"
                )
            measured[name] = _rule(label, entry["pattern"], entry.get("file", value_file))
            sides.append([*limits.lower, *limits.upper])
    return Constraints(linear, measured, Limits(*np.reshape(sides, (-1, 2)).T))


def _limits(label: str, entry: dict[str, Any]) -> Limits:
    lower = _number(f"lower of {label}", entry["lower"]) if "lower" in entry else -math.inf
    upper = _number(f"upper of {label}", entry["upper"]) if "upper" in entry else math.inf
    limits = make_limits(label, lower, upper, 1)
    if not limits.sides:
        raise ValueError(f"{label} needs a limit: lower, upper or both")
    return limits


def _coefficients(label: str, terms: Any, variables: Sequence[str]) -> list[float]:
    if not (isinstance(terms, dict) and terms):
        raise ValueError(f"sum of {label} must look like {{ a = 1, b = 2 }}: {terms!r}")
    for name in terms:
        check_name(f"variable in {label},", name, variables)
    return [_number(f"{name} in {label}", terms.get(name, 0)) for name in variables]


def _number(label: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise ValueError(f"{label} must be a finite number, not {value!r}")
    return float(value)


def _rule(label: str, pattern: Any, file: Any) -> ValueRule:
    if not (isinstance(pattern, str) and isinstance(file, str)):
        raise ValueError(f"pattern and file of {label} must be strings")
    label = f"the pattern of {label}"
    return ValueRule(file, compile_pattern(label, pattern), label)


def _check_column(name: str, others: Sequence[str]) -> None:
    if not name.strip() or name.strip().casefold() in OWN_COLUMNS or name in others:
        raise ValueError(
            f"a constraint cannot be named {name!r}: it gets a column of its own in the history, "
            f"beside the variables and {', '.join(OWN_COLUMNS)}"
        )
