"""The public interface as JSON, to pin a new release: `python tests/interface.py [results]`."""

import argparse
import dataclasses
import importlib
import inspect
import json
import sys

import jax
import jax.numpy as jnp

import cedagp_jax
from cedagp_jax import algorithms
from cedagp_jax.cli import optimize, report, run
from cedagp_jax.learning.learn import Learned

MODULES = [
    "plot",
    "problems",
    "distributions.mixture",
    "distributions.univariate",
    "evolution.control",
    "evolution.exchange",
    "evolution.selection",
    "evolution.subvectors",
    "surrogates.gp",
    "surrogates.gp_fit",
    "surrogates.kernels",
    "surrogates.rbf",
]


def describe():
    """Each public name and flag, with its parameters in order if it has any."""
    found = {}
    for module in [cedagp_jax, *(importlib.import_module(f"cedagp_jax.{m}") for m in MODULES)]:
        for name in getattr(module, "__all__", None) or _own_names(module):
            found.update(_entries(f"{module.__name__}.{name}", getattr(module, name)))
    for method in cedagp_jax.METHODS:
        found.update({f"setting {method} {name}": [] for name in algorithms.setting_names(method)})
    for name in [*cedagp_jax.problems.BENCHMARKS, *cedagp_jax.problems.KINETICS]:
        found[f"problem {name}"] = []
    commands = argparse.ArgumentParser().add_subparsers()
    run.add_parser(commands)
    optimize.add_parser(commands)
    report.add_parser(commands)
    for command, parser in commands.choices.items():
        found[f"cedagp {command}"] = _arguments(a for a in parser._actions if not a.option_strings)
        for action in parser._actions:
            values = 1 if action.nargs is None else action.nargs
            need = " required" * action.required
            for flag in action.option_strings:
                found[f"cedagp {command} {flag}, {values} values{need}"] = []
    return found


def result_fields():
    """The fields of what each entry point returns, from small calls."""
    box, small = [(-1, 1)] * 2, {"options": {"population": 30, "elites": 3}, "max_evals": 57}
    runs = cedagp_jax.sweep(lambda x: x @ x, box, "eda", 6, grid={"anchoring": [0, 1]}, **small)
    method, params = cedagp_jax.make_method("ceda-gp", 2)
    plus, plus_params = cedagp_jax.make_method("ceda-gp-plus", 2)
    key = jax.random.key(0)
    run = jax.eval_shape(lambda: cedagp_jax.run(plus, plus_params, jnp.sum, key))
    batch = jax.eval_shape(lambda: method.ask(method.init(key, params), params)[1])
    found = {
        "sweep": [field.name for field in dataclasses.fields(runs)],
        "sweep table": list(runs.table()),
        "compare": sorted(cedagp_jax.compare(runs)),
        "learn_settings": [field.name for field in dataclasses.fields(Learned)],
        "tuple run": run._fields,
        "tuple batch": batch._fields,
        "tuple diagnostics ceda-gp": runs.diagnostics._fields,
        "tuple diagnostics ceda-gp-plus": run.diagnostics._fields,
        "params ceda-gp": params._fields,
        "params ceda-gp-plus": plus_params._fields,
    }
    kinds = {"plain": {}, "noisy": {"noisy": True}, "residuals": {"residuals": True}}
    kinds["constraints"] = {"expensive_constraints": 1}
    for kind, keywords in kinds.items():
        fun = (lambda x: (x[0], x[1:])) if kind == "constraints" else sum
        found[f"minimize {kind}"] = sorted(cedagp_jax.minimize(fun, box, max_evals=1, **keywords))
    return {name: list(fields) for name, fields in found.items()}


def _arguments(actions):
    return [action.dest + "=" * (not action.required) for action in actions]


def _own_names(module):
    """What `module` defines or lists as a constant, rather than what it merely imports."""
    return [
        name
        for name, value in vars(module).items()
        if not name.startswith("_")
        and (name.isupper() or getattr(value, "__module__", None) == module.__name__)
    ]


def _entries(name, value):
    if not callable(value):
        return {name: []}
    found = {name: _parameters(value)}
    if inspect.isclass(value):
        fields = (
            [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        for member in vars(value):
            if not member.startswith("_") and member not in [
                *fields,
                *getattr(value, "_fields", ()),
            ]:
                found.update(_entries(f"{name}.{member}", getattr(value, member)))
    return found


def _parameters(function):
    """`a` by place or name, `a/` by place, `.a` by name, `*a`, `**a`; `=` marks a default."""
    forms = ["{}/", "{}", "*{}", ".{}", "**{}"]
    return [
        forms[each.kind].format(each.name) + "=" * (each.default is not each.empty)
        for each in inspect.signature(function).parameters.values()
    ]


if __name__ == "__main__":
    pinned = result_fields() if sys.argv[1:] == ["results"] else describe()
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in pinned.items())
    print("{\n" + ",\n".join(lines) + "\n}")
