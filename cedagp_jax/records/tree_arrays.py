"""Pytrees as named arrays, and back. A name is the Python that would reach its array."""

import ast
import collections
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, SequenceKey


def tree_arrays(trees: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The leaves of named `trees`, under names such as "diagnostics.spread" or "recorded['a']"."""
    return {
        name + "".join(map(_step, path)): leaf
        for name, tree in trees.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def arrays_of(name: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those that belong to the tree `name`."""
    return {k: v for k, v in arrays.items() if k == name or k.startswith((f"{name}.", f"{name}["))}


def rebuilt(name: str, arrays: Mapping[str, np.ndarray]) -> Any:
    """The tree `name`, of dicts, tuples and named tuples in place of its own classes; or None."""
    leaves = arrays_of(name, arrays).items()
    return _nested([(_path(ast.parse(key, mode="eval").body), leaf) for key, leaf in leaves])


def _step(key: Any) -> str:
    if isinstance(key, GetAttrKey) and key.name.isidentifier() and not key.name.startswith("_"):
        return f".{key.name}"
    if isinstance(key, SequenceKey):
        return f"[{key.idx}]"
    plain = isinstance(key, DictKey) and type(key.key) in (str, int)
    return f"[{key.key if plain else str(key)!r}]"


def _path(node: ast.expr) -> list[tuple[bool, Any]]:
    """Each step, and whether it is an attribute."""
    if isinstance(node, ast.Attribute):
        return [*_path(node.value), (True, node.attr)]
    if isinstance(node, ast.Subscript):
        return [*_path(node.value), (False, ast.literal_eval(node.slice))]
    return []


def _nested(leaves: list[tuple[list[tuple[bool, Any]], np.ndarray]]) -> Any:
    if not leaves or not leaves[0][0]:
        return leaves[0][1] if leaves else None
    groups = collections.defaultdict(list)
    for ((_, key), *rest), leaf in leaves:
        groups[key].append((rest, leaf))
    children = {key: _nested(group) for key, group in groups.items()}
    if all(path[0][0] for path, _ in leaves):
        return _record(tuple(children), tuple(children.values()))
    return tuple(children.values()) if list(children) == [*range(len(children))] else children


def _record(fields: tuple[str, ...], values: tuple[Any, ...]) -> Any:
    return _record_class(fields)(*values)


@functools.cache
def _record_class(fields: tuple[str, ...]) -> Any:
    """One class for each set of fields, which pickles without being importable."""
    members = {"__reduce__": lambda record: (_record, (fields, tuple(record))), "__slots__": ()}
    return type("Record", (collections.namedtuple("Record", fields),), members)
