"""The named methods, and `make_method`, which builds one from its settings."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from cedagp_jax.algorithms import configured
from cedagp_jax.algorithms.contract import Batch, Evaluations, Method
from cedagp_jax.algorithms.paper import settings as paper_settings
from cedagp_jax.algorithms.paper.method import PaperMethod
from cedagp_jax.algorithms.paper.parts import GaussianMixture, GaussianProcess, RBFNetwork
from cedagp_jax.algorithms.paper.settings import Recipe
from cedagp_jax.algorithms.parts import PARTS
from cedagp_jax.algorithms.plus import settings as plus_settings
from cedagp_jax.algorithms.plus.method import Plus
from cedagp_jax.checks import check_choice, check_continuous, check_count, check_name

__all__ = ["METHODS", "Batch", "Evaluations", "Method", "make_method", "setting_names"]

_RECIPES = (
    Recipe("eda", None, GaussianMixture, coevolution=False),
    Recipe("eda-rbf", RBFNetwork, GaussianMixture, coevolution=False),
    Recipe("eda-gp", GaussianProcess, GaussianMixture, coevolution=False),
    Recipe("ceda-rbf", RBFNetwork, GaussianMixture, coevolution=True),
    Recipe("ceda-gp", GaussianProcess, GaussianMixture, coevolution=True),
)


class _Named(NamedTuple):
    """How to `assemble` a method, the classes of its `config` and `params`, and its `presets`."""

    assemble: Callable[[int, Any], Any]
    config: Any
    params: Any
    presets: Mapping[str, Mapping[str, Any]]
    capabilities: frozenset[str] = frozenset()


_PAPER = paper_settings.Config, paper_settings.Params, paper_settings.PRESETS
_PLUS = plus_settings.PlusConfig, plus_settings.PlusParams, plus_settings.PRESETS
_NAMED = {
    recipe.name: _Named(functools.partial(PaperMethod, recipe=recipe), *_PAPER)
    for recipe in _RECIPES
} | {Plus.name: _Named(Plus, *_PLUS, Plus.capabilities)}
METHODS = tuple(_NAMED)
DEFAULT_METHOD = Plus.name


def setting_names(name: str) -> tuple[str, ...]:
    """The settings that method `name` takes."""
    check_name("method", name, METHODS)
    named = _NAMED[name]
    choices = (field.name for field in dataclasses.fields(named.config))
    return ("preset", *choices, *named.params._fields)


def capabilities_of(name: str) -> frozenset[str]:
    """What method `name` can do beyond the contract."""
    check_name("method", name, METHODS)
    return _NAMED[name].capabilities


def make_method(name: str, dim: int, /, **settings: Any) -> tuple[Method, Any]:
    """The method `name` for `dim` variables, and the pytree of its continuous settings.

    The pytree has JAX's default float type, and a run computes in the pytree's type. It holds the
    numbers of any part that is handed in, such as `params.kernel`. A name such as "kernel.share"
    sets one of those.

    Example:
        >>> from cedagp_jax import make_method
        >>> method, params = make_method("ceda-gp", 10, beta=-0.3)
        >>> method.budget
        3300
    """
    valid = setting_names(name)
    inside_parts = {key: settings.pop(key) for key in list(settings) if "." in key}
    for setting in settings:
        check_name("setting", setting, valid)
    parts = {key: part for key in PARTS if (part := settings.pop(key, None)) is not None}
    method, params = _assemble(name, check_count("dim", dim), settings)
    method, params = configured.with_parts(method, params, parts)
    for setting in settings:
        method.check_in_use(setting)
    return method, configured.with_settings(method, params, inside_parts)


def _assemble(name: str, dim: int, settings: dict[str, Any]) -> tuple[Any, Any]:
    named = _NAMED[name]
    settings = dict(settings)
    preset = settings.pop("preset", "default")
    check_name("preset", preset, named.presets)
    settings = {**named.presets[preset], **settings}
    declared = {field.name: field.type for field in dataclasses.fields(named.config)}
    choices = {k: check_choice(k, v, declared[k]) for k, v in settings.items() if k in declared}
    continuous = {k: check_continuous(k, v) for k, v in settings.items() if k not in declared}
    return named.assemble(dim, named.config(**choices)), named.params(**continuous)
