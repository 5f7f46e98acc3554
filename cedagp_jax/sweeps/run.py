"""One whole run as a pure function: a scan of `ask`, the objective and `tell`."""

import functools
import reprlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.algorithms.configured import Configured, ask_and_tell
from cedagp_jax.algorithms.contract import Batch, Method, can
from cedagp_jax.checks import check_count
from cedagp_jax.limits import check_sweep_size
from cedagp_jax.numerics import flow, pytrees
from cedagp_jax.numerics.batching import one_at_a_time

_BLOCK = 20  # rows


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

    def table(self) -> dict[str, np.ndarray]:
        """One row for each evaluation, as columns for `pandas.DataFrame`.

        After `vmap`, the column `run` counts the runs in the order of their axes.
        """
        nfev = np.ravel(self.nfev)
        run, place = np.nonzero(np.arange(self.ys.shape[-1]) < nfev[:, None])
        xs = np.asarray(self.xs).reshape(len(nfev), *self.xs.shape[-2:])[run, place]
        variables = {f"x[{i}]": column for i, column in enumerate(xs.T)}
        y = np.asarray(self.ys).reshape(len(nfev), -1)[run, place]
        return {"run": run, "evaluation": place + 1, **variables, "y": y}


class ObservedRun(NamedTuple):
    """A `run`, what was `observed` in its rounds, and in a fit its best point's `residuals`.

    `origins` (max_evals,) are the method's own for each evaluation's row, if it has any.
    """

    run: Run
    observed: Any
    residuals: Array | None
    origins: Array | None


def run(
    method: Method,
    params: Any,
    fun: Callable[[Array], Array],
    key: Array,
    max_evals: int | None = None,
) -> Run:
    """Minimise `fun`, a JAX function on the unit box. Works under `jit`, `vmap` and `grad`.

    If the method's parts have residuals, `fun` returns those, and `ys` are their sums of squares.

    Example:
        >>> import jax
        >>> from cedagp_jax import make_method, run
        >>> method, params = make_method("eda", 2, population=30, elites=3)
        >>> def values(key):
        ...     return run(method, params, lambda x: x @ x, key, max_evals=84).ys
        >>> jax.jit(jax.vmap(values))(jax.random.split(jax.random.key(0), 20)).shape
        (20, 84)
    """
    max_evals = None if max_evals is None else check_count("max_evals", max_evals)
    check_sweep_size(1, max_evals or method.budget, method.dim, keep_points=False)
    warn_of_random_search(method, max_evals)
    return observed_run(method, params, fun, key, max_evals, lambda state: None).run


def observed_run(
    method: Method,
    params: Any,
    fun: Callable[[Array], Array],
    key: Array,
    max_evals: int | None,
    observe: Callable[[Any], Any],
) -> ObservedRun:
    """`run`, with what `observe` makes of the state after each round."""
    numbers, static = pytrees.partition(params, pytrees.is_continuous)
    params = static.combine(flow.varying(numbers))
    budget = method.budget if max_evals is None else max_evals
    residuals = residual_count(method)
    ask, tell = ask_and_tell(method)
    origins = getattr(method, "origins", None)

    def one_round(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Any]:
        state, history, nfev, best = carry
        state, batch = flow.varying(ask(state, params))
        nfev, (slots, y) = _evaluate(fun, batch, residuals, nfev, budget)
        batch = Batch(batch.x, slots < budget)  # a row past the budget is no failure
        state, diagnostics = tell(state, batch, y, params)
        if residuals:
            best = _best_row(jnp.vstack([best, y]))
            y = y[:, 0]
        history = jax.tree.map(
            lambda kept, new: kept.at[slots].set(new, mode="drop"), history, (batch.x, y, origins)
        )
        return (state, history, nfev, best), (nfev, diagnostics, observe(state))

    dtype = pytrees.float_dtype(params)
    empty = jnp.zeros((budget, method.dim), dtype), jnp.full(budget, jnp.nan, dtype)
    best = jnp.full(1 + residuals, jnp.nan, dtype) if residuals else None
    no_origins = None if origins is None else jnp.zeros(budget, origins.dtype)
    start = (method.init(key, params), (*empty, no_origins), jnp.int32(0), best)
    (state, (xs, ys, came_from), nfev, best), (spent, diagnostics, observed) = flow.scan(
        one_round, start, length=method.rounds(max_evals)
    )
    result = Run(xs, ys, nfev, spent, diagnostics, state)
    return ObservedRun(result, observed, None if best is None else best[1:], came_from)


def only_random(method: Any, max_evals: int | None) -> bool:
    """Whether the budget ends within the first batch, which our methods draw at random."""
    return isinstance(method, Configured) and method.rounds(max_evals) == 1  # type: ignore[attr-defined]


def warn_of_random_search(method: Any, max_evals: int | None) -> None:
    if only_random(method, max_evals):
        first = getattr(method, "rows", None) or method.batch_size
        remedy = "batch_size" if can(method, "batch_size") else "population, or use 'ceda-gp-plus'"
        warnings.warn(
            f"the budget ends inside the first, random batch of {first} points, so {method.name} "
            f"is random search here: raise max_evals, or lower {remedy}",
            stacklevel=3,
        )


