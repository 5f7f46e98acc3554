"""A method made from a static `Config` and traced `Params`, and how a part is shared between them.

A user's part may bring numbers: the floats and float arrays of a pytree, or a function's keywords.
Those go into the params, under the part's name, and the rest of it into the config.
"""

import collections
import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp

from cedagp_jax.algorithms.parts import PARTS, Sizes, call_once
from cedagp_jax.checks import check_continuous, check_hashable, check_name, is_number
from cedagp_jax.numerics import flow, pytrees
from cedagp_jax.numerics.batching import guarded
from cedagp_jax.numerics.pytrees import Static

_ARGUMENTS = {"kernel": 2, "score": 4}  # that the search passes, ahead of any keywords
_WITH_NUMBERS = ("kernel", "score", "surrogate", "distribution", "prior")
_ONE_RUN = "a run takes one value of each setting: vmap it over several"


def with_room_for_parts(params: Any) -> Any:
    """The class `params` with a field for each part's numbers, under its name + "WithParts"."""
    fields = params._field_defaults | dict.fromkeys(_WITH_NUMBERS)
    return collections.namedtuple(
        f"{params.__name__}WithParts", fields, defaults=fields.values(), module=params.__module__
    )


@dataclasses.dataclass(frozen=True)
class Configured:
    """One of our methods, for `dim` variables.

    A driver sets the `fingerprint` to what the user's parts compute, so that a method whose part
    reads a changed global no longer equals the one that was compiled.
    """

    dim: int
    config: Any
    fingerprint: Hashable = dataclasses.field(default=None, kw_only=True, repr=False)

    part_params: ClassVar[Any]
    capabilities: ClassVar[frozenset[str]] = frozenset()

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.dim)

    def bound_config(self, params: Any) -> Any:
        """The config with its parts made whole by their numbers in `params`."""
        own = [value for name, value in params._asdict().items() if name not in _WITH_NUMBERS]
        chex.assert_rank(own, 0, exception_type=ValueError, custom_message=_ONE_RUN)
        dtype = jnp.result_type(params.alpha)
        parts = {
            name: _join(static, pytrees.as_arrays(getattr(params, name, None), dtype))
            for name in PARTS
            if (static := getattr(self.config, name, None)) is not None
        }
        return dataclasses.replace(self.config, **parts)

    def check_in_use(self, setting: str) -> None:
        """Refuse a `setting` that a part of the user's has left without effect."""

    def users_parts(self) -> list[str]:
        """The names of the parts that are not the config's default."""
        config = self.config
        return [n for n in PARTS if getattr(config, n, None) is not getattr(type(config), n, None)]

    def call_parts(self, params: Any) -> list[Any]:
        """`call_once` for each of the user's parts."""
        config = self.bound_config(params)
        return [call_once(name, getattr(config, name), self.sizes) for name in self.users_parts()]

    def keywords(self) -> dict[str, float]:
        """The numbers that the kernel and the score take by default, named as in "kernel.share"."""
        found: dict[str, float] = {}
        for name, passed in _ARGUMENTS.items():
            if callable(part := getattr(self.config, name)):
                later = list(inspect.signature(part).parameters.values())[passed:]
                found |= {
                    f"{name}.{p.name}": float(p.default) for p in later if is_number(p.default)
                }
        return found

    def with_numbers(self, params: Any, numbers: Mapping[str, Any]) -> Any:
        """`params`, with the `numbers` of some parts. Without any they keep their plain class."""
        numbers = {name: tree for name, tree in numbers.items() if tree is not None}
        return self.part_params(**params._asdict() | numbers) if numbers else params


def with_parts(method: Any, params: Any, parts: Mapping[str, Any]) -> tuple[Any, Any]:
    """One of our methods and its params, with the user's `parts`, which are checked."""
    statics = {}
    numbers = {}
    for key, part in parts.items():
        own = getattr(part, "gp", part) if key == "prior" else part
        statics[key], numbers[key] = split(key, own, method.sizes)
        if key not in ("kernel", "score"):  # `run` takes those two unhashed; a driver checks them
            check_hashable(key, statics[key])
    method = dataclasses.replace(method, config=dataclasses.replace(method.config, **statics))
    for key in parts:
        method.check_in_use(key)
    as_float = functools.partial(jnp.asarray, dtype=jnp.result_type(float))
    return method, jax.tree.map(as_float, method.with_numbers(params, numbers))


def split(name: str, part: Any, sizes: Sizes) -> tuple[Any, Any]:
    """What the config keeps of a user's `part`, and its numbers or None. The part is checked."""
    static, numbers = (part, None) if name == "optimizer" else _split(part)

    def call(numbers: Any) -> Any:
        return call_once(name, _join(static, numbers), sizes)

    try:
        jax.eval_shape(call, numbers)
    except ValueError as error:
        if numbers is None or not isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise
        static = pytrees.partition(part, lambda leaf: False)[1]  # it branches on its numbers
        numbers = None
        jax.eval_shape(call, numbers)
    return static, numbers


def ask_and_tell(method: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Those of any method, safe under `vmap`. Ours factorise only through `numerics.linalg`."""
    ask = method.ask
    tell = method.tell
    if not isinstance(method, Configured):
        return guarded(ask), guarded(tell)
    if getattr(method.config, "relaxed", False):  # the objective, between them, runs only once
        return flow.recomputed(ask), flow.recomputed(tell)
    return ask, tell


def settings_of(method: Any, params: Any) -> dict[str, Any]:
    """Every continuous setting of any method that can be named, with its value."""
    leaves = pytrees.named_leaves(params)
    own = {name: leaf for name, leaf in leaves.items() if pytrees.is_continuous(leaf)}
    keywords = method.keywords() if isinstance(method, Configured) else {}
    return own | {name: value for name, value in keywords.items() if name not in own}


def with_settings(method: Any, params: Any, values: Mapping[str, Any]) -> Any:
    """`params`, with these `values` for some of its `settings_of`, after checking them."""
    for name, value in values.items():
        settings = settings_of(method, params)
        check_name("continuous setting", name, settings)
        if shape := jnp.shape(settings[name]):
            raise ValueError(f"{name} is an array of shape {shape}, and a setting is one number")
        ours = isinstance(method, Configured)
        check_continuous(name, value, signed=not ours or "." in name)
        if ours:
            method.check_in_use(name.partition(".")[0])
        if name not in pytrees.named_leaves(params):  # a keyword, which is traced from now on
            part, keyword = name.split(".")
            bound = getattr(params, part, None) or {}
            params = method.with_numbers(params, {part: bound | {keyword: value}})
        typed = jnp.asarray(value, pytrees.float_dtype(params))
        params = pytrees.with_leaves(params, {name: typed})
    return params


def _split(part: Any) -> tuple[Any, Any]:
    if type(part) is functools.partial:
        given = part.keywords.items()
        arrays = {k: v for k, v in given if isinstance(v, jax.Array) and pytrees.is_continuous(v)}
        rest = {keyword: value for keyword, value in given if keyword not in arrays}
        return (
            (functools.partial(part.func, *part.args, **rest), arrays) if arrays else (part, None)
        )
    numbers, static = pytrees.partition(part, pytrees.is_continuous)
    if jax.tree.leaves(numbers):
        return static, numbers
    plain = not any(map(pytrees.is_array, static.leaves)) and callable(part)
    return part if plain else static, None


def _join(static: Any, numbers: Any) -> Any:
    if isinstance(static, Static):
        return static.combine(numbers)
    return functools.partial(static, **numbers) if numbers else static
