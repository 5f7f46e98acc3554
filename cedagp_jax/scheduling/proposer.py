"""A method stepped from Python, in 64 bits and in its unit box. The only JAX in `minimize`."""

import contextlib
import functools
import hashlib
import math
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.algorithms import Batch, Method
from cedagp_jax.algorithms.choice import MethodChoice, as_it_computes_now
from cedagp_jax.algorithms.contract import can, name_of
from cedagp_jax.algorithms.plus.proposals import Pending, Phase, Proposal
from cedagp_jax.algorithms.plus.recommendation import Recommendation
from cedagp_jax.host import compiler_options, double_on_cpu, one_blas_thread
from cedagp_jax.numerics.pytrees import Static, is_key, partition
from cedagp_jax.scheduling import compile_cache
from cedagp_jax.scheduling.placement import Placement, Vectors
from cedagp_jax.space.problem import Demands
from cedagp_jax.sweeps.run import residual_count

SHOWN = 64  # pending points that the method sees; the latest ones are those in its way
# A row is the point, then the origin, then these.
_NOTES = ("phase", "epoch", "first", "promise", "base", "stride", "failures")
_PHASE = -len(_NOTES)
_STRIDE = -2
_FAILURES = -1
_LARGEST_PACKED = 2**16  # numbers; copying more costs more than passing them


class ProposedPoint(NamedTuple):
    """A point `x` (d,) in the user's units, the method's `unit` (k,), and its `row` and `notes`."""

    x: np.ndarray
    unit: np.ndarray
    row: int
    notes: np.ndarray

    def moved(self, x: np.ndarray, unit: np.ndarray) -> "ProposedPoint":
        """As if the method had asked for that point."""
        return ProposedPoint(x, unit, self.row, shifted(self.notes, unit - self.unit))

    def flat(self) -> np.ndarray:
        return np.concatenate([self.x, self.unit, [self.row], self.notes])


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
    """A run of `method` within `demands`, started from the `known` points, values and residuals.

    `points` (n, d) are those that the current round needs values for. A generation is handed out
    `batch_size` points a round, or whole if that is None; JAX is called only between generations.
    If it is asynchronous, `deal` and `settle` can take over from the rounds. Unless it starts
    `afresh`, it has no points, and waits for `restore`.
    """

    _state: Any
    _notes: Any
    _x: np.ndarray

    def __init__(
        self,
        method: Method,
        params: Any,
        seed: int,
        demands: Demands,
        known: tuple[np.ndarray, np.ndarray, Vectors],
        batch_size: int | None,
        afresh: bool = True,
    ) -> None:
        self._method = method
        self._batch_size = batch_size
        self.placement = Placement(demands, known[0], residual_count(method))
        outside = can(method, "asynchronous")
        evaluations = self.placement.known(*known, outside=outside) if afresh else None
        given = (evaluations, self.placement.warp) if demands.residuals else (evaluations,)
        with _method_context():
            self._params = jax.jit(pack)(params)
            self._ask(_call(_init, method, jax.random.key(seed), self._params, given))
        self.points = known[0][:0]
        if afresh:
            self._hand_out()

    def advance(self, values: list[Any], residuals: Vectors) -> None:
        """Take the `values` and `residuals` of `points`, and move to the next round."""
        self._values.extend(self.placement.outputs(self.points, np.array(values, float), residuals))
        if not len(self._later_rows):
            y = np.full((len(self._x), *np.shape(self._values[:1])[1:]), np.nan)
            y[self._needed] = self._values
            told = self._x, self._needed, y, self._notes
            with _method_context():
                self._ask(_call(_tell, self._method, self._state, told, self._params))
        self._hand_out()

    def slips(self) -> list[ProposedPoint]:
        """Those of `points`."""
        rows = zip(self.points, self._x, np.asarray(self._notes), strict=False)
        return [ProposedPoint(x, unit, row, notes) for row, (x, unit, notes) in enumerate(rows)]

    def deal(self, pending: Sequence[ProposedPoint]) -> list[ProposedPoint]:
        """Another batch, away from the `pending` points, of which the latest come first."""
        with _method_context():
            self._ask(self._state, pending)
        self._hand_out()
        return self.slips()

    def settle(self, slip: ProposedPoint, value: Any, residuals: np.ndarray | None) -> None:
        """Take the `value` of one point."""
        y = self.placement.outputs(slip.x[None], np.array([value], float), [residuals])
        x, y, notes = (
            np.repeat(a, len(self._x), 0) for a in (slip.unit[None], y, slip.notes[None])
        )
        told = x, np.arange(len(x)) == slip.row, y, notes
        with _method_context():
            self._state = _call(_tell, self._method, self._state, told, self._params)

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
            return jax.device_get(_call(_recommend, self._method, self._state, self._params))

    def _ask(self, state: Any, pending: Sequence[ProposedPoint] = ()) -> None:
        # Queued behind `tell`, so a generation waits for the device once; fusing the two would
        # compile `ask` twice, since the first generation has no `tell`.
        rows = shown(pending, self._method.dim)
        self._state, batch, self._notes = _call(_ask, self._method, state, rows, self._params)
        self._x = np.array(batch.x)
        self._needed = np.asarray(batch.needed)
        if np.isnan(self._x[self._needed]).any():
            raise ValueError(f"method {name_of(self._method)!r} asked for a point with NaN in it")
        self._later_rows = np.flatnonzero(self._needed)
        self._values: list[Any] = []

    def _hand_out(self) -> None:
        rows = self._later_rows[: self._batch_size]
        self._later_rows = self._later_rows[len(rows) :]
        self.points, self._x[rows] = self.placement.place(self._x[rows])
        shifts = self.placement.rounding(self.points, self._x[rows])
        if shifts is not None and self._notes is not None:
            # As if it had asked for those: a line search takes a moved trial to be blocked.
            self._x[rows] += shifts
            self._notes = shifted(self._notes, shifts)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # optax's optimisers are closures

    def __setstate__(self, state: bytes) -> None:
        with _method_context():  # or JAX would round the arrays to 32 bits as they load
            vars(self).update(pickle.loads(state))


