"""The named methods, and `make_method`, which builds one from its settings."""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cedagp_jax.algorithms.contract import Batch, Evaluations, Method
from cedagp_jax.algorithms.paper import settings as paper_settings
from cedagp_jax.algorithms.paper.method import PaperMethod
from cedagp_jax.algorithms.plus import settings as plus_settings
from cedagp_jax.algorithms.plus.method import Plus
from cedagp_jax.checks import check_choice, check_continuous, check_count, check_name

__all__ = ["METHODS", "Batch", "Evaluations", "Method", "make_method", "setting_names"]


class _Recipe(NamedTuple):
    """How to `assemble` a method, and the module with its `Config`, `Params` and `PRESETS`."""

    assemble: Callable[[int, Any], Method]
    settings: ModuleType


def _from_paper(surrogate: Any, coevolution: bool) -> _Recipe:
    assemble = functools.partial(PaperMethod, surrogate=surrogate, coevolution=coevolution)
    return _Recipe(assemble, paper_settings)


_RECIPES = {
    "eda": _from_paper(None, coevolution=False),
    "eda-rbf": _from_paper("rbf", coevolution=False),
    "eda-gp": _from_paper("gp", coevolution=False),
    "ceda-rbf": _from_paper("rbf", coevolution=True),
    "ceda-gp": _from_paper("gp", coevolution=True),
    "ceda-gp-plus": _Recipe(Plus, plus_settings),
}
METHODS = tuple(_RECIPES)
DEFAULT_METHOD = "ceda-gp-plus"


def setting_names(name: str) -> tuple[str, ...]:
    """The settings that method `name` takes."""
    check_name("method", name, METHODS)
    recipe = _RECIPES[name].settings
    choices = (field.name for field in dataclasses.fields(recipe.Config))
    return ("preset", *choices, *recipe.Params._fields)


def make_method(name: str, dim: int, /, **settings: Any) -> tuple[Method, Any]:
    """The method `name` for `dim` variables, and the pytree of its continuous settings.

    The pytree has JAX's default float type, and a run computes in the pytree's type.

    >>> method, params = make_method("ceda-gp", 10, beta=-0.3)
    >>> method.budget
    3300
    """
    valid = setting_names(name)
    for setting in settings:
        check_name("setting", setting, valid)
    (assemble, recipe), preset = _RECIPES[name], settings.pop("preset", "default")
    check_name("preset", preset, recipe.PRESETS)
    settings = {**recipe.PRESETS[preset], **settings}
    declared = {field.name: field.type for field in dataclasses.fields(recipe.Config)}
    choices = {k: check_choice(k, v, declared[k]) for k, v in settings.items() if k in declared}
    continuous = {k: check_continuous(k, v) for k, v in settings.items() if k not in declared}
    as_float = functools.partial(jnp.asarray, dtype=jnp.result_type(float))
    params = jax.tree.map(as_float, recipe.Params(**continuous))
    return assemble(check_count("dim", dim), recipe.Config(**choices)), params
