"""Running a sweep's runs in chunks: on every core, on every device, or through an executor."""

import contextlib
import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import loky
import numpy as np

from cedagp_jax import limits
from cedagp_jax.algorithms.contract import Method
from cedagp_jax.algorithms.plus.settings import Parts
from cedagp_jax.drivers.blas import one_blas_thread
from cedagp_jax.drivers.compiling import compiler_options
from cedagp_jax.drivers.run import Run, one_number, one_vector, run_with_best_row
from cedagp_jax.evaluation.snapshot import Program, snapshot, with_current_parts, with_keywords
from cedagp_jax.space.box import Box


class Jobs(NamedTuple):
    """What differs between runs, each with a leading axis of runs.

    `extra` is () or (per_seed,). `keywords` are for a user's "kernel" or "score".
    """

    seeds: Any
    params: Any
    extra: tuple[Any, ...]
    keywords: dict[str, dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Plan:
    """What all runs share. Equal plans and objectives share one compiled program."""

    method: Method
    max_evals: int | None
    keep_points: bool
    vectorize: bool
    x64: bool
    residuals: bool = False


class Traced(NamedTuple):
    """A plan and `fun` as they are at this call: its `objective`, and the `numbers` it read."""

    plan: Plan
    fun: Callable[..., Any]
    box: Box
    objective: Program
    numbers: list[Any]


def local_lanes() -> list[Any]:
    """A device for each chunk that can run at once: every accelerator, or the CPU once a core."""
    devices = jax.local_devices()
    return devices[:1] * loky.cpu_count() if devices[0].platform == "cpu" else devices


def trace(plan: Plan, fun: Callable[..., Any], box: Box, jobs: Jobs) -> Traced:
    with jax.enable_x64(plan.x64):
        x = jax.ShapeDtypeStruct(box.lower.shape, jnp.result_type(float))
        extra = jax.tree.map(lambda leaf: leaf[0], jobs.extra)
        method, checked = (
            with_current_parts(plan.method),
            one_vector if plan.residuals else one_number,
        )
        objective, numbers = snapshot(functools.partial(checked, fun), x, *extra)
    if plan.residuals:
        returned: Any = objective.jaxpr.outvars[0].aval
        limits.check_limit("residuals", returned.size, limits.MAX_RESIDUALS)
        method = dataclasses.replace(method, parts=Parts(residuals=returned.size))
    return Traced(dataclasses.replace(plan, method=method), fun, box, objective, numbers)


def run_chunks(
    traced: Traced,
    jobs: Jobs,
    places: np.ndarray,
    size: int,
    executor: Executor | None,
    keep: Callable[..., None],
) -> None:
    """Run the jobs at `places`, `size` at a time.

    `keep` gets places, runs and best points, and in a fit the residuals of those.
    """
    if not len(places):
        return
    plan, fun, box, objective, numbers = traced
    spans = [places[at : at + size] for at in range(0, len(places), size)]
    # The last chunk repeats its last job, so that every chunk has one shape and one compile.
    padded = (np.pad(span, (0, size - len(span)), mode="edge") for span in spans)
    chunks = [jax.tree.map(operator.itemgetter(rows), jobs) for rows in padded]
    shared = box, numbers if executor is None else jax.device_get(numbers)
    waiting: dict[Future[Any], np.ndarray] = {}

    def hand_over(future: Future[Any]) -> None:
        span = waiting[future]
        keep(span, *jax.tree.map(lambda leaf: leaf[: len(span)], future.result()))
        del waiting[future]

    def rescue() -> None:
        """After an error or Ctrl-C, keep the chunks that still came to their end."""
        for future in list(waiting):
            if future.done() and not future.cancelled() and future.exception() is None:
                hand_over(future)

    with contextlib.ExitStack() as stack:
        stack.callback(rescue)
        if executor is None:
            _check_callbacks(objective)
            # Compiled code releases the GIL, so a thread for each lane keeps them all busy.
            lanes = local_lanes()
            programs = {at: _compile(plan, objective, shared, chunks[0], at) for at in set(lanes)}
            executor = stack.enter_context(ThreadPoolExecutor(len(lanes)))
            tasks = [programs[device] for device in lanes]
        else:
            tasks = [functools.partial(_run_elsewhere, plan, fun, objective.outline, shared)]
        try:
            for task, chunk, span in zip(itertools.cycle(tasks), chunks, spans):
                waiting[executor.submit(task, chunk)] = span
            for future in as_completed(list(waiting)):
                hand_over(future)
        finally:
            for future in waiting:
                future.cancel()


def _check_callbacks(objective: Program) -> None:
    """A callback runs on a thread of XLA's, where JAX's global flag decides its precision."""
    calls = objective.computing_callbacks
    atoms: list[Any] = [atom for step in calls for atom in (*step.invars, *step.outvars)]
    types = {atom.aval.dtype.name for atom in atoms}
    if types & {"float64", "int64", "uint64", "complex128"}:
        with ThreadPoolExecutor(1) as fresh:
            if not fresh.submit(lambda: jax.enable_x64.value).result():
                raise ValueError(
                    "fun has a callback, whose numbers JAX would round to 32 bits: use minimize, "
                    "pass dtype='float32', or call jax.config.update('jax_enable_x64', True)"
                )


def _run_elsewhere(
    plan: Plan, fun: Callable[..., Any], outline: str, shared: Any, chunk: Jobs
) -> Any:
    """A worker's copy of a module has its own globals, so the numbers come from the caller."""
    plan, _, _, objective, _ = trace(plan, fun, shared[0], chunk)
    if objective.outline != outline:
        raise ValueError(
            "fun computes something else on a worker than it does here: the worker has another "
            "version of JAX, of fun's module or of a variable in that module"
        )
    _check_callbacks(objective)
    return _compile(plan, objective, shared, chunk, jax.local_devices()[0])(chunk)


def _compile(
    plan: Plan, objective: Program, shared: Any, sample: Jobs, device: Any
) -> Callable[[Jobs], Any]:
    with jax.enable_x64(plan.x64):
        shared, sample = jax.device_put((shared, sample), device)
        compiled = _jitted(plan, objective).lower(*shared, sample).compile()
    # A callback is the user's code, which keeps the user's BLAS threads.
    limit = contextlib.nullcontext if objective.callbacks else one_blas_thread

    def program(chunk: Jobs) -> Any:
        with jax.enable_x64(plan.x64), limit():
            return jax.device_get(compiled(*shared, jax.device_put(chunk, device)))

    return program


@functools.lru_cache(maxsize=16)
def _jitted(plan: Plan, objective: Program) -> Any:
    def one_run(box: Box, numbers: list[Any], job: Jobs) -> tuple[Run, *tuple[jax.Array, ...]]:
        def fun(unit: jax.Array) -> jax.Array:
            return objective(numbers, box.from_unit(unit, jnp), *job.extra)[0]

        method = with_keywords(plan.method, job.keywords)
        key = jax.random.key(job.seeds)
        result, row = run_with_best_row(method, job.params, fun, key, plan.max_evals)
        best = jnp.argmin(jnp.where(jnp.isfinite(result.ys), result.ys, jnp.inf))
        xs = box.from_unit(result.xs, jnp)
        result = result._replace(xs=xs if plan.keep_points else xs[:0], state=None)
        return (result, xs[best]) if row is None else (result, xs[best], row[1:])

    def chunk(box: Box, numbers: list[Any], jobs: Jobs) -> Any:
        each = functools.partial(one_run, box, numbers)
        return jax.vmap(each)(jobs) if plan.vectorize else jax.lax.map(each, jobs)

    on_cpu = jax.default_backend() == "cpu"
    return jax.jit(chunk, compiler_options=compiler_options(plan.x64) if on_cpu else None)
