"""The structure of a point: the pytree that the objective takes, and the vector of its codes."""

import dataclasses
import functools
import itertools
import math
import reprlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from cedagp_jax import limits
from cedagp_jax.checks import as_floats, check_name
from cedagp_jax.space.box import Box, flags_per_variable, make_box
from cedagp_jax.space.variables import Choice, Integer, Path, Real, Variable, name_at, read_leaf

_LEAVES = "a pair (low, high), a Real, an Integer or a Choice"


class _Branch(NamedTuple):
    """`build` makes a node of its `children`: branches, variables, and what is not searched."""

    build: Callable[[list[Any]], Any]
    children: list[Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """The `variables`, whose d codes follow each other in the order that they were written.

    Without a `tree`, the objective takes the codes themselves.
    """

    variables: Sequence[Variable]
    tree: _Branch | Variable | None = None

    @functools.cached_property
    def names(self) -> list[str]:
        return [name for variable in self.variables for name in variable.names]

    @functools.cached_property
    def owners(self) -> list[Variable]:
        """The variable of each code."""
        return [each for each in self.variables for _ in range(math.prod(each.shape))]

    @property
    def choice_counts(self) -> np.ndarray:
        """(d,), with 0 for a number."""
        return np.array([len(each.choices or ()) for each in self.owners])

    def decode(self, codes: Any) -> Any:
        """The point that `codes` (d,) stand for. Of (..., d), each leaf has those leading axes."""
        traced = isinstance(codes, jax.Array)
        return self.arranged(codes, Variable.traced_value if traced else Variable.value)

    def arranged(self, row: Any, leaf: Callable[[Variable, Any], Any] | None = None) -> Any:
        """`row` (..., d) in the space's structure, with `leaf` applied to each variable's part."""
        if self.tree is None:
            return row
        parts = {}
        start = 0
        for each in self.variables:
            part = row[..., start : (start := start + math.prod(each.shape))]
            part = part.reshape((*row.shape[:-1], *each.shape))
            parts[each] = leaf(each, part) if leaf else part[()]
        return _built(self.tree, parts)

    def encode(self, label: str, given: Any) -> np.ndarray:
        """The codes (d,) of a point; or (n, d), of a list of points or of leaves with n rows."""
        if self.tree is None:
            return as_floats(label, given)
        # A list of arrays holds the leaves of a list of variables, unless a point is one array.
        leaves = isinstance(self.tree, _Branch) and isinstance(given, list | tuple) and given
        if isinstance(given, list | tuple) and not (leaves and hasattr(given[0], "__array__")):
            try:
                rows = [self.codes_by_name(label, point) for point in given]
                if all(row.ndim == 1 for row in rows):
                    return np.reshape(rows, (len(rows), len(self.names)))
            except ValueError:  # unless the list is itself a point
                if given and isinstance(given[0], Mapping) and self._has_names_at_the_top:
                    raise
        return self.codes_by_name(label, given)

    def shown(self, i: int, code: float) -> Any:
        """What code number `i` stands for, as a table or a message has it."""
        return self.column(i, np.array(code))

    def column(self, i: int, codes: np.ndarray) -> Any:
        owner = self.owners[i]
        if owner.choices:
            return dataclasses.replace(owner, choices=tuple(owner.labels)).value(codes)
        return owner.value(codes)

    def columns(self, codes: np.ndarray, taken: Iterable[str] = ()) -> dict[str, np.ndarray]:
        """A table of the points (n, d). A name that is `taken` gets "x." before it."""
        taken = set(taken)
        names = (f"x.{name}" if name in taken else name for name in self.names)
        return {name: self.column(i, codes[:, i]) for i, name in enumerate(names)}

    def described(self, x: np.ndarray) -> str:
        """A point (d,), for a message."""
        if self.as_json() is None:
            return str(x.tolist())
        return str({name: self.shown(i, x[i]) for i, name in enumerate(self.names)})

    def as_json(self) -> list[dict[str, Any]] | None:
        """None for a plain vector."""
        coded = self.tree is not None or self.choice_counts.any()
        return [each.as_json() for each in self.variables] if coded else None

    @property
    def _has_names_at_the_top(self) -> bool:
        return any(isinstance(key, str) for key in self.variables[0].path[:1])

    def codes_by_name(self, label: str, given: Any) -> np.ndarray:
        """The codes (..., d) of a pytree or a table whose leaves have the variables' names."""
        by_name = {each.name: each for each in self.variables}
        bare = isinstance(self.tree, Variable) and not isinstance(given, Mapping)
        if isinstance(given, np.ndarray) and not (bare or self.choice_counts.any()):
            return self._from_numbers(label, given)
        values = {"x": given} if bare else dict(_named_values(label, given, (), by_name))
        if missing := [name for name in by_name if name not in values]:
            raise ValueError(f"{label} has no value for {missing[0]}")
        parts: list[np.ndarray] = []
        for name, each in by_name.items():
            codes = each.codes(label, values[name])
            rows = codes.shape[: codes.ndim - len(each.shape)]
            if parts and rows != parts[0].shape[:-1]:
                raise ValueError(f"{label} has not as many values of {name} as of {self.names[0]}")
            parts.append(codes.reshape(*rows, math.prod(each.shape)))
        return np.concatenate(parts, axis=-1)

    def _from_numbers(self, label: str, numbers: np.ndarray) -> np.ndarray:
        """From an array (..., d), in the order of the `names`."""
        if numbers.shape[-1:] != (d := len(self.names),):
            raise ValueError(f"{label} has shape {numbers.shape}, but points have {d} variables")
        return self.codes_by_name(label, self.arranged(numbers))


class CheckedBounds(NamedTuple):
    """A `space`, the `box` of its codes, and which of those are `integers` (d,)."""

    space: Space
    box: Box
    integers: np.ndarray


def read_bounds(bounds: Any, log_scale: Any, integrality: Any, may_be_open: bool) -> CheckedBounds:
    """Check these arguments of `minimize`."""
    if isinstance(bounds, CheckedBounds):
        return bounds
    if _is_vector(bounds):
        return read_vector(bounds, log_scale, integrality, may_be_open)
    for name, flags in ("log_scale", log_scale), ("integrality", integrality):
        if flags is not None:
            raise ValueError(
                f"{name} is for a list of pairs: in a named space, write Real(low, high, log=True) "
                "or Integer(low, high)"
            )
    leaves: list[tuple[Variable, list[Any], bool]] = []
    tree = _read_tree(bounds, (), leaves)
    space = Space([variable for variable, _, _ in leaves], tree)
    pairs = [pair for _, own, _ in leaves for pair in own]
    limits.check_limit("variables", len(pairs), limits.MAX_VARIABLES)
    for name, count in Counter(space.names).items():
        if count > 1:
            raise ValueError(f"bounds have two variables that are both called {name}")
    logs = [log for _, own, log in leaves for _ in own]
    box = make_box(pairs, logs, space.names, may_be_open)
    return CheckedBounds(space, box, np.array([each.whole for each in space.owners]))


def read_vector(
    bounds: Any, log_scale: Any, integrality: Any, may_be_open: bool, space: Space | None = None
) -> CheckedBounds:
    """From a pair for each code of the `space`, which by default is a plain vector."""
    if not isinstance(box := bounds, Box):
        if isinstance(bounds, Sequence) or np.ndim(bounds):  # before the time a huge list takes
            limits.check_limit("variables", len(bounds), limits.MAX_VARIABLES)
        box = make_box(bounds, log_scale, space.names if space else None, may_be_open)
        limits.check_limit("variables", len(box.lower), limits.MAX_VARIABLES)
    d = len(box.lower)
    space = space or vector_space(range(d))
    return CheckedBounds(space, box, flags_per_variable("integrality", integrality, d))


def vector_space(keys: Iterable[str | int]) -> Space:
    return Space([Variable((key,)) for key in keys])


def saved_space(identity: Mapping[str, Any], dim: int) -> Space:
    """That of a file. Its nodes are dicts and lists, whatever their classes were."""
    if not identity.get("space"):
        return vector_space(identity.get("names") or range(dim))
    variables = list(map(Variable.from_json, identity["space"]))
    return Space(variables, _nested(variables, depth=0))


def _nested(variables: list[Variable], depth: int) -> Any:
    if len(variables[0].path) == depth:
        return variables[0]
    groups = itertools.groupby(variables, lambda each: each.path[depth])
    children = {key: _nested(list(group), depth + 1) for key, group in groups}
    listed = list(children) == [*range(len(children))]
    return _Branch(
        list if listed else functools.partial(_as_dict, [*children]), [*children.values()]
    )


def _is_vector(bounds: Any) -> bool:
    """Whether `bounds` are a row of pairs, or are at least no tree of variables."""

    def is_structured(node: Any) -> bool:
        if isinstance(node, list | tuple):
            return any(isinstance(each, list | tuple) or is_structured(each) for each in node)
        plain = node is None or isinstance(node, float | int) or _children(node) is None
        return isinstance(node, Real | Integer | Choice) or not plain

    if isinstance(bounds, list | tuple):
        return not any(map(is_structured, bounds[: limits.MAX_VARIABLES + 1]))
    return not is_structured(bounds)


def _read_tree(node: Any, path: Path, leaves: list[tuple[Variable, list[Any], bool]]) -> Any:
    """The tree under `node`, whose variables are added to the `leaves`."""
    listed = isinstance(node, list | tuple) and node
    if listed and not any(map(_is_part_of_a_space, node)):
        if len(node) != 2 or any(isinstance(each, str | bool) for each in node):
            raise _no_leaf(path, node, "; for one of these, write Choice([...])")
        if any(map(np.ndim, node)):
            raise _no_leaf(path, node, "; for arrays of bounds, write Real(low, high)")
        node = Real(*node)
    if isinstance(node, Real | Integer | Choice):
        leaves.append(read_leaf(path, node))
        return leaves[-1][0]
    if (found := _children(node)) is None:
        if not callable(node) or isinstance(node, type):
            raise _no_leaf(path, node, "; to fix a number, give it as both bounds")
        return node  # such as the activation of an Equinox module
    build, children = found
    # A module may lack a part, such as a bias. In a dict or a list, that is more likely a slip.
    for key, child in children if isinstance(node, dict | list | tuple) else ():
        if child is None or (isinstance(child, list | tuple) and not child):
            raise _no_leaf((*path, key), child, "")
    if listed and all(map(callable, node)) and not any(map(_children, node)):
        raise _no_leaf(path, node, "; for one of these, write Choice([...])")
    return _Branch(build, [_read_tree(child, (*path, key), leaves) for key, child in children])


def _is_part_of_a_space(node: Any) -> bool:
    variable = isinstance(node, Real | Integer | Choice)
    return variable or callable(node) or (node is not None and _children(node) is not None)


def _no_leaf(path: Path, node: Any, advice: str) -> ValueError:
    return ValueError(f"bounds of {name_at(path)} must be {_LEAVES}: {reprlib.repr(node)}{advice}")


def _children(node: Any) -> tuple[Callable[[list[Any]], Any], list[tuple[Any, Any]]] | None:
    """How to build a pytree's node, and its children with their keys. None for a leaf.

    A dict keeps its order, which JAX would sort.
    """
    if isinstance(node, Mapping):
        children = [(key if type(key) is int else str(key), child) for key, child in node.items()]
        return functools.partial(_as_dict, list(node)), children
    pairs, structure = jax.tree.flatten_with_path(node, lambda other: other is not node)
    if pairs and not pairs[0][0]:
        return None
    keys = [getattr(key, "name", getattr(key, "key", i)) for i, ((key,), _) in enumerate(pairs)]
    keys = [key if type(key) is int else str(key) for key in keys]
    build = functools.partial(jax.tree.unflatten, structure)
    return build, [(key, child) for key, (_, child) in zip(keys, pairs, strict=True)]


def _as_dict(keys: list[Any], values: list[Any]) -> dict[Any, Any]:
    return dict(zip(keys, values, strict=True))


def _built(node: Any, values: Mapping[Variable, Any]) -> Any:
    if isinstance(node, _Branch):
        return node.build([_built(child, values) for child in node.children])
    return values[node] if isinstance(node, Variable) else node


def _named_values(
    label: str, node: Any, path: Path, known: Mapping[str, Variable]
) -> Iterator[tuple[str, Any]]:
    """The values in a point. Only their names count, so a flat dict or a data frame will do."""
    if path and name_at(path) in known:
        yield name_at(path), node
        return
    if hasattr(node, "keys") and hasattr(node, "iloc"):
        node = dict(node.items())
    if found := _children(node):
        for key, child in found[1]:
            yield from _named_values(label, child, (*path, key), known)
    elif not path:
        raise ValueError(f"{label} must have the structure of the bounds: {reprlib.repr(node)}")
    elif not callable(node):
        check_name(f"variable in {label},", name_at(path), known)
