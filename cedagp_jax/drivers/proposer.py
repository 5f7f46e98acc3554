"""A method stepped from Python, in 64 bits and in the user's units. The only JAX in `minimize`."""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import cloudpickle
import jax
import numpy as np
from jax import Array

from cedagp_jax.algorithms import Batch, Method
from cedagp_jax.algorithms.contract import can, name_of
from cedagp_jax.algorithms.plus.recommendation import Recommendation
from cedagp_jax.drivers import program_cache, slips
from cedagp_jax.drivers.blas import one_blas_thread
from cedagp_jax.drivers.methods import Choice, as_it_computes_now
from cedagp_jax.drivers.packing import Packed, pack, unpack
from cedagp_jax.drivers.placement import Placement
from cedagp_jax.drivers.residual_rows import Vectors
from cedagp_jax.drivers.run import residual_count
from cedagp_jax.drivers.slips import Slip
from cedagp_jax.numerics.host import compiler_options, double_on_cpu
from cedagp_jax.space.demands import Demands


def build_method(choice: Choice, dim: int, options: Mapping[str, Any]) -> tuple[Any, Any]:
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
        self._method, self._batch_size = method, batch_size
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

    def slips(self) -> list[Slip]:
        """Those of `points`."""
        rows = zip(self.points, self._x, np.asarray(self._notes), strict=False)
        return [Slip(x, unit, row, notes) for row, (x, unit, notes) in enumerate(rows)]

    def deal(self, pending: Sequence[Slip]) -> list[Slip]:
        """Another batch, away from the `pending` points, of which the latest come first."""
        with _method_context():
            self._ask(self._state, pending)
        self._hand_out()
        return self.slips()

    def settle(self, slip: Slip, value: Any, residuals: np.ndarray | None) -> None:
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

    def _ask(self, state: Any, pending: Sequence[Slip] = ()) -> None:
        # Queued behind `tell`, so a generation waits for the device once; fusing the two would
        # compile `ask` twice, since the first generation has no `tell`.
        shown = slips.shown(pending, self._method.dim)
        self._state, batch, self._notes = _call(_ask, self._method, state, shown, self._params)
        self._x, self._needed = np.array(batch.x), np.asarray(batch.needed)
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
            self._notes = slips.shifted(self._notes, shifts)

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
    asking, batch = method.ask(unpack(state), unpack(params), slips.pending_of(shown))
    return pack(asking), batch, slips.notes_of(asking.ticket)


def _tell(method: Method, state: Packed, told: tuple[Array, ...], params: Packed) -> Packed:
    (x, needed, y, notes), before = told, unpack(state)
    ticket = [slips.ticket_of(notes, before.ticket)] if can(method, "asynchronous") else []
    return pack(method.tell(before, Batch(x, needed), y, unpack(params), *ticket)[0])


def _recommend(method: Any, state: Packed, params: Packed) -> Recommendation:
    return method.recommend(unpack(state), unpack(params))


def _call(step: Callable[..., Any], method: Method, *arguments: Any) -> Any:
    return program_cache.call(_jit(step), method, *arguments)


@functools.cache
def _jit(step: Callable[..., Any]) -> Callable[..., Any]:
    """One compile per method, whatever the objective, seed or bounds."""
    return jax.jit(step, static_argnums=0, compiler_options=compiler_options())


@contextlib.contextmanager
def _method_context() -> Iterator[None]:
    """64 bits on one thread of the CPU, which is fastest for matrices this small."""
    with double_on_cpu(), one_blas_thread():
        yield
