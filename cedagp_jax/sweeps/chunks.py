"""Running a sweep's runs in chunks: on every core, on every device, or through an executor."""

import contextlib
import dataclasses
import functools
import math
import operator
import sys
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import loky
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from cedagp_jax import limits
from cedagp_jax.algorithms.choice import as_it_computes_now
from cedagp_jax.algorithms.contract import can
from cedagp_jax.algorithms.plus.settings import Parts
from cedagp_jax.evaluation.cluster import Cluster, dask_executor
from cedagp_jax.host import one_blas_thread
from cedagp_jax.jax_internals import compiler_options
from cedagp_jax.numerics.pytrees import with_leaves
from cedagp_jax.numerics.snapshot import TracedFunction, digest, snapshot
from cedagp_jax.space.box import Box
from cedagp_jax.sweeps.run import Run, observed_run, one_number, one_vector

_SPECS = PartitionSpec(), PartitionSpec("runs")  # of what all runs share, and of their jobs


class Jobs(NamedTuple):
    """What differs between runs, each with a leading axis of runs.

    `settings` replace leaves of the params, by name. `extra` is () or (per_seed,).
    """

    seeds: Any
    settings: dict[str, Any]
    extra: tuple[Any, ...]


class Outcome(NamedTuple):
    """A `run` in the user's units, with its best point `x` and the rest of `SweepResult`."""

    run: Run
    x: Any
    residuals: Any
    length_scales: Any
    recorded: Any
    origins: Any


@dataclasses.dataclass(frozen=True)
class SweepPlan:
    """What all runs share. Equal plans and objectives share one compiled program.

    A `record` counts by its `record_program`: what it computed when it was traced.
    """

    method: Any
    max_evals: int | None
    keep_points: bool
    vectorize: bool
    x64: bool
    residuals: bool = False
    length_scales: bool = False
    record: Callable[[Any], Any] | None = dataclasses.field(default=None, compare=False)
    record_program: tuple[TracedFunction, Any, str] | None = None

    @property
    def budget(self) -> int:
        return self.max_evals or self.method.budget


class Traced(NamedTuple):
    """A plan and `fun` as they are at this call: its `objective`, and the `numbers` it read."""

    plan: SweepPlan
    fun: Callable[..., Any]
    box: Box
    params: Any
    objective: TracedFunction
    numbers: list[Any]


def local_lanes() -> int:
    """How many calls run at once. Each spans all devices, and on a CPU they fill the cores."""
    on_cpu = jax.default_backend() == "cpu"
    return math.ceil(loky.cpu_count() / jax.local_device_count()) if on_cpu else 1


def trace(plan: SweepPlan, fun: Callable[..., Any], box: Box, params: Any, jobs: Jobs) -> Traced:
    with jax.enable_x64(plan.x64):
        x = jax.ShapeDtypeStruct(box.lower.shape, jnp.result_type(float))
        extra = jax.tree.map(lambda leaf: leaf[0], jobs.extra)
        method = as_it_computes_now(plan.method, params)
        checked = one_vector if plan.residuals else one_number
        try:
            objective, numbers = snapshot(functools.partial(checked, fun), x, *extra)
        except TypeError as error:
            if plan.x64 and _traces_in_32_bits(fun, x.shape, extra):
                raise ValueError(
                    "fun works only in 32 bits, and a sweep has 64 unless you pass dtype='float32'"
                ) from error
            raise
        if can(method, "parts"):
            returned: Any = objective.jaxpr.outvars[0].aval
            limits.check_limit("residuals", returned.size, limits.MAX_RESIDUALS)
            method = method.with_parts(Parts(residuals=returned.size * plan.residuals))
        record_program = plan.record and _trace_record(plan.record, method, params)
    plan = dataclasses.replace(plan, method=method, record_program=record_program)
    return Traced(plan, fun, box, params, objective, numbers)


def _traces_in_32_bits(fun: Callable[..., Any], shape: tuple[int, ...], extra: Any) -> bool:
    with jax.enable_x64(False), contextlib.suppress(Exception):
        jax.eval_shape(lambda *given: fun(*given), np.zeros(shape, np.float32), *extra)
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


