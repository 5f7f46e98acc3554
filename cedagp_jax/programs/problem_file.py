"""problem.toml, read and checked. docs/reference/programs.md describes its keys."""

import contextlib
import dataclasses
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cedagp_jax import limits
from cedagp_jax.checks import check_choice, check_count, check_name, check_seconds, is_number
from cedagp_jax.evaluation.workers import check_worker_count
from cedagp_jax.programs.command import HERE, Command, Variables, as_text
from cedagp_jax.programs.comparison import Comparison
from cedagp_jax.programs.inputs import InputReader, Inputs, near_misses
from cedagp_jax.programs.output import ValueRule, compile_pattern
from cedagp_jax.programs.problem_tables import carries_residuals, read_constraints, read_fit
from cedagp_jax.programs.program import Attempts
from cedagp_jax.programs.rounding import Rounding
from cedagp_jax.records.checkpoint_format import is_checkpoint
from cedagp_jax.records.tables import OWN_COLUMNS, read_csv, read_history
from cedagp_jax.records.text import read_text
from cedagp_jax.scheduling.loop import StopRules
from cedagp_jax.scheduling.plan import Plan, make_plan
from cedagp_jax.space.problem import Problem
from cedagp_jax.space.space import Space, read_vector
from cedagp_jax.space.variables import Choice, Variable, read_leaf

_REQUIRED = ("command", "max_evals", "variables")
_TEXT = ("method", "output", "value_file", "value_pattern", "warm_start", "warm_start_value")
_SEARCH = (
    "asynchronous",
    "batch_size",
    "constraints",
    "fit",
    "maximize",
    "noisy",
    "options",
    "seed",
)
_PLAN = ("asynchronous", "batch_size", "max_evals", "method", "options", "seed")
_STOPS = ("max_time", "min_gain", "patience", "target")
_PROGRAM = ("copy", "retries", "retry_delay", "templates", "timeout", "workers")
_KEYS = (*_REQUIRED, *sorted((*_TEXT, *_SEARCH, *_STOPS, *_PROGRAM)))
_LONGEST_DELAY = 86_400


@dataclasses.dataclass(frozen=True)
class ProblemFile:
    """An outside program, and the search to run on it.

    `measured` says where to find each expensive constraint, by its name. A `fit` takes the place
    of the `value`. `notes` are for the user.
    """

    names: list[str]
    plan: Plan
    rules: StopRules
    command: Command
    inputs: Inputs
    value: ValueRule
    fit: Comparison | None
    measured: dict[str, ValueRule]
    attempts: Attempts
    workers: int
    output: Path
    notes: list[str]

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
            **({"inputs": self.inputs.digests} if self.inputs.digests else {}),
            **(measured if self.measured else {}),
            **(self.fit.identity() if self.fit else {}),
        }


class _VariableEntry(NamedTuple):
    bounds: Any
    log: bool
    integer: bool
    start: Any
    choices: tuple[Any, ...] | None = None


def read_problem(path: Path, overrides: Mapping[str, Any]) -> ProblemFile:
    """The problem in `path`, with `overrides` in place of the keys they name."""
    with _table_in(path) as table:
        return _problem({**table, **overrides}, path.absolute())


def read_output(path: Path) -> Path:
    """The output folder alone, so that a run can be read after its program and data have gone."""
    with _table_in(path) as table:
        return _output(table, path)


@contextlib.contextmanager
def _table_in(path: Path) -> Iterator[dict[str, Any]]:
    """Complaints about the table get the name of its file."""
    text = read_text(path, limits.MAX_PROBLEM_BYTES)
    try:
        yield tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _output(table: dict[str, Any], path: Path) -> Path:
    if not isinstance(output := table.get("output", f"{path.stem}.run"), str):
        raise ValueError(f"output must be a string, not {output!r}")
    return path.parent / Path(output).expanduser()


def _problem(table: dict[str, Any], path: Path) -> ProblemFile:
    _check_keys(table)
    here = path.parent
    names = list(table["variables"])
    variables = [_variable(name, entry) for name, entry in table["variables"].items()]
    space = Space(
        [Variable((n,), choices=v.choices) for n, v in zip(names, variables, strict=True)]
    )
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
        residuals = fit is not None and carries_residuals(source, fit)
        warm_start = _warm_start(source, space, [column, *constraints.measured], residuals)
    start = _start(names, variables)
    pairs, logs, whole, *_ = map(list, zip(*variables, strict=True))
    problem = Problem(
        None,
        read_vector(pairs, logs, whole, may_be_open=start is not None, space=space),
        x0=start,
        maximize=table.get("maximize", False),
        constraints=constraints.linear,
        expensive_constraints=constraints.limits,
        noisy=table.get("noisy", False),
        residuals=fit is not None,
        absolute_sigma=table.get("fit", {}).get("absolute_sigma", False),
    )
    plan = make_plan(problem, warm_start=warm_start, **{k: table[k] for k in _PLAN if k in table})
    if fit and fit.columns:
        count = int(fit.measurements.present(fit.columns).sum())
        limits.check_fit_size(plan.max_evals + len(plan.given.xs), count)
    integers = [name for name, variable in zip(names, variables, strict=True) if variable.integer]
    choices = {each.name: each.choices for each in space.variables if each.choices}
    fields = Variables(names, integers, choices)
    output = _output(table, path)
    results = [(fit or value).file, *(rule.file for rule in constraints.measured.values())]
    reader = InputReader(path, output, results)
    inputs = reader.read(table, fields)
    command = Command(table["command"], fields, here, inputs.digests)
    plan, rounding_notes = _as_written(plan, command, inputs)
    return ProblemFile(
        names=names,
        plan=plan,
        rules=StopRules(**{key: table[key] for key in _STOPS if key in table}),
        command=command,
        inputs=inputs,
        value=value,
        fit=fit,
        measured=constraints.measured,
        attempts=_attempts(table),
        workers=check_worker_count(table.get("workers", 1)),
        output=output,
        notes=[*reader.notes, *rounding_notes, *_path_notes(command, inputs)],
    )


