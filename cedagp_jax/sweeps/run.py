"""One whole run as a pure function: a scan of `ask`, the objective and `tell`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.algorithms.configured import Configured, ask_and_tell
from cedagp_jax.algorithms.contract import Batch, Evaluations, Method, can
from cedagp_jax.algorithms.plus.settings import Parts
from cedagp_jax.checks import check_count
from cedagp_jax.evaluation.objective import Outputs
from cedagp_jax.limits import check_sweep_size
from cedagp_jax.numerics import flow, pytrees
from cedagp_jax.numerics.batching import one_at_a_time
from cedagp_jax.sweeps.objective import as_row, traced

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


class Paid(NamedTuple):
    """Evaluations at `x`, with all that the method is told of them, `y`, and their `aux`."""

    x: Array
    y: Array
    aux: Any


class History(NamedTuple):
    """A row for each evaluation: its point, its value, and the rest where there are any."""

    xs: Array
    ys: Array
    constraints: Array | None
    origins: Array | None
    auxs: Any

    def entered(self, slots: Array, rows: "History") -> "History":
        """With the `rows` at their `slots`. One past the end is dropped."""
        return jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), self, rows)


class ObservedRun(NamedTuple):
    """A `run`, what was `observed` in its rounds, its `best` evaluation and its whole `history`."""

    run: Run
    observed: Any
    best: Paid
    history: History


# From a point (d,) and the count of evaluations before it, its `y` and its `aux`.
Evaluate = Callable[[Array, Array], tuple[Array, Any]]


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
    count = residual_count(method)

    def outputs(x: Array) -> Array:
        row = as_row(traced(fun, x), Outputs(residuals=bool(count)), x.dtype)
        if count and len(row) != 1 + count:
            raise ValueError(f"fun returned {len(row) - 1} residuals, for a method with {count}")
        return row

    def evaluate(x: Array, _: Array) -> tuple[Array, None]:
        return _cut_if_failed(outputs, x), None

    return observed_run(method, params, evaluate, key, max_evals).run


def observed_run(
    method: Method,
    params: Any,
    evaluate: Evaluate,
    key: Array,
    max_evals: int | None,
    observe: Callable[[Any, Paid, Array], Any] = lambda state, best, index: None,
    *,
    first: Array | None = None,
    aux_like: Any = None,
    keep_auxs: bool = False,
) -> ObservedRun:
    """`run`, with what `observe` makes of the state and the best evaluation after each round.

    The method starts knowing the value at any `first` point (d,). `aux_like` has the aux's shapes.
    """
    numbers, static = pytrees.partition(params, pytrees.is_continuous)
    params = static.combine(flow.varying(numbers))
    budget = method.budget if max_evals is None else max_evals
    ask, tell = ask_and_tell(method)
    constraints = parts_of(method).constraints
    more = constraints + residual_count(method)
    dtype = pytrees.float_dtype(params)
    no_value = jnp.full((1 + more,) if more else (), jnp.nan, dtype)
    unpaid = Paid(jnp.zeros(method.dim, dtype), no_value, jax.tree.map(_blank, aux_like))
    origins = getattr(method, "origins", None)

    def rows(new: Paid, asked: bool = False) -> History:
        values = new.y[:, 0] if more else new.y
        limits = new.y[:, 1 : 1 + constraints] if constraints else None
        labels = origins if asked or origins is None else jnp.zeros(len(new.x), origins.dtype)
        return History(new.x, values, limits, labels, new.aux if keep_auxs else None)

    def one_round(carry: tuple[Any, ...], index: Array) -> tuple[tuple[Any, ...], Any]:
        state, history, nfev, best = carry
        state, batch = flow.varying(ask(state, params))
        nfev, (slots, (y, aux)) = _evaluate(evaluate, batch, unpaid, nfev, budget)
        batch = Batch(batch.x, slots < budget)  # a row past the budget is no failure
        state, diagnostics = tell(state, batch, y, params)
        new = Paid(batch.x, y, aux)
        history = history.entered(slots, rows(new, asked=True))
        best = _best(best, new, constraints)
        return (state, history, nfev, best), (nfev, diagnostics, observe(state, best, index))

    history = rows(_repeated(unpaid, budget))
    if first is None:
        start = method.init(key, params), history, jnp.int32(0), unpaid
    else:
        given = _repeated(Paid(first, *_guarded(evaluate, first, jnp.int32(0))), 1)
        state = method.init(key, params, Evaluations(given.x, given.y))
        history = history.entered(jnp.arange(1), rows(given))
        start = state, history, jnp.int32(1), _best(unpaid, given, constraints)
    indices = jnp.arange(method.rounds(max_evals), dtype=jnp.int32)
    (state, history, nfev, best), (spent, diagnostics, observed) = flow.scan(
        one_round, start, indices
    )
    result = Run(history.xs, history.ys, nfev, spent, diagnostics, state)
    return ObservedRun(result, observed, best, history)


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


def parts_of(method: Any) -> Parts:
    return method.parts if can(method, "parts") else Parts()


def residual_count(method: Any) -> int:
    return parts_of(method).residuals


def _evaluate(
    evaluate: Evaluate, batch: Batch, unpaid: Paid, nfev: Array, budget: int
) -> tuple[Array, tuple[Array, Any]]:
    """Evaluate the needed rows, while the `budget` lasts. Gives `nfev` after them.

    Then come each row's place in the history, and its outputs; or else `budget`, and the `unpaid`.
    """
    nothing = jnp.int32(budget), (unpaid.y, unpaid.aux)

    def row(nfev: Array, asked: Batch) -> tuple[Array, tuple[Array, Any]]:
        paid = asked.needed & (nfev < budget)
        result = flow.cond(paid, lambda: (nfev, _guarded(evaluate, asked.x, nfev)), lambda: nothing)
        return nfev + paid.astype(nfev.dtype), result

    def block(nfev: Array, asked: Batch) -> tuple[Array, tuple[Array, Any]]:
        paying = functools.partial(flow.scan, row, nfev, asked)
        return flow.cond(jnp.any(asked.needed), paying, lambda: (nfev, _repeated(nothing, size)))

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
    program = jax.make_jaxpr(lambda: outputs(x))()

    def flat(*captured: Array) -> Array:
        return jax.core.eval_jaxpr(program.jaxpr, captured)[0]

    def slope(captured: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
        sound = jnp.all(jnp.isfinite(flat(*captured)))
        kept = (c if c.dtype == jax.dtypes.float0 else jnp.where(sound, c, 0) for c in changes)
        y, change = jax.jvp(flat, captured, tuple(kept))
        return y, jnp.where(sound, change, 0)

    cut = jax.custom_jvp(flat)
    cut.defjvp(slope)
    return (flat if program.effects else cut)(*program.consts)


def _guarded(evaluate: Evaluate, x: Array, count: Array) -> tuple[Array, Any]:
    return one_at_a_time(lambda: evaluate(x, count), only_for_lapack=True)


def _best(best: Paid, new: Paid, constraints: int) -> Paid:
    """The first of `best` and the `new` rows with the least violation, and then the least value."""
    both = jax.tree.map(lambda old, rows: jnp.concatenate([old[None], rows]), best, new)
    outputs = both.y.reshape(len(both.y), -1)[:, : 1 + constraints]
    sound = jnp.all(jnp.isfinite(outputs), axis=1)
    violations = jnp.where(sound, jnp.max(outputs[:, 1:], axis=1, initial=0), jnp.inf)
    row = jnp.argmin(jnp.where(sound & (violations == jnp.min(violations)), outputs[:, 0], jnp.inf))
    return jax.tree.map(lambda leaf: leaf[row], both)


def _blank(like: Any) -> Array:
    return jnp.full(
        like.shape, jnp.nan if jnp.issubdtype(like.dtype, jnp.inexact) else 0, like.dtype
    )


def _repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)
