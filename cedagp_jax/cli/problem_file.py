"""problem.toml, read and checked. docs/optimize.md describes its keys."""

import dataclasses
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cedagp_jax import limits
from cedagp_jax.algorithms import DEFAULT_METHOD
from cedagp_jax.checks import check_choice, check_name, check_seconds
from cedagp_jax.cli.constraint_table import read_constraints
from cedagp_jax.cli.fit_table import carries_residuals, read_fit
from cedagp_jax.drivers.plan import Plan, make_plan
from cedagp_jax.drivers.stop_rules import StopRules
from cedagp_jax.evaluation.command import HERE, Command
from cedagp_jax.evaluation.comparison import Comparison
from cedagp_jax.evaluation.output import ValueRule, compile_pattern
from cedagp_jax.evaluation.workers import check_worker_count
from cedagp_jax.records.tables import OWN_COLUMNS, read_history
from cedagp_jax.records.text import read_text

_REQUIRED = ("command", "max_evals", "variables")
_TEXT = ("method", "output", "value_file", "value_pattern", "warm_start", "warm_start_value")
_OTHER = ("batch_size", "max_time", "options", "seed", "target", "timeout", "workers")
_KEYS = (*_REQUIRED, *_TEXT, *_OTHER, "asynchronous", "constraints", "fit", "noisy")


@dataclasses.dataclass(frozen=True)
class Problem:
    """An outside program, and the search to run on it.

    `measured` says where to find each expensive constraint, by its name. A `fit` takes the place
    of the `value`.
    """

    names: list[str]
    plan: Plan
    rules: StopRules
    command: Command
    value: ValueRule
    fit: Comparison | None
    measured: dict[str, ValueRule]
    timeout: float | None
    workers: int
    output: Path

    def objective(self) -> dict[str, Any]:
        """What makes this objective another one, for the checkpoint."""
        measured = {
            "constraint_names": list(self.measured),
            "constraint_sources": [rule.identity() for rule in self.measured.values()],
        }
        return {
            "names": self.names,
            "command": self.command.template,
            "value_file": self.fit.file if self.fit else self.value.file,
            "value_pattern": self.value.pattern and self.value.pattern.pattern,
            **(measured if self.measured else {}),
            **(self.fit.identity() if self.fit else {}),
        }


class _Variable(NamedTuple):
    bounds: Any
    log: bool
    integer: bool
    start: Any


def read_problem(path: Path, overrides: Mapping[str, Any]) -> Problem:
    """The problem in `path`, with `overrides` in place of the keys they name."""
    text = read_text(path, limits.MAX_PROBLEM_BYTES)
    try:
        return _problem({**tomllib.loads(text), **overrides}, path.absolute())
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _problem(table: dict[str, Any], path: Path) -> Problem:
    _check_keys(table)
    here, names = path.parent, list(table["variables"])
    variables = [_variable(name, entry) for name, entry in table["variables"].items()]
    if "timeout" in table:
        check_seconds("timeout", table["timeout"])
    pattern = None
    if "value_pattern" in table:
        pattern = compile_pattern("value_pattern", table["value_pattern"])
    value = ValueRule(table.get("value_file", ValueRule.file), pattern)
    constraints = read_constraints(table.get("constraints", {}), names, value.file)
    fit = read_fit(table["fit"], here) if "fit" in table else None
    warm_start = None
    if "warm_start" in table:
        source = here / Path(table["warm_start"]).expanduser()
        column = table.get("warm_start_value", "value")
        columns = [column, *constraints.measured] if constraints.measured else column
        residuals = fit is not None and carries_residuals(source, fit)
        warm_start = read_history(source, names, columns, residuals=residuals)
    plan = make_plan(
        [variable.bounds for variable in variables],
        max_evals=table["max_evals"],
        method=table.get("method", DEFAULT_METHOD),
        seed=table.get("seed", 0),
        x0=_start(names, variables),
        warm_start=warm_start,
        log_scale=[variable.log for variable in variables],
        batch_size=table.get("batch_size"),
        options=table.get("options"),
        names=names,
        asynchronous=table.get("asynchronous", False),
        constraints=constraints.linear,
        expensive_constraints=constraints.limits,
        integrality=[variable.integer for variable in variables],
        noisy=table.get("noisy", False),
        residuals=fit is not None,
    )
    if fit and fit.columns:
        count = int(fit.measurements.present(fit.columns).sum())
        limits.check_fit_size(plan.max_evals + len(plan.given.xs), count)
    integers = [name for name, variable in zip(names, variables, strict=True) if variable.integer]
    return Problem(
        names=names,
        plan=plan,
        rules=StopRules(table.get("target"), table.get("max_time")),
        command=Command(table["command"], names, here, integers),
        value=value,
        fit=fit,
        measured=constraints.measured,
        timeout=table.get("timeout"),
        workers=check_worker_count(table.get("workers", 1)),
        output=here / Path(table.get("output", f"{path.stem}.run")).expanduser(),
    )


def _check_keys(table: dict[str, Any]) -> None:
    for key, value in table.items():
        check_name("key", key, _KEYS)
        if key in _TEXT and not isinstance(value, str):
            raise ValueError(f"{key} must be a string, not {value!r}")
        if key in ("value_file", "value_pattern") and "fit" in table:
            raise ValueError(
                f"{key} has no place beside [fit], whose value is a sum of squares; "
                "name the program's table there, as simulated"
            )
    variables = table.get("variables")
    if not (isinstance(variables, dict) and variables):
        raise ValueError("it needs a table [variables] with lines like x = { bounds = [0, 1] }")
    for key in _REQUIRED:
        if key not in table:
            raise ValueError(f"{key} is missing; it belongs above the first [table]")


def _variable(name: str, entry: Any) -> _Variable:
    reserved = (HERE, *OWN_COLUMNS)
    if not name.strip() or name.strip().casefold() in reserved or {"{", "}"} & set(name):
        raise ValueError(
            f"a variable cannot be named {name!r}: "
            f"names have no braces and are none of {', '.join(reserved)}"
        )
    if not (isinstance(entry, dict) and "bounds" in entry):
        hint = "; a setting belongs above the first [table]" if name in _KEYS else ""
        raise ValueError(f"variable {name} must look like {{ bounds = [0, 1] }}: {entry!r}{hint}")
    for key in entry:
        check_name(f"key of variable {name},", key, ("bounds", "integer", "scale", "start"))
    scale = entry.get("scale", "linear")
    check_name(f"scale of variable {name},", scale, ("linear", "log"))
    integer = check_choice(f"integer of variable {name}", entry.get("integer", False), bool)
    return _Variable(entry["bounds"], scale == "log", integer, entry.get("start"))


def _start(names: list[str], variables: list[_Variable]) -> list[Any] | None:
    starts = [variable.start for variable in variables]
    if all(start is None for start in starts):
        return None
    if None in starts:
        raise ValueError(f"variable {names[starts.index(None)]} has no start: give all or none one")
    return starts
