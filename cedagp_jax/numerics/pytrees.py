"""Pytrees that hold functions beside arrays, as Equinox modules do, and names for their leaves."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_continuous(leaf: Any) -> bool:
    """Whether `leaf` is a float or an array of floats."""
    return isinstance(leaf, float) or (is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating))


def is_key(leaf: Any) -> bool:
    """Whether `leaf` holds JAX's random keys, which NumPy cannot."""
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Static:
    """A pytree less its traced leaves, which are None among the `leaves`.

    It can be a static argument: its other leaves count by their types and values.
    """

    structure: Any
    leaves: tuple[Any, ...]

    def combine(self, traced: Any) -> Any:
        """The whole pytree, with the leaves of `traced` in the empty places."""
        given = jax.tree.leaves(traced)
        if len(given) != (places := sum(leaf is None for leaf in self.leaves)):
            raise ValueError(f"params has {len(given)} arrays for a part that takes {places}")
        rest = iter(given)
        return self.structure.unflatten(next(rest) if at is None else at for at in self.leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity

    def __reduce__(self) -> tuple[Any, ...]:
        # The structure of an Equinox module does not survive a pickle, though the module does.
        return _static_like, (self.structure.unflatten([0] * len(self.leaves)), self.leaves)

    def __repr__(self) -> str:
        return f"Static({self.structure})"  # a leaf's address would differ between processes

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[Any, ...]:
        return self.structure, *map(_by_value, self.leaves)


def partition(tree: Any, is_traced: Callable[[Any], bool]) -> tuple[Any, Static]:
    """`tree` with None for each leaf that is not traced, and the rest of it."""
    leaves, structure = jax.tree.flatten(tree)
    traced = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else None, tree)
    return traced, Static(structure, tuple(None if is_traced(leaf) else leaf for leaf in leaves))


@jax.tree_util.register_pytree_with_keys_class
class Filtered:
    """Any `value` as a pytree whose leaves are all JAX arrays, so that a loop can carry it.

    The arguments that `functools.partial` has bound count as leaves too.
    """

    def __init__(self, value: Any) -> None:
        opened = jax.tree.map(_opened, value)
        arrays, self._static = partition(opened, lambda leaf: isinstance(leaf, jax.Array))
        self._arrays = jax.tree.leaves(arrays)

    @property
    def value(self) -> Any:
        return self._static.combine(self._arrays)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Static]:
        keys = map(jax.tree_util.SequenceKey, range(len(self._arrays)))
        return list(zip(keys, self._arrays, strict=True)), self._static

    @classmethod
    def tree_unflatten(cls, static: Static, arrays: Any) -> "Filtered":
        filtered = object.__new__(cls)
        filtered._arrays = list(arrays)
        filtered._static = static
        return filtered


def named_leaves(tree: Any) -> dict[str, Any]:
    """The leaves of `tree` by their paths, such as "kernel.layers.0.weight"."""
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def with_leaves(tree: Any, values: Mapping[str, Any]) -> Any:
    """`tree`, with `values` for some of its `named_leaves`."""
    return jax.tree.map_with_path(lambda path, leaf: values.get(_name(path), leaf), tree)


def as_arrays(tree: Any, dtype: DTypeLike | None = None) -> Any:
    """`tree` with JAX arrays for its floats and arrays. Floats take the `dtype`, if given."""

    def converted(leaf: Any) -> Any:
        if is_continuous(leaf):
            return jnp.asarray(leaf, dtype)
        return jnp.asarray(leaf) if is_array(leaf) else leaf

    return jax.tree.map(converted, tree)


def float_dtype(tree: Any) -> np.dtype:
    """The dtype that the floats of `tree` have together; without any, JAX's default."""
    return jnp.result_type(float, *filter(is_continuous, jax.tree.leaves(tree)))


def cast_like(tree: Any, like: Any) -> Any:
    """`tree` in the dtypes of `like`, as the carry of a loop must be."""
    return jax.tree.map(
        lambda new, old: new if is_key(new) else jnp.asarray(new, jnp.result_type(old)), tree, like
    )


def _static_like(tree: Any, leaves: tuple[Any, ...]) -> Static:
    return Static(jax.tree.structure(tree), leaves)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _opened(leaf: Any) -> Any:
    if type(leaf) is functools.partial:
        return jax.tree_util.Partial(leaf.func, *leaf.args, **leaf.keywords)
    return leaf


def _by_value(leaf: Any) -> tuple[Any, ...]:
    if leaf is None or not is_array(leaf):  # most are None, which is quicker to see
        return type(leaf), leaf  # named tuples of two types can be equal
    numbers = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return leaf.dtype, leaf.shape, numbers.tobytes()