def _as_written(plan: Plan, command: Command, inputs: Inputs) -> tuple[Plan, list[str]]:
    """`plan`, kept to the points that reach the program exactly, and notes on that."""
    fields = [*command.fields.values(), *inputs.fields]
    used = {field.name for field in fields}
    if unused := [name for name in plan.problem.names if name not in used]:
        raise ValueError(
            f"command never passes {{{unused[0]}}} to the program"
            + ", and no template has that field" * bool(inputs.templates)
            + near_misses(inputs.templates.values())
        )
    for name, choices in command.variables.choices.items():
        _check_written(name, choices, inputs)
    rounding = Rounding(fields, command.variables, plan.problem)
    if plan.problem.start is not None:
        try:
            command.arguments(values := command.variables.values(plan.problem.start))
            inputs.filled(values)
        except ValueError as error:
            raise ValueError(f"the start cannot reach the program as it is: {error}") from None
    problem = plan.problem.with_fields(rounding=rounding or None)
    return plan.with_problem(problem), rounding.notes


def _check_written(name: str, choices: Sequence[Any], inputs: Inputs) -> None:
    for template in inputs.templates.values():
        if any(field.name == name for field in template.fields):
            for text in map(as_text, choices):
                if not template.can_hold(text):
                    raise ValueError(f"the encoding of {template.label} cannot hold {text!r}")


def _path_notes(command: Command, inputs: Inputs) -> Iterator[str]:
    for file in command.stranded_files():
        yield f'the program runs in a folder of its own; to pass {file}, write "{{here}}/{file}"'
    for place, template in inputs.templates.items():
        if command.names_file(template.path):
            yield f'the command names the template itself; to pass it filled in, write "{place}"'


def _attempts(table: dict[str, Any]) -> Attempts:
    if "timeout" in table:
        check_seconds("timeout", table["timeout"])
    delay = table.get("retry_delay", 0)
    if not (is_number(delay) and 0 <= delay <= _LONGEST_DELAY):
        raise ValueError(f"retry_delay must be 0 to {_LONGEST_DELAY:,} seconds, not {delay!r}")
    retries = check_count("retries", table.get("retries", 0), least=0)
    return Attempts(table.get("timeout"), retries, delay)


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


def _variable(name: str, entry: Any) -> _VariableEntry:
    reserved = (HERE, *OWN_COLUMNS)
    if not name.strip() or name.strip().casefold() in reserved or {"{", "}"} & set(name):
        raise ValueError(
            f"a variable cannot be named {name!r}: "
            f"names have no braces and are none of {', '.join(reserved)}"
        )
    if isinstance(entry, dict) and "choices" in entry:
        return _choice(name, entry)
    if not (isinstance(entry, dict) and "bounds" in entry):
        hint = "; a setting belongs above the first [table]" if name in _KEYS else ""
        forms = '{ bounds = [0, 1] } or { choices = ["a", "b"] }'
        raise ValueError(f"variable {name} must look like {forms}: {entry!r}{hint}")
    for key in entry:
        check_name(f"key of variable {name},", key, ("bounds", "integer", "scale", "start"))
    scale = entry.get("scale", "linear")
    check_name(f"scale of variable {name},", scale, ("linear", "log"))
    integer = check_choice(f"integer of variable {name}", entry.get("integer", False), bool)
    return _VariableEntry(entry["bounds"], scale == "log", integer, entry.get("start"))


def _choice(name: str, entry: dict[str, Any]) -> _VariableEntry:
    for key in entry:
        check_name(f"key of variable {name}, which has choices,", key, ("choices", "start"))
    given = entry["choices"]
    if not (isinstance(given, list) and all(map(_can_be_written, given))):
        raise ValueError(f"choices of {name} must be a list of texts or numbers, not {given!r}")
    variable, (pair,), _ = read_leaf((name,), Choice(given))
    if len(set(map(as_text, given))) < len(given):
        raise ValueError(f"two choices of {name} would reach the program as the same text")
    start = entry.get("start")
    if not (start is None or _can_be_written(start)):
        raise ValueError(f"start of {name} must be one of its choices, not {start!r}")
    code = None if start is None else float(variable.codes("the start", start))
    return _VariableEntry(pair, False, True, code, variable.choices)


def _can_be_written(choice: Any) -> bool:
    if isinstance(choice, str):
        return "\0" not in choice
    return isinstance(choice, bool) or is_number(choice)


def _warm_start(source: Path, space: Space, outputs: list[str], residuals: bool) -> tuple[Any, ...]:
    """With its points as codes. A checkpoint's variables and choices may be in another order."""
    if not is_checkpoint(source):
        return read_csv(source, space, outputs)
    points, *rest = read_history(source, space.names, outputs, residuals=residuals)
    if isinstance(points, np.ndarray):
        if not space.choice_counts.any():
            return points, *rest
        points = dict(zip(space.names, points.T, strict=False))
    return space.codes_by_name(f"the warm start {source}", points), *rest


def _start(names: list[str], variables: list[_VariableEntry]) -> list[Any] | None:
    starts = [variable.start for variable in variables]
    if all(start is None for start in starts):
        return None
    if None in starts:
        raise ValueError(f"variable {names[starts.index(None)]} has no start: give all or none one")
    return starts