def run_chunks(
    traced: Traced,
    jobs: Jobs,
    places: np.ndarray,
    size: int,
    executor: Executor | None,
    keep: Callable[[np.ndarray, Outcome], None],
) -> None:
    """Run the jobs at `places`, `size` to a device. `keep` gets each call's places and outcome."""
    if not len(places):
        return
    plan, fun, box, params, objective, numbers = traced
    devices = tuple(jax.local_devices())
    size *= len(devices) if executor is None else 1
    spans = [places[at : at + size] for at in range(0, len(places), size)]
    # The last chunk repeats its last job, so that every chunk has one shape and one compile.
    padded = (np.pad(span, (0, size - len(span)), mode="edge") for span in spans)
    chunks = [jax.tree.map(operator.itemgetter(rows), jobs) for rows in padded]
    shared = box, params, numbers if executor is None else jax.device_get(numbers)
    waiting: dict[Future[Any], np.ndarray] = {}

    def hand_over(future: Future[Any]) -> None:
        span = waiting[future]
        keep(span, jax.tree.map(lambda leaf: leaf[: len(span)], future.result()))
        del waiting[future]

    def rescue() -> None:
        """After an error or Ctrl-C, keep the chunks that still came to their end."""
        for future in list(waiting):
            if future.done() and not future.cancelled() and future.exception() is None:
                hand_over(future)

    def say_what_is_awaited(kind: Any, *_: Any) -> None:
        runs = sum(len(span) for future, span in waiting.items() if future.running())
        if kind is KeyboardInterrupt and runs:
            note = f"waiting for {runs} run{'s' * (runs > 1)} under way: compiled code cannot stop"
            tqdm.write(f"Interrupted; {note}", file=sys.stderr)

    with contextlib.ExitStack() as stack:
        stack.callback(rescue)
        if executor is None:
            _check_callbacks(objective)
            task = _compile(plan, objective, shared, chunks[0], devices)
            # Compiled code releases the GIL, so a thread for each lane keeps them all busy.
            executor = stack.enter_context(ThreadPoolExecutor(local_lanes()))
            stack.push(say_what_is_awaited)
        else:
            if dask := dask_executor(executor):
                executor = stack.enter_context(Cluster(dask, once=False))
            plan = dataclasses.replace(plan, record_program=None)  # a worker traces its own
            task = functools.partial(_run_elsewhere, plan, fun, objective.outline, shared)
        try:
            for chunk, span in zip(chunks, spans, strict=True):
                waiting[executor.submit(task, chunk)] = span
            for future in as_completed(list(waiting)):
                hand_over(future)
        finally:
            for future in waiting:
                future.cancel()


def _check_callbacks(objective: TracedFunction) -> None:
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
    plan: SweepPlan, fun: Callable[..., Any], outline: str, shared: Any, chunk: Jobs
) -> Any:
    """A worker's copy of a module has its own globals, so the numbers come from the caller."""
    box, params, _ = shared
    plan, _, _, _, objective, _ = trace(plan, fun, box, params, chunk)
    if objective.outline != outline:
        raise ValueError(
            "fun computes something else on a worker than it does here: the worker has another "
            "version of JAX, of fun's module or of a variable in that module"
        )
    _check_callbacks(objective)
    return _compile(plan, objective, shared, chunk, (jax.local_devices()[0],))(chunk)


def _compile(
    plan: SweepPlan, objective: TracedFunction, shared: Any, sample: Jobs, devices: tuple[Any, ...]
) -> Callable[[Jobs], Any]:
    """One program for chunks like the `sample`, whose runs are sharded over the `devices`."""
    mesh = Mesh(devices, "runs") if len(devices) > 1 else None
    copied, sharded = (NamedSharding(mesh, spec) if mesh else devices[0] for spec in _SPECS)
    with jax.enable_x64(plan.x64):
        shared = jax.device_put(shared, copied)
        sample = jax.device_put(sample, sharded)
        compiled = _jitted(plan, objective, mesh).lower(shared, sample).compile()
    # A callback is the user's code, which keeps the user's BLAS threads.
    limit = contextlib.nullcontext if objective.callbacks else one_blas_thread

    def program(chunk: Jobs) -> Any:
        with jax.enable_x64(plan.x64), limit():
            return jax.device_get(compiled(shared, jax.device_put(chunk, sharded)))

    return program


@functools.lru_cache(maxsize=16)
def _jitted(plan: SweepPlan, objective: TracedFunction, mesh: Mesh | None) -> Any:
    def one_run(box: Box, params: Any, numbers: list[Any], job: Jobs) -> Outcome:
        def fun(unit: jax.Array) -> jax.Array:
            return objective(numbers, box.from_unit(unit, jnp), *job.extra)[0]

        def observe(state: Any) -> tuple[Any, Any]:
            lengths = plan.method.length_scales(state, params) if plan.length_scales else None
            return lengths, plan.record(state) if plan.record else None

        params = with_leaves(params, job.settings)
        key = jax.random.key(job.seeds)
        result, (lengths, recorded), residuals, origins = observed_run(
            plan.method, params, fun, key, plan.max_evals, observe
        )
        best = jnp.argmin(jnp.where(jnp.isfinite(result.ys), result.ys, jnp.inf))
        xs = box.from_unit(result.xs, jnp)
        result = result._replace(xs=xs if plan.keep_points else xs[:0], state=None)
        lengths = None if lengths is None else box.lengths_from_unit(lengths, jnp)
        return Outcome(result, xs[best], residuals, lengths, recorded, origins)

    def chunk(shared: tuple[Box, Any, list[Any]], jobs: Jobs) -> Outcome:
        each = functools.partial(one_run, *shared)
        return jax.vmap(each)(jobs) if plan.vectorize else jax.lax.map(each, jobs)

    if mesh is not None:  # unchecked, since a user's loops would need their values marked
        chunk = jax.shard_map(
            chunk, mesh=mesh, in_specs=_SPECS, out_specs=_SPECS[1], check_vma=False
        )
    on_cpu = jax.default_backend() == "cpu"
    return jax.jit(chunk, compiler_options=compiler_options(plan.x64) if on_cpu else None)
