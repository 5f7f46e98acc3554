"""A method stepped from Python, in 64 bits and in its unit box. The only JAX in `minimize`."""

import contextlib
import functools
import hashlib
import math
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax import compile_cache
from cedagp_jax.algorithms import Batch, Method
from cedagp_jax.algorithms.choice import MethodChoice, as_it_computes_now
from cedagp_jax.algorithms.configured import Configured
from cedagp_jax.algorithms.contract import can, name_of
from cedagp_jax.algorithms.plus.grid import with_ranges, without_ranges
from cedagp_jax.algorithms.plus.proposals import Pending, Phase, Proposal
from cedagp_jax.algorithms.plus.recommendation import Recommendation
from cedagp_jax.host import double_on_cpu, one_blas_thread
from cedagp_jax.jax_internals import compiler_options
from cedagp_jax.numerics.pytrees import Static, is_key, partition

SHOWN = 64  # pending points that the method sees; the latest ones are those in its way
# A row of metadata is the point, then the origin, then these fields of its `Proposal`.
_SCALARS = ("phase", "epoch", "first", "promise", "base", "stride", "failures")
_PHASE = -len(_SCALARS)
_STRIDE = -2
_FAILURES = -1
_LARGEST_PACKED = 2**16  # numbers; copying more costs more than passing them


class ProposedPoint(NamedTuple):
    """A point `x` (d,) in the user's units and `unit` (k,) in the method's, from `row` of a batch.

    `metadata` is the point's share of its batch's `Proposal` as floats, for the checkpoint.
    """

    x: np.ndarray
    unit: np.ndarray
    row: int
    metadata: np.ndarray

    @classmethod
    def external(cls, x: np.ndarray, unit: np.ndarray) -> Self:
        """A point that the method did not propose."""
        metadata = np.concatenate([unit, unit, np.zeros(len(_SCALARS))])
        metadata[_PHASE] = Phase.EXTERNAL
        return cls(x, unit, 0, metadata)

    @classmethod
    def from_flat(cls, numbers: np.ndarray, d: int, k: int) -> Self:
        x, unit, row, metadata = np.split(numbers, [d, d + k, d + k + 1])
        return cls(x, unit, int(row[0]), metadata)

    def flat(self) -> np.ndarray:
        return np.concatenate([self.x, self.unit, [self.row], self.metadata])

    def moved(self, x: np.ndarray, unit: np.ndarray) -> "ProposedPoint":
        """As if the method had asked for that point: a line search takes any other as blocked."""
        metadata = self.metadata.copy()
        metadata[: len(unit)] += unit - self.unit
        return ProposedPoint(x, unit, self.row, metadata)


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
        self.vector = vector
        self.large = large
        self.layout = layout

    def tree_flatten(self) -> tuple[tuple[Array, dict[int, Array]], Layout]:
        return (self.vector, self.large), self.layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, children: tuple[Array, dict[int, Array]]) -> "Packed":
        return cls(*children, layout)


def build_method(choice: MethodChoice, dim: int, options: Mapping[str, Any]) -> tuple[Any, Any]:
    with _method_context():
        method, params = choice.build(dim, options)
        return as_it_computes_now(method, params), params


