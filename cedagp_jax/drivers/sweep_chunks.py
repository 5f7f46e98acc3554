"""Running a sweep's runs in chunks: on every core, on every device, or through an executor."""

import contextlib
import dataclasses
import functools
import os
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401 (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from cedagp_jax.algorithms.contract import Method
from cedagp_jax.drivers.box import Box
from cedagp_jax.drivers.compiling import compiler_options
from cedagp_jax.drivers.run import Run, run


class Jobs(NamedTuple):
    """What differs between runs, each with a leading axis of runs. `extra` is () or (per_seed,)."""

    seeds: Any
    params: Any
    extra: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Plan:
    """What all runs share. Equal plans share one compiled program."""

    method: Method
    fun: Callable[..., Any]
    max_evals: int | None
    keep_points: bool
    vectorize: bool
    x64: bool


def run_chunks(
    plan: Plan, box: Box, jobs: Jobs, size: int, executor: Executor | None, progress: bool
) -> tuple[Run, np.ndarray]:
    """All the jobs, `size` at a time. Returns their runs and best points, stacked."""
    total = len(jobs.seeds)
    # The last chunk repeats its last job, so that every chunk has one shape and one compile.
    spans = [np.minimum(np.arange(at, at + size), total - 1) for at in range(0, total, size)]
    chunks = [jax.tree.map(lambda leaf, rows=rows: leaf[rows], jobs) for rows in spans]
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(tqdm(total=total, unit="run", disable=not progress))
        task = functools.partial(_run_elsewhere, plan, box)
        if executor is None:
            executor, task = stack.enter_context(_local_workers(plan, box, chunks[0]))
        futures = [executor.submit(task, chunk) for chunk in chunks]
        try:
            for future in as_completed(futures):
                future.result()
                bar.update(min(size, total - bar.n))
        finally:
            for future in futures:
                future.cancel()
    results = (future.result() for future in futures)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *results)


@contextlib.contextmanager
def _local_workers(plan: Plan, box: Box, sample: Jobs) -> Iterator[tuple[Executor, Any]]:
    """One thread for each core or accelerator. Compiled code releases the GIL."""
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        # Batched LAPACK calls share one thread pool, and several at once can deadlock on it.
        devices = devices[:1] * (1 if plan.vectorize else _cores())
    programs = {device: _compile(plan, box, sample, device) for device in set(devices)}
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in devices:
        idle.put(programs[device])

    def task(chunk: Jobs) -> Any:
        program = idle.get()
        try:
            return program(chunk)
        finally:
            idle.put(program)

    with threadpool_limits(1, user_api="blas"), ThreadPoolExecutor(len(devices)) as pool:
        yield pool, task


def _run_elsewhere(plan: Plan, box: Box, chunk: Jobs) -> Any:
    with threadpool_limits(1, user_api="blas"):
        return _compile(plan, box, chunk, jax.local_devices()[0])(chunk)


def _compile(plan: Plan, box: Box, sample: Jobs, device: Any) -> Callable[[Jobs], Any]:
    with jax.enable_x64(plan.x64):
        compiled = _jitted(plan).lower(*jax.device_put((box, sample), device)).compile()

    def program(chunk: Jobs) -> Any:
        with jax.enable_x64(plan.x64):
            return jax.device_get(compiled(*jax.device_put((box, chunk), device)))

    return program


@functools.lru_cache(maxsize=16)
def _jitted(plan: Plan) -> Any:
    def one_run(box: Box, job: Jobs) -> tuple[Run, jax.Array]:
        def objective(unit: jax.Array) -> jax.Array:
            return plan.fun(box.from_unit(unit, jnp), *job.extra)

        result = run(plan.method, job.params, objective, jax.random.key(job.seeds), plan.max_evals)
        best = jnp.argmin(jnp.where(jnp.isfinite(result.ys), result.ys, jnp.inf))
        xs = box.from_unit(result.xs, jnp)
        return result._replace(xs=xs if plan.keep_points else xs[:0], state=None), xs[best]

    def chunk(box: Box, jobs: Jobs) -> Any:
        each = functools.partial(one_run, box)
        return jax.vmap(each)(jobs) if plan.vectorize else jax.lax.map(each, jobs)

    return jax.jit(chunk, compiler_options=compiler_options())


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
