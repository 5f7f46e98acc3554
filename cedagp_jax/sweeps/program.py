"""One run of a sweep as a program: what all runs share, what differs, and what comes out."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax import limits
from cedagp_jax.algorithms.choice import as_it_computes_now
from cedagp_jax.algorithms.contract import can
from cedagp_jax.algorithms.plus.grid import with_ranges
from cedagp_jax.algorithms.plus.settings import Parts
from cedagp_jax.checks import check_shape
from cedagp_jax.evaluation.arguments import SCORING, SEARCH, fresh_key
from cedagp_jax.numerics import flow
from cedagp_jax.numerics.batching import one_at_a_time
from cedagp_jax.numerics.pytrees import with_leaves
from cedagp_jax.numerics.snapshot import TracedFunction, digest, snapshot
from cedagp_jax.space.one_hot import OneHot
from cedagp_jax.sweeps.domain import Domain
from cedagp_jax.sweeps.objective import JaxObjective
from cedagp_jax.sweeps.run import Paid, Run, observed_run

_SCORINGS = 10  # of a keyed run's recommendation, evenly over its rounds


class Jobs(NamedTuple):
    """What differs between runs, each with a leading axis of runs.

    `settings` replace leaves of the params, by name. `extra` is () or (per_seed,).
    """

    seeds: Any
    settings: dict[str, Any]
    extra: tuple[Any, ...]


class Estimate(NamedTuple):
    """Under noise: the `recommended` codes (d,), their `value`, and its `standard_error`.

    A keyed run has the value of what it recommended in each of its scored rounds, `curve`.
    """

    recommended: Any
    value: Any
    standard_error: Any
    curve: Any = None


class Outcome(NamedTuple):
    """A `run` in codes and with values to minimise, its `answer`, and the rest of `SweepResult`."""

    run: Run
    answer: Paid
    estimate: Estimate | None
    constraints: Any
    origins: Any
    auxs: Any
    length_scales: Any
    recorded: Any


@dataclasses.dataclass(frozen=True)
class SweepPlan:
    """What all runs share. Equal plans and objectives share one compiled program.

    The `parts` lack the residuals, which only a trace can count, and the ranges of the integers,
    which are the `Domain`'s. A keyed objective scores recommendations on so many `fresh_keys`.
    A `record` counts by its `record_program`: what it computed when it was traced.
    """

    method: Any
    max_evals: int | None
    keep_points: bool
    vectorize: bool
    x64: bool
    one_hot: OneHot
    parts: Parts
    fresh_keys: int = 0
    length_scales: bool = False
    record: Callable[[Any], Any] | None = dataclasses.field(default=None, compare=False)
    record_program: tuple[TracedFunction, Any, str] | None = None

    @property
    def budget(self) -> int:
        return self.max_evals or self.method.budget

    @property
    def scored_rounds(self) -> np.ndarray:
        rounds = self.method.rounds(self.max_evals)
        return np.unique([math.ceil(rounds * (i + 1) / _SCORINGS) - 1 for i in range(_SCORINGS)])


class Traced(NamedTuple):
    """A plan and `fun` as they are at this call: its `objective`, and the `numbers` it read.

    The objective gives the leaves of any `aux`, which is their structure.
    """

    plan: SweepPlan
    fun: JaxObjective
    domain: Domain
    params: Any
    objective: TracedFunction
    numbers: list[Any]
    aux: Any


def trace(plan: SweepPlan, fun: JaxObjective, domain: Domain, params: Any, jobs: Jobs) -> Traced:
    structures = []

    def call(*arguments: Any) -> Any:
        row, aux = fun(*arguments)
        structures.append(jax.tree.structure(aux))
        return row, aux

    with jax.enable_x64(plan.x64):
        key = jax.random.key(0) if plan.fresh_keys else None
        x = jax.ShapeDtypeStruct(domain.box.lower.shape, jnp.result_type(float))
        extra = jax.tree.map(lambda leaf: leaf[0], jobs.extra)
        method = as_it_computes_now(plan.method, params)
        try:
            objective, numbers = snapshot(call, key, x, *extra)
        except TypeError as error:
            if plan.x64 and _traces_in_32_bits(fun, key, x.shape, extra):
                raise ValueError(
                    "fun works only in 32 bits, and a sweep has 64 unless you pass dtype='float32'"
                ) from error
            raise
        if can(method, "parts"):
            residuals = _shapes(objective)[0].size - 1 - plan.parts.constraints
            limits.check_limit("residuals", residuals, limits.MAX_RESIDUALS)
            method = method.with_parts(plan.parts._replace(residuals=residuals))
        record_program = plan.record and _trace_record(plan.record, method, params)
    plan = dataclasses.replace(plan, method=method, record_program=record_program)
    return Traced(plan, fun, domain, params, objective, numbers, structures[0])


def one_run(
    plan: SweepPlan,
    objective: TracedFunction,
    domain: Domain,
    params: Any,
    numbers: list[Any],
    job: Jobs,
) -> Outcome:
    method = with_ranges(plan.method, domain.ranges)
    params = with_leaves(params, job.settings)
    key = jax.random.key(job.seeds)
    codes = functools.partial(domain.codes, one_hot=plan.one_hot)

    def evaluate(point: Array, count: Array, stream: int = SEARCH) -> tuple[Array, list[Array]]:
        own = fresh_key(key, stream, count) if plan.fresh_keys else None
        row, *aux = objective(numbers, own, codes(point), *job.extra)
        return row, aux

    def observe(state: Any, best: Paid, index: Array) -> tuple[Any, ...]:
        lengths = method.length_scales(state, params) if plan.length_scales else None
        recommended = None
        if plan.fresh_keys:
            due = jnp.any(index == plan.scored_rounds.astype(index.dtype))
            recommended = flow.cond(
                due, lambda: _recommended(method, state, params, best.x), lambda: best.x
            )
        return lengths, plan.record(state) if plan.record else None, recommended

    given = {"first": domain.first, "aux_like": _shapes(objective)[1:]}
    run, (lengths, recorded, recommended), answer, history = observed_run(
        method, params, evaluate, key, plan.max_evals, observe, keep_auxs=plan.keep_points, **given
    )
    estimate = None
    if plan.fresh_keys:
        points = recommended[plan.scored_rounds]
        answer, estimate = _scored(evaluate, points, plan.fresh_keys, plan.parts.constraints)
    elif plan.parts.noisy:
        estimate = Estimate(*one_at_a_time(lambda: method.recommend(run.state, params))[:3])
    if estimate is not None:
        estimate = estimate._replace(recommended=codes(estimate.recommended))
    xs = jax.vmap(codes)(run.xs if plan.keep_points else run.xs[:0])
    answer = answer._replace(x=codes(answer.x))
    if lengths is not None:
        lengths = jax.vmap(lambda row: domain.lengths(row, plan.one_hot))(lengths)
    _, _, constraints, origins, auxs = history
    run = run._replace(xs=xs, state=None)
    return Outcome(run, answer, estimate, constraints, origins, auxs, lengths, recorded)


def _recommended(method: Any, state: Any, params: Any, best: Array) -> Array:
    """The method's own recommendation (w,), if it has one; or else the `best` observed point."""
    if can(method, "parts"):
        chosen = one_at_a_time(lambda: method.recommend(state, params, estimate=False))
        return jnp.where(jnp.isfinite(chosen.value), chosen.x, best)
    if not hasattr(method, "recommend"):
        return best
    if (found := one_at_a_time(lambda: method.recommend(state, params))) is None:
        return best
    point = jnp.clip(check_shape("recommend's point", found, best.shape), 0, 1).astype(best.dtype)
    return jnp.where(jnp.all(jnp.isfinite(point)), point, best)