class Proposer:
    """The state of `method`, with `ask` and `tell` on NumPy arrays. `given` goes to its `init`."""

    def __init__(self, method: Any, params: Any, seed: int, given: tuple[Any, ...]) -> None:
        method, ranges = without_ranges(method)
        self._method = method
        self._asynchronous = can(method, "asynchronous")
        self._batch = np.zeros((0, method.dim))
        with _method_context():
            self._numbers = jax.jit(pack)((params, ranges))
            self._state = _call(_init, method, jax.random.key(seed), self._numbers, given)

    def ask(self, pending: Sequence[ProposedPoint]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The needed rows (n,) of the next batch, their points (n, k), and their metadata.

        An asynchronous method keeps away from the `pending` points, of which the latest come first.
        """
        shown = _shown(pending, self._method.dim)
        with _method_context():
            self._state, batch, metadata = _call(
                _ask, self._method, self._state, shown, self._numbers
            )
            self._batch = np.array(batch.x)
            rows = np.flatnonzero(batch.needed)
            metadata = np.asarray(metadata)
        if np.isnan(self._batch[rows]).any():
            raise ValueError(f"method {name_of(self._method)!r} asked for a point with NaN in it")
        return rows, self._batch[rows], metadata[rows]

    def tell(self, points: Sequence[ProposedPoint], values: np.ndarray) -> None:
        """The `values` (n, ...) of the last batch's `points`; if asynchronous, of any one point."""
        if self._asynchronous:  # the rows that are not needed repeat the first point
            size = self._method.batch_size
            x = np.tile(points[0].unit, (size, 1))
            y = np.repeat(values[:1], size, axis=0)
            metadata = np.tile(points[0].metadata, (size, 1))
        else:
            x = self._batch
            y = np.full((len(x), *values.shape[1:]), np.nan)
            metadata = np.zeros((len(x), 0))
        needed = np.zeros(len(x), bool)
        for point, value in zip(points, values, strict=True):
            x[point.row] = point.unit
            y[point.row] = value
            metadata[point.row] = point.metadata
            needed[point.row] = True
        told = x, needed, y, metadata
        with _method_context():
            self._state = _call(_tell, self._method, self._state, told, self._numbers)

    @property
    def layout(self) -> str:
        """A digest of the names and shapes in the method's state."""
        tree, leaves = self._state.layout
        return hashlib.sha256(repr(tree.structure.unflatten(leaves)).encode()).hexdigest()[:16]

    def arrays(self) -> list[np.ndarray]:
        """The method's state."""
        return list(map(np.asarray, jax.tree.leaves(self._state)))

    def restore(self, arrays: Sequence[np.ndarray]) -> None:
        """Go on from the `arrays` of a state with the same `layout`."""
        with _method_context():
            leaves = map(jax.numpy.asarray, arrays)
            self._state = jax.tree.unflatten(jax.tree.structure(self._state), leaves)

    def recommend(self) -> Recommendation:
        """Under noise, from the evaluations told so far. Its point is in the unit box."""
        with _method_context():
            return jax.device_get(_call(_recommend, self._method, self._state, self._numbers))

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # optax's optimisers are closures

    def __setstate__(self, state: bytes) -> None:
        with _method_context():  # or JAX would round the arrays to 32 bits as they load
            vars(self).update(pickle.loads(state))


def _init(method: Any, key: Array, numbers: Packed, given: tuple[Any, ...]) -> Packed:
    method, params = _whole(method, numbers)
    return pack(method.init(key, params, *given))


def _ask(method: Any, state: Packed, shown: Array, numbers: Packed) -> tuple[Packed, Batch, Any]:
    method, params = _whole(method, numbers)
    if not can(method, "asynchronous"):
        asking, batch = method.ask(unpack(state), params)
        return pack(asking), batch, batch.x[:, :0]
    asking, batch = method.ask(unpack(state), params, _pending_of(shown))
    return pack(asking), batch, _metadata_of(asking.proposal)


def _tell(method: Any, state: Packed, told: tuple[Array, ...], numbers: Packed) -> Packed:
    method, params = _whole(method, numbers)
    x, needed, y, metadata = told
    before = unpack(state)
    proposal = [_proposal_of(metadata, before.proposal)] if can(method, "asynchronous") else []
    return pack(method.tell(before, Batch(x, needed), y, params, *proposal)[0])


def _recommend(method: Any, state: Packed, numbers: Packed) -> Recommendation:
    method, params = _whole(method, numbers)
    return method.recommend(unpack(state), params)


def _whole(method: Any, numbers: Packed) -> tuple[Any, Any]:
    """The method with the ranges of its integers, and its params."""
    params, ranges = unpack(numbers)
    return with_ranges(method, ranges), params


def _call(step: Callable[..., Any], method: Method, *arguments: Any) -> Any:
    only_ours = isinstance(method, Configured) and method.fingerprint is None
    return compile_cache.call(_jit(step), method, *arguments, only_ours=only_ours)


@functools.cache
def _jit(step: Callable[..., Any]) -> Callable[..., Any]:
    """One compile per method, whatever the objective, seed or bounds."""
    return jax.jit(step, static_argnums=0, compiler_options=compiler_options())


@contextlib.contextmanager
def _method_context() -> Iterator[None]:
    """64 bits on one thread of the CPU, which is fastest for matrices this small."""
    with double_on_cpu(), one_blas_thread():
        yield


def _shown(points: Sequence[ProposedPoint], k: int) -> np.ndarray:
    """The first of the `points` as rows of fixed shape, for `_pending_of`."""
    rows = np.zeros((SHOWN, k + 2))
    rows[:, k] = Phase.BLANK
    for row, point in zip(rows, points, strict=False):
        row[:k] = point.unit
        row[k] = point.metadata[_PHASE]
        row[k + 1] = point.metadata[_STRIDE]
    return rows


def _pending_of(rows: Array) -> Pending:
    return Pending(rows[:, :-2], rows[:, -2].astype(jnp.int32), rows[:, -1] > 0)


def _metadata_of(proposal: Proposal) -> Array:
    """A row of floats for each point."""
    b = len(proposal.x)
    proposal = proposal._replace(stride=jnp.where(jnp.arange(b) == 0, proposal.stride, 0))
    columns = [jnp.broadcast_to(getattr(proposal, name), b) for name in _SCALARS]
    return jnp.column_stack([proposal.x, jnp.tile(proposal.origin, (b, 1)), *columns])


def _proposal_of(metadata: Array, like: Proposal) -> Proposal:
    """The inverse of `_metadata_of`."""
    x, origins = jnp.split(metadata[:, :_PHASE], 2, axis=1)
    fields = dict(zip(_SCALARS, metadata[0, _PHASE:], strict=True))
    fields.update(x=x, origin=origins[0], failures=metadata[:, _FAILURES])
    return Proposal(**{name: fields[name].astype(getattr(like, name).dtype) for name in fields})


def pack(tree: Any) -> Packed:
    """Passing a state's hundreds of small arrays to compiled code costs more than its step."""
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