def _init(method: Method, key: Array, params: Packed, given: tuple[Any, ...]) -> Packed:
    return pack(method.init(key, unpack(params), *given))


def _ask(method: Any, state: Packed, shown: Array, params: Packed) -> tuple[Packed, Batch, Any]:
    if not can(method, "asynchronous"):
        asking, batch = method.ask(unpack(state), unpack(params))
        return pack(asking), batch, None
    asking, batch = method.ask(unpack(state), unpack(params), pending_of(shown))
    return pack(asking), batch, notes_of(asking.proposal)


def _tell(method: Method, state: Packed, told: tuple[Array, ...], params: Packed) -> Packed:
    x, needed, y, notes = told
    before = unpack(state)
    proposal = [proposal_of(notes, before.proposal)] if can(method, "asynchronous") else []
    return pack(method.tell(before, Batch(x, needed), y, unpack(params), *proposal)[0])


def _recommend(method: Any, state: Packed, params: Packed) -> Recommendation:
    return method.recommend(unpack(state), unpack(params))


def _call(step: Callable[..., Any], method: Method, *arguments: Any) -> Any:
    return compile_cache.call(_jit(step), method, *arguments)


@functools.cache
def _jit(step: Callable[..., Any]) -> Callable[..., Any]:
    """One compile per method, whatever the objective, seed or bounds."""
    return jax.jit(step, static_argnums=0, compiler_options=compiler_options())


@contextlib.contextmanager
def _method_context() -> Iterator[None]:
    """64 bits on one thread of the CPU, which is fastest for matrices this small."""
    with double_on_cpu(), one_blas_thread():
        yield


def shifted(notes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """`notes` (..., n), with their points moved by `shifts` (..., k)."""
    notes = np.array(notes)
    notes[..., : shifts.shape[-1]] += shifts
    return notes


def from_flat(numbers: np.ndarray, d: int, k: int) -> ProposedPoint:
    x, unit, row, notes = np.split(numbers, [d, d + k, d + k + 1])
    return ProposedPoint(x, unit, int(row[0]), notes)


def external(x: np.ndarray, unit: np.ndarray) -> ProposedPoint:
    notes = np.concatenate([unit, unit, np.zeros(len(_NOTES))])
    notes[_PHASE] = Phase.EXTERNAL
    return ProposedPoint(x, unit, 0, notes)


def shown(slips: Sequence[ProposedPoint], k: int) -> np.ndarray:
    """The first of the `slips`, as `pending_of` takes them."""
    rows = np.zeros((SHOWN, k + 2))
    rows[:, k] = Phase.BLANK
    for row, slip in zip(rows, slips, strict=False):
        row[:k] = slip.unit
        row[k] = slip.notes[_PHASE]
        row[k + 1] = slip.notes[_STRIDE]
    return rows


def pending_of(rows: Array) -> Pending:
    return Pending(rows[:, :-2], rows[:, -2].astype(jnp.int32), rows[:, -1] > 0)


def notes_of(proposal: Proposal) -> Array:
    b = len(proposal.x)
    proposal = proposal._replace(stride=jnp.where(jnp.arange(b) == 0, proposal.stride, 0))
    columns = [jnp.broadcast_to(getattr(proposal, name), b) for name in _NOTES]
    return jnp.column_stack([proposal.x, jnp.tile(proposal.origin, (b, 1)), *columns])


def proposal_of(notes: Array, like: Proposal) -> Proposal:
    """The inverse of `notes_of`."""
    x, origins = jnp.split(notes[:, :_PHASE], 2, axis=1)
    fields = dict(zip(_NOTES, notes[0, _PHASE:], strict=True))
    fields.update(x=x, origin=origins[0], failures=notes[:, _FAILURES])
    return Proposal(**{name: fields[name].astype(getattr(like, name).dtype) for name in fields})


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
