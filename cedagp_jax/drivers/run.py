"""One whole run as a pure function: a scan of `ask`, the objective and `tell`."""

import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.contract import Batch, Method
from cedagp_jax.algorithms.plus.method import Plus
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
    """Minimise `fun`, a JAX function on the unit box. Works under `jit`, `vmap` and `grad`.

    If the method's parts have residuals, `fun` returns those, and `ys` are their sums of squares.
    """
    return run_with_best_row(method, params, fun, key, max_evals)[0]


def run_with_best_row(
    method: Method, params: Any, fun: Callable[[Array], Array], key: Array, max_evals: int | None
) -> tuple[Run, Array | None]:
    """`run`, and in a fit the least sum of squares followed by its residuals, or else NaNs."""
    chex.assert_rank(jax.tree.leaves(params), 0, exception_type=ValueError, custom_message=_ONE_RUN)
    params = flow.varying(params)
    budget = method.budget if max_evals is None else max_evals
    residuals = residual_count(method)

    def one_round(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Any]:
        state, xs, ys, nfev, best = carry
        state, batch = flow.varying(method.ask(state, params))
        slots = nfev + jnp.cumsum(batch.needed, dtype=jnp.int32) - 1
        paid = batch.needed & (slots < budget)
        y = _evaluate(fun, Batch(batch.x, paid), residuals)
        state, diagnostics = method.tell(state, batch, y, params)
        if residuals:
            best, y = _best_row(jnp.vstack([best, y])), y[:, 0]
        slots = jnp.where(paid, slots, budget)
        xs, ys = xs.at[slots].set(batch.x, mode="drop"), ys.at[slots].set(y, mode="drop")
        nfev = nfev + jnp.sum(paid, dtype=jnp.int32)
        return (state, xs, ys, nfev, best), (nfev, diagnostics)

    dtype = jnp.result_type(*jax.tree.leaves(params))
    empty = jnp.zeros((budget, method.dim), dtype), jnp.full(budget, jnp.nan, dtype)
    best = jnp.full(1 + residuals, jnp.nan, dtype) if residuals else None
    start = (method.init(key, params), *empty, jnp.int32(0), best)
    (state, xs, ys, nfev, best), (spent, diagnostics) = flow.scan(
        one_round, start, length=method.rounds(max_evals)
    )
    return Run(xs, ys, nfev, spent, diagnostics, state), best


def residual_count(method: Method) -> int:
    return method.parts.residuals if isinstance(method, Plus) else 0


def one_number(fun: Callable[..., Any], x: Array, *extra: Any) -> Array:
    """`fun`'s value at `x` (d,), as a scalar of the same type."""
    y = _traced(fun, x, *extra)
    if not isinstance(y, Array | float | int) or jnp.size(y) != 1:
        returned = f"shape {y.shape}" if hasattr(y, "shape") else repr(y)
        several = isinstance(y, Array) and y.size > 1
        advice = "; to minimise a sum of squares, pass residuals=True to sweep" * several
        raise ValueError(f"fun must return one number, but returned {returned}{advice}")
    return jnp.reshape(y, ()).astype(x.dtype)


def one_vector(fun: Callable[..., Any], x: Array, *extra: Any) -> Array:
    """`fun`'s residuals (m,) at `x` (d,), flat and of the same type."""
    returned = _traced(fun, x, *extra)
    try:
        real = all(leaf is not None for leaf in jax.tree.leaves(returned, lambda at: at is None))
        if real and (vector := jnp.asarray(returned)).size and not jnp.iscomplexobj(vector):
            return vector.ravel().astype(x.dtype)
    except (TypeError, ValueError):
        pass
    shown = jax.typeof(returned) if isinstance(returned, Array) else reprlib.repr(returned)
    raise ValueError(f"fun must return an array of real residuals, but returned {shown}")


def _traced(fun: Callable[..., Any], x: Array, *extra: Any) -> Any:
    try:
        return fun(x, *extra)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError("JAX cannot trace fun: write it in jax.numpy, or use minimize") from error


def _evaluate(fun: Callable[[Array], Array], batch: Batch, residuals: int) -> Array:
    """Call `fun` on the needed rows alone; the others get NaN."""
    shape = (1 + residuals,) if residuals else ()

    def outputs(x: Array) -> Array:
        if not residuals:
            return one_number(fun, x)
        if len(vector := one_vector(fun, x)) != residuals:
            raise ValueError(f"fun returned {len(vector)} residuals, for a method with {residuals}")
        return jnp.append(jnp.sum(vector**2), vector)

    def row(asked: Batch) -> Array:
        def value() -> Array:
            return one_at_a_time(lambda: outputs(asked.x), only_for_lapack=True)

        return flow.cond(asked.needed, value, lambda: jnp.full(shape, jnp.nan, asked.x.dtype))

    return jax.lax.map(row, batch)


def _best_row(rows: Array) -> Array:
    """The first of `rows` (n, 1 + m) with the least finite sum; the very first if none has one."""
    return rows[jnp.argmin(jnp.where(jnp.isfinite(rows[:, 0]), rows[:, 0], jnp.inf))]
