"""Checks that a method keeps the contract: a quick one by tracing, and `check_method`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax import checks
from cedagp_jax.algorithms.configured import ask_and_tell
from cedagp_jax.algorithms.contract import Batch, Evaluations, Method, name_of
from cedagp_jax.numerics import pytrees


def check_method(
    method: Method, params: Any, *, rounds: int = 4, atol: float | None = None
) -> None:
    """Raise a ValueError that names the fault, unless `method` keeps the contract.

    It runs some `rounds` on a test function, and checks the members, the shapes and dtypes, that
    points stay in the unit box, that a round is traced once, that `jit` and `vmap` change no point
    by more than `atol`, that a failure spoils none, and that `known` points are accepted.

    Example:
        >>> from cedagp_jax import check_method
        >>> check_method("eda", {})  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        ValueError: method 'str' breaks the contract: it has no function rounds or ...
    """
    check_members(method)
    checks.check_hashable(f"method {name_of(method)!r}", method)
    numbers, static = pytrees.partition(params, pytrees.is_continuous)
    dtype = pytrees.float_dtype(params)
    traces: list[None] = []
    numbers = pytrees.as_arrays(numbers, dtype)
    atol = float(jnp.finfo(dtype).eps ** 0.3) if atol is None else atol
    jax.eval_shape(lambda numbers: call_once(method, static.combine(numbers)), numbers)

    def start(key: Array, *known: Evaluations) -> Any:
        return method.init(key, static.combine(numbers), *known)

    def one_round(state: Any, failing: Array) -> tuple[Any, Batch]:
        traces.append(None)
        ask, tell = ask_and_tell(method)
        state, batch = ask(state, static.combine(numbers))
        failed = ~batch.needed | failing & (jnp.cumsum(batch.needed) % 3 == 0)
        y = jnp.where(failed, jnp.nan, _bumpy(batch.x))
        return tell(state, batch, y, static.combine(numbers))[0], batch

    def asked(step: Any, state: Any, failing: bool = False) -> Batch:
        batches = []
        for _ in range(checks.check_count("rounds", rounds)):
            state, batch = step(state, jnp.bool_(failing))
            batches.append(batch._replace(x=jnp.where(batch.needed[..., None], batch.x, 0.5)))
        return jax.tree.map(lambda *each: jnp.stack(each), *batches)

    keys = jax.random.split(jax.random.key(0), 2)
    # A loop, too, would promote the weak types that `init` may leave.
    strong = jax.jit(lambda state: pytrees.cast_like(state, state))
    firsts = [strong(jax.jit(start)(key)) for key in keys]
    step = jax.jit(lambda state, failing: strong(one_round(state, failing)))
    looped = [asked(step, first) for first in firsts]
    with _blaming(method, "a round must be traced once, so tell must keep the dtypes of init"):
        chex.assert_equal(len(traces), 1)
    for rule, x in ("", looped[0].x), ("after failures, ", asked(step, firsts[0], True).x):
        with _blaming(method, f"{rule}ask must give points of the unit box"):
            chex.assert_tree_all_finite(x)
            chex.assert_trees_all_close(x, jnp.clip(x, 0, 1), rtol=0, atol=0)
    with _blaming(method, "it must be pure, and ask for the same points with and without jit"):
        chex.assert_trees_all_close(asked(one_round, start(keys[0])), looped[0], atol=atol)
    with _blaming(method, "it must ask for the same points under vmap"):
        both = jax.jit(jax.vmap(one_round, (0, None)))
        stacked = jax.tree.map(lambda *each: jnp.stack(each, axis=1), *looped)
        chex.assert_trees_all_close(asked(both, jax.vmap(start)(keys)), stacked, atol=atol)
    with _blaming(method, "init must take known points"):
        x = looped[0].x[0, :1]
        warm = jax.eval_shape(start, keys[0], Evaluations(x, _bumpy(x)))
        chex.assert_trees_all_equal_shapes(warm, firsts[0])


def check_members(method: Any) -> None:
    with _blaming(method):
        checks.check_functions(method, "rounds", "init", "ask", "tell")
        for size in ("dim", "budget"):
            checks.check_count(size, getattr(method, size, None))
        for max_evals in (None, method.budget):
            checks.check_count(f"rounds({max_evals})", method.rounds(max_evals))


def call_once(method: Any, params: Any) -> list[Array]:
    """Call `init`, `ask` and `tell`, check their shapes and give all they return. For tracing."""
    dtype = pytrees.float_dtype(params)
    with _blaming(method, "init"):
        first = jax.tree.map(jnp.asarray, method.init(jax.random.key(0), params))
    with _blaming(method, "ask"):
        state, batch = _pair(method.ask(first, params), "the state and a Batch")
        if not isinstance(batch, Batch):
            raise ValueError(f"it must return the state and a Batch, not {type(batch).__name__}")
        rows = len(batch.x)
        checks.check_shape("batch.x", batch.x, (rows, method.dim))
        checks.check_shape("batch.needed", batch.needed, (rows,))
        chex.assert_type(list(batch), [dtype, jnp.bool_], custom_message="batch.x and batch.needed")
    with _blaming(method, "tell"):
        told = method.tell(state, batch, _bumpy(batch.x), params)
        state, diagnostics = jax.tree.map(jnp.asarray, _pair(told, "the state and diagnostics"))
        checks.check_unchanged("it", state, first)
    with _blaming(method, "length_scales"):
        lengths = getattr(method, "length_scales", lambda *_: None)(state, params)
        if lengths is not None:
            checks.check_shape("its result", lengths, (method.dim,))
    if (origins := getattr(method, "origins", None)) is not None:
        with _blaming(method):
            checks.check_shape("origins", origins, (rows,))
    return jax.tree.leaves((first, batch, state, diagnostics, lengths))


def _pair(returned: Any, wanted: str) -> tuple[Any, Any]:
    if type(returned) is not tuple or len(returned) != 2:
        raise ValueError(f"it must return {wanted}")
    return returned


def _bumpy(x: Array) -> Array:
    return jnp.sum((x - 0.3) ** 2 + 0.02 * jnp.sin(20 * x), axis=-1)


@contextlib.contextmanager
def _blaming(method: Any, where: str = "") -> Iterator[None]:
    try:
        yield
    except Exception as error:
        causes = ": ".join(filter(None, [where, str(error)]))
        raise ValueError(f"method {name_of(method)!r} breaks the contract: {causes}") from error
