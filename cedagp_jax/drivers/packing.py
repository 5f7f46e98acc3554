"""A pytree as one vector, since a compiled call costs a little for every array that it passes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.numerics.pytrees import Static, is_key, partition

_LARGEST_PACKED = 2**16  # numbers; copying more costs more than passing them


class Layout(NamedTuple):
    """The `tree`, and each leaf's shape and dtype; a random key has its implementation's name."""

    tree: Static
    leaves: tuple[tuple[tuple[int, ...], Any], ...]


@jax.tree_util.register_pytree_node_class
class Packed:
    """The leaves in one `vector` of 64-bit floats, which hold 32-bit integers exactly.

    The `large` ones, and those of other types, stay as they are, by their place among the leaves.
    """

    def __init__(self, vector: Array, large: dict[int, Array], layout: Layout) -> None:
        self.vector, self.large, self.layout = vector, large, layout

    def tree_flatten(self) -> tuple[tuple[Array, dict[int, Array]], Layout]:
        return (self.vector, self.large), self.layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, children: tuple[Array, dict[int, Array]]) -> "Packed":
        return cls(*children, layout)


def pack(tree: Any) -> Packed:
    leaves = list(map(jnp.asarray, jax.tree.leaves(tree)))
    structure = partition(tree, lambda leaf: True)[1]
    kinds = [str(jax.random.key_impl(leaf)) if is_key(leaf) else leaf.dtype for leaf in leaves]
    arrays = [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves]
    layout = Layout(structure, tuple((a.shape, k) for a, k in zip(arrays, kinds, strict=True)))
    large = {i: array for i, array in enumerate(arrays) if not _fits(array)}
    parts = (array.ravel().astype("float64") for i, array in enumerate(arrays) if i not in large)
    return Packed(jnp.concatenate([jnp.zeros(0), *parts]), large, layout)


def unpack(packed: Packed) -> Any:
    def restored(part: Array, shape: tuple[int, ...], kind: Any) -> Array:
        if isinstance(kind, str):
            return jax.random.wrap_key_data(part.reshape(shape).astype("uint32"), impl=kind)
        return part.reshape(shape).astype(kind)

    tree, leaves = packed.layout
    sizes = [0 if i in packed.large else math.prod(shape) for i, (shape, _) in enumerate(leaves)]
    pieces = jnp.split(packed.vector, np.cumsum(sizes, dtype=int))[:-1]
    parts = (packed.large.get(i, piece) for i, piece in enumerate(pieces))
    return tree.combine([restored(part, *leaf) for part, leaf in zip(parts, leaves, strict=True)])


def _fits(array: Array) -> bool:
    """Whether `array` is small, and 64-bit floats hold its numbers exactly."""
    exact = array.dtype.kind == "f" or (array.dtype.kind in "biu" and array.dtype.itemsize <= 4)
    return exact and array.size <= _LARGEST_PACKED
