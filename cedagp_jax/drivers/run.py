"""One whole run as a pure function: a scan of `ask`, the objective and `tell`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.contract import Batch, Method
from cedagp_jax.numerics import flow
from cedagp_jax.numerics.batching import one_at_a_time

_ONE_RUN = "a run takes one value of each setting: vmap it over several"


class Run(NamedTuple):
    """Every exact evaluation in order: `xs` (max_evals, d) and `ys` (max_evals,).

    Only the first `nfev` rows were evaluated; the rest have NaN values. `spent` (rounds,) counts
    evaluations up to each round, `diagnostics` has a leading axis of rounds, and `state` is the
    method's last state.
    """

    xs: Array
    ys: Array
    nfev: Array
    spent: Array
    diagnostics: Any
    state: Any


def run(
    method: Method,
    params: Any,
    fun: Callable[[Array], Array],
    key: Array,
    max_evals: int | None = None,
) -> Run:
    """Minimise `fun`, a JAX function on the unit box. Works under `jit`, `vmap` and `grad`."""
    chex.assert_rank(jax.tree.leaves(params), 0, exception_type=ValueError, custom_message=_ONE_RUN)
    params = flow.varying(params)
    budget = method.budget if max_evals is None else max_evals

    def one_round(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Any]:
        state, xs, ys, nfev = carry
        state, batch = flow.varying(method.ask(state, params))
        slots = nfev + jnp.cumsum(batch.needed, dtype=jnp.int32) - 1
        paid = batch.needed & (slots < budget)
        y = _evaluate(fun, Batch(batch.x, paid))
        state, diagnostics = method.tell(state, batch, y, params)
        slots = jnp.where(paid, slots, budget)
        xs, ys = xs.at[slots].set(batch.x, mode="drop"), ys.at[slots].set(y, mode="drop")
        nfev = nfev + jnp.sum(paid, dtype=jnp.int32)
        return (state, xs, ys, nfev), (nfev, diagnostics)

    dtype = jnp.result_type(*jax.tree.leaves(params))
    empty = jnp.zeros((budget, method.dim), dtype), jnp.full(budget, jnp.nan, dtype)
    start = (method.init(key, params), *empty, jnp.int32(0))
    (state, xs, ys, nfev), (spent, diagnostics) = flow.scan(
        one_round, start, length=method.rounds(max_evals)
    )
    return Run(xs, ys, nfev, spent, diagnostics, state)


def one_number(fun: Callable[..., Any], x: Array, *extra: Any) -> Array:
    """`fun`'s value at `x` (d,), as a scalar of the same type."""
    try:
        y = fun(x, *extra)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError("JAX cannot trace fun: write it in jax.numpy, or use minimize") from error
    if not isinstance(y, Array | float | int) or jnp.size(y) != 1:
        returned = f"shape {y.shape}" if hasattr(y, "shape") else repr(y)
        raise ValueError(f"fun must return one number, but returned {returned}")
    return jnp.reshape(y, ()).astype(x.dtype)


def _evaluate(fun: Callable[[Array], Array], batch: Batch) -> Array:
    """Call `fun` on the needed rows alone; the others get NaN."""

    def row(asked: Batch) -> Array:
        def value() -> Array:
            return one_at_a_time(lambda: one_number(fun, asked.x), only_for_lapack=True)

        return flow.cond(asked.needed, value, lambda: jnp.full((), jnp.nan, asked.x.dtype))

    return jax.lax.map(row, batch)
