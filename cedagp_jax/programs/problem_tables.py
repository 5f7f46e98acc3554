"""A problem file's tables [constraints] and [fit], read and checked."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint

from cedagp_jax.checks import check_name, is_number
from cedagp_jax.programs.comparison import Comparison
from cedagp_jax.programs.measurements import Weighting, read_measurements
from cedagp_jax.programs.output import ValueRule, compile_pattern
from cedagp_jax.records.checkpoint_format import is_checkpoint, read_checkpoint
from cedagp_jax.records.tables import OWN_COLUMNS
from cedagp_jax.space.constraints import Limits, make_limits

_FORMS = r"{ sum = { a = 1, b = 2 }, upper = 10 } or { pattern = 'stress = (\S+)', upper = 250 }"
_KEYS = ("measured", "simulated", "keys", "columns", "weights", "sigma", "absolute_sigma")


class Constraints(NamedTuple):
    """The `linear` ones; and where to find the `measured` ones, by name, and their `limits`."""

    linear: list[LinearConstraint]
    measured: dict[str, ValueRule]
    limits: Limits


def read_constraints(table: Any, variables: Sequence[str], value_file: str) -> Constraints:
    if not isinstance(table, dict):
        raise ValueError(f"constraints must be a table with lines like name = {_FORMS}")
    measured: dict[str, ValueRule] = {}
    linear = []
    sides = []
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


def read_fit(table: Any, here: Path) -> Comparison:
    if not isinstance(table, dict):
        raise ValueError('fit must be a table [fit] with lines like measured = "data.csv"')
    for key in table:
        check_name("key of [fit],", key, _KEYS)
    measured = table.get("measured")
    file = table.get("simulated", ValueRule.file)
    if not (isinstance(measured, str) and isinstance(file, str) and measured and file):
        raise ValueError('[fit] needs the names of files, as in measured = "data.csv"')
    if Path(file).expanduser().is_absolute() or ".." in Path(file).parts or "{here}" in file:
        raise ValueError(
            f"simulated must be a file in the program's working folder, not {file!r}: "
            "elsewhere, one evaluation could read the table of another"
        )
    keys = _names(table, "keys")
    columns = _names(table, "columns")
    weighting = _weighting(table)
    if "columns" in table and not columns:
        raise ValueError("columns of [fit] is empty")
    sources = [source for source in weighting.by_column.values() if isinstance(source, str)]
    if both := sorted({*keys} & {*columns} | {*sources} & {*keys, *columns}):
        raise ValueError(f"the column {both[0]!r} can be only one of key, compared and weight")
    path = here / Path(measured).expanduser()
    try:
        measurements = read_measurements(path, list(keys), list(columns) or None, weighting)
    except OSError as error:
        raise ValueError(f"cannot read the measurements {path}: {error.strerror}") from None
    if not ("keys" in table or columns) and len(measurements.values) > 1:
        raise ValueError(
            f"[fit] needs keys or columns: of {', '.join(list(measurements.values)[:20])}, name "
            "those that tell the rows apart, such as the time, in keys. keys = [] goes by order"
        )
    watching = not ("keys" in table and columns)
    return Comparison(measurements, file, keys | columns, bool(columns), watching)


def carries_residuals(source: Path, fit: Comparison) -> bool:
    """Whether the warm start `source` has residuals for `fit`, which then keeps to its columns."""
    if (
        not is_checkpoint(source)
        or "measurements" not in (saved := read_checkpoint(source)).identity
    ):
        return False
    if any(saved.identity.get(field) != value for field, value in fit.identity().items()):
        raise ValueError(
            f"the warm start {source} is a fit to other measurements, weights or columns. If its "
            "sums of squares still hold, warm-start from the history.csv beside it"
        )
    fit.recall(saved.trials)
    return True


def _names(table: dict[str, Any], key: str) -> dict[str, str]:
    """Each column's name in the measurements, with its name in the program's table."""
    given = table.get(key, [])
    given = [given] if isinstance(given, str) else given
    theirs = list(given.values()) if isinstance(given, dict) else given
    if not (isinstance(theirs, list) and all(isinstance(name, str) for name in theirs)):
        raise ValueError(f'{key} of [fit] must look like ["t"] or {{ t = "time" }}: {given!r}')
    if len(set(theirs)) < len(theirs):
        raise ValueError(f"{key} of [fit] names a column twice: {given!r}")
    return dict(zip(given, theirs, strict=True))


def _weighting(table: dict[str, Any]) -> Weighting:
    if "weights" in table and "sigma" in table:
        raise ValueError("[fit] takes weights or sigma, not both: a weight is 1 / sigma")
    if table.get("absolute_sigma") and not ("weights" in table or "sigma" in table):
        raise ValueError("absolute_sigma of [fit] needs sigma: the measurements' known deviations")
    key = "sigma" if "sigma" in table else "weights"
    given = table.get(key, {})
    by_column = given if isinstance(given, dict) else {None: given}
    for source in by_column.values():
        if not (isinstance(source, str) or (is_number(source) and source > 0)):
            raise ValueError(
                f"{key} of [fit] must be a positive number, the name of a column, "
                f'or one for each column as in {{ y1 = 2, y2 = "w" }}: {given!r}'
            )
    return Weighting(by_column, key == "sigma")
