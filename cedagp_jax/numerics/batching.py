"""Work that a CPU should take one member of a `vmap` at a time. Accelerators keep the batch.

There are two reasons. jaxlib's batched LAPACK calls wait for a thread pool from inside it, and two
of them can deadlock. And in a batch every member pays for every branch and for the longest loop.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, subjaxprs

from cedagp_jax.numerics.pytrees import Filtered, as_arrays

T = TypeVar("T")
_LAPACK = {member for member in vars(jax.lax.linalg).values() if isinstance(member, Primitive)}


def looped(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays, which `vmap` turns into a loop. Wrap it in a derivative rule."""
    wrapped = jax.custom_batching.custom_vmap(function)
    function = jax.jit(function)  # an enclosing loop is batched several times over

    @wrapped.def_vmap
    def over_batch(size: int, batched: list[bool], *arrays: Any) -> tuple[T, Any]:
        def member(call: Callable[..., T], rows: list[Any]) -> T:
            pairs = zip(rows, arrays, strict=True)
            return call(*(shared if row is None else row for row, shared in pairs))

        rows = [array if differs else None for array, differs in zip(arrays, batched, strict=True)]
        loop = functools.partial(jax.lax.map, functools.partial(member, wrapped))
        if jax.default_backend() == "cpu":  # tracing the batch too would take as long again
            results = loop(rows)
        else:
            batch = jax.vmap(functools.partial(member, function))
            results = jax.lax.platform_dependent(rows, cpu=loop, default=batch)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def one_at_a_time(work: Callable[[], T], only_for_lapack: bool = False) -> T:
    """The result of `work`, computed member by member under `vmap`.

    Its derivatives are batched, and take every branch. With `only_for_lapack`, so is work that
    neither factorises nor solves.
    """
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()

    def flat(*captured: Any) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, captured)

    def branchless(*captured: Any) -> list[Any]:
        # `grad` cannot undo a branch that `vmap` met after `jvp` did, so `vmap` gets there first.
        return [leaf[0] for leaf in jax.vmap(flat, axis_size=1)(*(c[None] for c in captured))]

    differentiable = jax.custom_jvp(looped(flat))
    differentiable.defjvp(functools.partial(jax.jvp, branchless))
    safe = only_for_lapack and not any(s.primitive in _LAPACK for s in equations(traced.jaxpr))
    leaves = (flat if safe else differentiable)(*traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def guarded(function: Callable[..., T]) -> Callable[..., T]:
    """A user's `function`, which `vmap` takes `one_at_a_time` if it factorises or solves."""

    def call(*arguments: Any) -> T:
        return one_at_a_time(lambda: Filtered(as_arrays(function(*arguments))), True).value

    return call


def equations(program: Jaxpr) -> Iterator[JaxprEqn]:
    """The steps of a traced `program`, however deeply nested."""
    yield from program.eqns
    for inner in subjaxprs(program):
        yield from equations(inner)
