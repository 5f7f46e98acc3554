"""The `method` argument of every driver: a name, or a pair (method, params)."""

import dataclasses
import functools
import math
import reprlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from cedagp_jax import algorithms
from cedagp_jax.algorithms import checking
from cedagp_jax.algorithms.configured import Configured, with_parts, with_settings
from cedagp_jax.algorithms.contract import Batch, Evaluations, Method, name_of
from cedagp_jax.checks import check_hashable
from cedagp_jax.numerics import pytrees
from cedagp_jax.numerics.snapshot import digest, snapshot

MethodOrName: TypeAlias = str | tuple[Method, Any]
CAPABLE_METHOD = algorithms.DEFAULT_METHOD


@dataclasses.dataclass(frozen=True)
class UsersMethod:
    """A user's `method`, whose params are split into their floats and the `static` rest."""

    method: Any
    static: pytrees.Static
    fingerprint: Hashable = None

    @property
    def name(self) -> str:
        return name_of(self.method)

    @property
    def dim(self) -> int:
        return int(self.method.dim)

    @property
    def budget(self) -> int:
        return int(self.method.budget)

    def rounds(self, max_evals: int | None) -> int:
        return int(self.method.rounds(max_evals))

    def init(self, key: Array, params: Any, known: Evaluations | None = None) -> Any:
        given = () if known is None else (known,)
        return self.method.init(key, self.static.combine(params), *given)

    def ask(self, state: Any, params: Any) -> tuple[Any, Batch]:
        return self.method.ask(state, self.static.combine(params))

    def tell(self, state: Any, batch: Batch, y: Array, params: Any) -> tuple[Any, Any]:
        return self.method.tell(state, batch, y, self.static.combine(params))

    def recommend(self, state: Any, params: Any) -> Array | None:
        recommend = getattr(self.method, "recommend", None)
        return recommend and recommend(state, self.static.combine(params))

    def length_scales(self, state: Any, params: Any) -> Array | None:
        lengths = getattr(self.method, "length_scales", None)
        return lengths and lengths(state, self.static.combine(params))


@dataclasses.dataclass(frozen=True)
class MethodChoice:
    """A method by its `name` and `capabilities`, with its `pair` if the user gave one."""

    name: str
    capabilities: frozenset[str]
    pair: tuple[Any, Any] | None = None

    def build(self, dim: int, options: Mapping[str, Any]) -> tuple[Any, Any]:
        """The method for `dim` variables, and its params in JAX's default float type.

        The `options` of a pair can only be its continuous settings, and a prior.
        """
        if self.pair is None:
            return algorithms.make_method(self.name, dim, **options)
        method, params = self.pair
        if method.dim != dim:
            raise ValueError(
                f"method {self.name!r} was made for {method.dim} variables, "
                f"but the problem has {dim} to search"
            )
        params = pytrees.as_arrays(jax.tree.map(_as_written, params), jax.numpy.result_type(float))
        options = dict(options)
        if (prior := options.pop("prior", None)) is not None:
            if not isinstance(method, Configured):
                raise ValueError(f"method {self.name!r} takes no prior; {CAPABLE_METHOD!r} does")
            method, params = with_parts(method, params, {"prior": prior})
        return method, with_settings(method, params, options)

    def check_support(self, capability: str, needs: Sequence[str]) -> None:
        """Refuse a method without the `capability` that these `needs` of the user's call for."""
        if needs and capability not in self.capabilities:
            raise ValueError(
                f"method {self.name!r} does not support {' or '.join(needs)}; "
                f"{CAPABLE_METHOD!r} does"
            )


def names_a_method(given: Any) -> bool:
    """Whether `given` is meant as a method, and not as bounds."""
    pair = isinstance(given, tuple | list) and len(given) == 2
    return isinstance(given, str) or hasattr(given[0] if pair else given, "ask")


def choose(given: Any) -> MethodChoice:
    if isinstance(given, str):
        return MethodChoice(given, algorithms.capabilities_of(given))
    if type(given) not in (tuple, list) or len(given) != 2:
        raise ValueError(
            f"method must be one of {', '.join(algorithms.METHODS)}, or a pair (method, params) "
            f"as make_method gives it, not {reprlib.repr(given)}"
        )
    method, params = given
    checking.check_members(method)
    if isinstance(method, Configured):
        return MethodChoice(name_of(method), method.capabilities, (method, params))
    numbers, static = pytrees.partition(params, pytrees.is_continuous)
    check_hashable(f"method {name_of(method)!r}", method)
    check_hashable(f"each leaf of the params of {name_of(method)!r} that is no array", static)
    return MethodChoice(name_of(method), frozenset(), (UsersMethod(method, static), numbers))


def as_it_computes_now(method: Any, params: Any) -> Any:
    """`method`, which equals an earlier one only if the user's code in both computes the same.

    Tracing that code checks it too.
    """
    if isinstance(method, Configured):
        if not method.users_parts():
            return method
        for name in method.users_parts():
            check_hashable(name, getattr(method.config, name))
        call = method.call_parts
        untraced = None
    else:
        call = functools.partial(checking.call_once, method)
        # Named tuples of two classes can be equal, and `rounds` is not traced.
        untraced = type(method.method), method.budget, method.rounds(None)
    program, numbers = snapshot(call, params)
    fingerprint = untraced, program.fingerprint, digest(*numbers)
    return dataclasses.replace(method, fingerprint=fingerprint)


def describe(method: Any, params: Any) -> dict[str, Any]:
    """The sizes, choices and settings of a method, as JSON values, for a checkpoint."""
    ours = isinstance(method, Configured)
    owner = method.config if ours else method.method
    fields = owner._asdict() if hasattr(owner, "_asdict") else getattr(owner, "__dict__", {})
    choices = {k: v for k, v in fields.items() if isinstance(v, str | int | float)}
    settings = pytrees.named_leaves(params)
    if not ours:  # its names could be those of the checkpoint's other fields
        choices = {f"method.{name}": value for name, value in choices.items()}
        settings = {f"params.{name}": value for name, value in settings.items()}
    return {name: _as_json(value) for name, value in (choices | settings).items()}


def _as_json(value: Any) -> Any:
    if not pytrees.is_continuous(value):
        return value
    if np.ndim(value):
        return digest(value)
    return float(value) if math.isfinite(value) else repr(float(value))


def _as_written(leaf: Any) -> Any:
    """A 32-bit 0.7 becomes the 64-bit 0.7, so that a pair runs as its name and options would."""
    if pytrees.is_array(leaf) and leaf.dtype == np.float32 and not leaf.ndim:
        return float(str(np.float32(leaf)))
    return leaf
