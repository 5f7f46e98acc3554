"""Running a sweep's runs in chunks: on every core, on every device, or through an executor."""

import contextlib
import dataclasses
import functools
import math
import operator
import sys
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from typing import Any

import jax
import loky
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from cedagp_jax import compile_cache
from cedagp_jax.evaluation.cluster import Cluster, dask_executor
from cedagp_jax.host import one_blas_thread
from cedagp_jax.jax_internals import compiler_options
from cedagp_jax.numerics.snapshot import TracedFunction
from cedagp_jax.sweeps.domain import Domain
from cedagp_jax.sweeps.objective import JaxObjective
from cedagp_jax.sweeps.program import Jobs, Outcome, SweepPlan, Traced, one_run, trace

_SPECS = PartitionSpec(), PartitionSpec("runs")  # of what all runs share, and of their jobs


def local_lanes() -> int:
    """How many calls run at once. Each spans all devices, and on a CPU they fill the cores."""
    on_cpu = jax.default_backend() == "cpu"
    return math.ceil(loky.cpu_count() / jax.local_device_count()) if on_cpu else 1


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
    plan, fun, domain, params, objective, numbers, _ = traced
    devices = tuple(jax.local_devices())
    size *= len(devices) if executor is None else 1
    spans = [places[at : at + size] for at in range(0, len(places), size)]
    # The last chunk repeats its last job, so that every chunk has one shape and one compile.
    padded = (np.pad(span, (0, size - len(span)), mode="edge") for span in spans)
    chunks = [jax.tree.map(operator.itemgetter(rows), jobs) for rows in padded]
    shared = domain, params, numbers if executor is None else jax.device_get(numbers)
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
    plan: SweepPlan, fun: JaxObjective, outline: str, shared: Any, chunk: Jobs
) -> Any:
    """A worker's copy of a module has its own globals, so the numbers come from the caller."""
    domain, params, _ = shared
    plan, _, _, _, objective, *_ = trace(plan, fun, domain, params, chunk)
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
        lowered = _jitted(plan, objective, mesh).lower(shared, sample)
        on_first_cpu = devices == (jax.local_devices()[0],) and devices[0].platform == "cpu"
        compiled = compile_cache.compiled(lowered) if on_first_cpu else lowered.compile()
    # A callback is the user's code, which keeps the user's BLAS threads.
    limit = contextlib.nullcontext if objective.callbacks else one_blas_thread

    def program(chunk: Jobs) -> Any:
        with jax.enable_x64(plan.x64), limit():
            return jax.device_get(compiled(shared, jax.device_put(chunk, sharded)))

    return program


@functools.lru_cache(maxsize=16)
def _jitted(plan: SweepPlan, objective: TracedFunction, mesh: Mesh | None) -> Any:
    def chunk(shared: tuple[Domain, Any, list[Any]], jobs: Jobs) -> Outcome:
        each = functools.partial(one_run, plan, objective, *shared)
        return jax.vmap(each)(jobs) if plan.vectorize else jax.lax.map(each, jobs)

    if mesh is not None:  # unchecked, since a user's loops would need their values marked
        chunk = jax.shard_map(
            chunk, mesh=mesh, in_specs=_SPECS, out_specs=_SPECS[1], check_vma=False
        )
    on_cpu = jax.default_backend() == "cpu"
    return jax.jit(chunk, compiler_options=compiler_options(plan.x64) if on_cpu else None)