def residual_count(method: Any) -> int:
    return method.parts.residuals if can(method, "parts") else 0


def one_number(fun: Callable[..., Any], x: Array, *extra: Any) -> Array:
    """`fun`'s value at `x` (d,), as a scalar of the same type."""
    y = _traced(fun, x, *extra)
    if not isinstance(y, Array | float | int) or jnp.size(y) != 1:
        returned = f"shape {y.shape}" if hasattr(y, "shape") else repr(y)
        several = isinstance(y, Array) and y.size > 1
        advice = "; to minimise a sum of squares, pass residuals=True to sweep" * several
        raise ValueError(f"fun must return one number, but returned {returned}{advice}")
    if jnp.iscomplexobj(y):
        raise ValueError("fun must return a real number, but returned a complex one")
    return jnp.reshape(y, ()).astype(x.dtype)


def one_vector(fun: Callable[..., Any], x: Array, *extra: Any) -> Array:
    """`fun`'s residuals (m,) at `x` (d,), flat and of the same type."""
    returned = _traced(fun, x, *extra)
    try:
        # Anything but a list or a tuple is one leaf, which is refused unless it is an array.
        parts = jax.tree.leaves(returned, lambda at: not isinstance(at, list | tuple))
        if (vector := jnp.concatenate(list(map(_flat_and_real, parts)))).size:
            return vector.astype(x.dtype)
    except (TypeError, ValueError):
        pass
    shown = jax.typeof(returned) if isinstance(returned, Array) else reprlib.repr(returned)
    raise ValueError(f"fun must return an array of residuals, but returned {shown}")


def _flat_and_real(part: Any) -> Array:
    flat = jnp.ravel(part)
    return jnp.stack([flat.real, flat.imag], axis=1).ravel() if jnp.iscomplexobj(flat) else flat


def _traced(fun: Callable[..., Any], x: Array, *extra: Any) -> Any:
    try:
        return fun(x, *extra)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError("JAX cannot trace fun: write it in jax.numpy, or use minimize") from error


def _evaluate(
    fun: Callable[[Array], Array], batch: Batch, residuals: int, nfev: Array, budget: int
) -> tuple[Array, tuple[Array, Array]]:
    """Call `fun` on the needed rows, while the `budget` lasts. Gives `nfev` after them.

    Then come each row's place in the history and its value: `budget` and NaN if it was not paid.
    """
    shape = (1 + residuals,) if residuals else ()

    def outputs(x: Array) -> Array:
        if not residuals:
            return one_number(fun, x)
        if len(vector := one_vector(fun, x)) != residuals:
            raise ValueError(f"fun returned {len(vector)} residuals, for a method with {residuals}")
        return jnp.append(jnp.sum(vector**2), vector)

    def row(nfev: Array, asked: Batch) -> tuple[Array, tuple[Array, Array]]:
        def value() -> Array:
            return one_at_a_time(lambda: _cut_if_failed(outputs, asked.x), only_for_lapack=True)

        paid = asked.needed & (nfev < budget)
        y = flow.cond(paid, value, lambda: jnp.full(shape, jnp.nan, asked.x.dtype))
        return nfev + paid, (jnp.where(paid, nfev, budget), y)

    def block(nfev: Array, asked: Batch) -> tuple[Array, tuple[Array, Array]]:
        unpaid = (
            jnp.full(size, budget, nfev.dtype),
            jnp.full((size, *shape), jnp.nan, asked.x.dtype),
        )
        paying = functools.partial(flow.scan, row, nfev, asked)
        return flow.cond(jnp.any(asked.needed), paying, lambda: (nfev, unpaid))

    # Most generations need a few rows of hundreds, and even a row that is passed over takes time.
    count = len(batch.x)
    size = max(n for n in range(1, _BLOCK + 1) if count % n == 0)
    if count <= _BLOCK or size == 1:
        return flow.scan(row, nfev, batch)
    blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), batch)
    nfev, results = flow.scan(block, nfev, blocks)
    return nfev, jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), results)


def _cut_if_failed(outputs: Callable[[Array], Array], x: Array) -> Array:
    """`outputs(x)`, through which no derivative passes if it is a failure: 0 × NaN is NaN."""
    traced = jax.make_jaxpr(lambda: outputs(x))()

    def flat(*captured: Array) -> Array:
        return jax.core.eval_jaxpr(traced.jaxpr, captured)[0]

    def slope(captured: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
        sound = jnp.all(jnp.isfinite(flat(*captured)))
        kept = (c if c.dtype == jax.dtypes.float0 else jnp.where(sound, c, 0) for c in changes)
        y, change = jax.jvp(flat, captured, tuple(kept))
        return y, jnp.where(sound, change, 0)

    cut = jax.custom_jvp(flat)
    cut.defjvp(slope)
    return (flat if traced.effects else cut)(*traced.consts)


def _best_row(rows: Array) -> Array:
    """The first of `rows` (n, 1 + m) with the least finite sum; the very first if none has one."""
    return rows[jnp.argmin(jnp.where(jnp.isfinite(rows[:, 0]), rows[:, 0], jnp.inf))]