def _scored(evaluate: Any, points: Array, keys: int, constraints: int) -> tuple[Paid, Estimate]:
    """The mean outputs at the last of `points` (s, w), over so many `keys` that no search saw.

    A point whose `constraints` are broken on average has no value on the curve.
    """

    def mean_at(_: Any, point: Array) -> tuple[Any, tuple[Array, Array]]:
        def add(sums: Any, count: Array) -> tuple[Any, Array]:
            row, aux = one_at_a_time(lambda: evaluate(point, count, SCORING), only_for_lapack=True)
            sums = jax.tree.map(
                lambda old, new: old + jnp.asarray(new, old.dtype), sums, (row, aux)
            )
            return sums, jnp.ravel(row)[0]

        sums, values = flow.scan(add, zeros, jnp.arange(keys))
        means = jax.tree.map(lambda total: total / keys, sums)
        return means, (values, jnp.all(jnp.ravel(means[0])[1 : 1 + constraints] <= 0))

    like = jax.eval_shape(evaluate, points[0], 0)
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, jnp.result_type(leaf, points)), like)
    (row, aux), (values, feasible) = flow.scan(mean_at, zeros, points)
    error = jnp.std(values[-1], ddof=1) / keys**0.5
    means = jnp.mean(values, axis=1)
    estimate = Estimate(points[-1], means[-1], error, jnp.where(feasible, means, jnp.nan))
    return Paid(points[-1], row, aux), estimate


def _shapes(objective: TracedFunction) -> list[Any]:
    """Of the row that it gives, and then of the aux's leaves."""
    return [variable.aval for variable in objective.jaxpr.outvars]


def _traces_in_32_bits(fun: JaxObjective, key: Any, shape: tuple[int, ...], extra: Any) -> bool:
    with jax.enable_x64(False), contextlib.suppress(Exception):
        jax.eval_shape(lambda *given: fun(*given), key, np.zeros(shape, np.float32), *extra)
        return True
    return False


def _trace_record(record: Callable[[Any], Any], method: Any, params: Any) -> Any:
    state = jax.eval_shape(method.init, jax.random.key(0), params)
    try:
        leaves, structure = jax.tree.flatten(jax.eval_shape(lambda state: record(state), state))
        if any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
            raise ValueError("a random key is no array, but its jax.random.key_data is")
        program, numbers = snapshot(record, state)
    except Exception as error:
        rule = "record must be a JAX function of the method's state that returns arrays"
        raise ValueError(f"{rule}: {error}") from error
    return program, structure, digest(*numbers)
