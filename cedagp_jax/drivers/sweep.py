"""`sweep`: many independent runs of one method on a JAX objective, compiled once."""

import contextlib
import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike
from tqdm import tqdm

from cedagp_jax.checks import check_continuous, check_count, check_name
from cedagp_jax.drivers.run import Run, residual_count
from cedagp_jax.drivers.sweep_chunks import Jobs, run_chunks, trace
from cedagp_jax.drivers.sweep_identity import identity, labels
from cedagp_jax.drivers.sweep_result import SweepResult, diagnostic_arrays, from_runs
from cedagp_jax.drivers.sweep_setup import prepare, take_rows, usual_chunk
from cedagp_jax.records.sweep_checkpoint import SweepCheckpoint, claimed
from cedagp_jax.space.demands import CAPABLE_METHOD

_USUAL_METHOD = "ceda-gp"
_LARGEST_RESULT = 16 * 2**30  # bytes


def sweep(
    fun: Callable[..., Any],
    bounds: Any,
    method: str | None = None,
    seeds: int | Iterable[int] = 20,
    *,
    max_evals: int | None = None,
    options: Mapping[str, Any] | None = None,
    grid: Mapping[str, Iterable[float]] | None = None,
    per_seed: Any = None,
    log_scale: Any = None,
    residuals: bool = False,
    keep_points: bool = False,
    dtype: DTypeLike = "float64",
    vectorize: bool | None = None,
    chunk_size: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> SweepResult:
    """Minimise `fun` once for every seed and every point of a grid of settings.

    Args:
        fun: a JAX function of one vector (d,). A value that is not finite is a failure.
        bounds: (low, high) for each variable.
        method: one of `METHODS`. By default "ceda-gp", and "ceda-gp-plus" with `residuals`.
        seeds: a count, or the seeds themselves.
        max_evals: exact evaluations per run; by default the method's own budget.
        options: the method's settings, such as `{"beta": -0.3}` or `{"preset": "literal"}`.
        grid: values for continuous settings; every combination is run.
        per_seed: a pytree with one row per seed; the run calls `fun(x, row)`.
        log_scale: one flag, or one per variable, for searching the logarithm.
        residuals: whether `fun` returns an array, whose sum of squares is the value.
        keep_points: whether to return every evaluated point, as `xs`.
        dtype: "float64" or "float32", whatever JAX's global flag says.
        vectorize: whether a chunk runs under `vmap`. By default it does on accelerators.
        chunk_size: runs per compiled call, which bounds working memory.
        executor: where to send the chunks, instead of this machine's cores.
        progress: whether to show a bar.
        checkpoint: a folder that keeps each finished run, so that the same call goes on from there.
    """
    if method is None:
        method = CAPABLE_METHOD if residuals else _USUAL_METHOD
    seed_list = _seed_list(seeds)
    box, plan, params = prepare(
        fun,
        bounds,
        method,
        max_evals=max_evals,
        options=options,
        log_scale=log_scale,
        keep_points=keep_points,
        dtype=dtype,
        vectorize=vectorize,
        residuals=residuals,
    )
    axes = _grid_axes(grid or {}, params) | {"seed": seed_list}
    total = math.prod(map(len, axes.values()))
    sizes = total, plan.max_evals or plan.method.budget, keep_points * len(box.lower)
    _check_size(*sizes)

    usual = usual_chunk(total, plan.vectorize, remote=executor is not None)
    size = min(check_count("chunk_size", usual if chunk_size is None else chunk_size), total)
    jobs = _jobs(axes, params, per_seed)
    traced, gathered, store = trace(plan, fun, box, jobs), _Gathered(total), None
    _check_size(*sizes, residual_count(traced.plan.method))

    def keep(places: np.ndarray, runs: Run, x: np.ndarray, at_x: np.ndarray | None = None) -> None:
        arrays = _outcomes(runs, x, keep_points) | ({} if at_x is None else {"residuals": at_x})
        if store is not None:
            store.add(places.tolist(), arrays)
        gathered.add(places, arrays)
        bar.update(len(places))

    with contextlib.ExitStack() as stack:
        if checkpoint is not None:
            folder = stack.enter_context(claimed(checkpoint))
            shared = identity(method, traced, axes, params)
            store = SweepCheckpoint(folder, shared, labels(axes, jobs))
            for places, arrays in store.finished():
                gathered.add(places, arrays)
        left = np.flatnonzero(~gathered.done)
        bar = tqdm(total=total, initial=total - len(left), unit="run", disable=not progress)
        with bar:
            run_chunks(traced, jobs, left, size, executor, keep)
    return from_runs(method, axes, gathered.arrays)


class _Gathered:
    """The arrays of all runs, filled in whatever order the runs end."""

    def __init__(self, total: int) -> None:
        self.done = np.zeros(total, bool)
        self.arrays: dict[str, np.ndarray] = {}

    def add(self, places: Any, arrays: dict[str, np.ndarray]) -> None:
        if self.arrays and (odd := sorted(self.arrays.keys() ^ arrays.keys())):
            raise ValueError(f"the checkpoint is damaged: only some runs have {', '.join(odd)}")
        for name, part in arrays.items():
            if name not in self.arrays:
                self.arrays[name] = np.empty(self.done.shape + part.shape[1:], part.dtype)
            self.arrays[name][places] = part
        self.done[places] = True


def _outcomes(runs: Run, x: np.ndarray, keep_points: bool) -> dict[str, np.ndarray]:
    finite = np.isfinite(runs.ys)
    curves = np.fmin.accumulate(np.where(finite, runs.ys, np.nan), axis=-1)
    return {
        "x": np.where(finite.any(axis=-1, keepdims=True), x, np.nan),
        "fun": curves[..., -1],
        "nfev": runs.nfev,
        "nfail": runs.nfev - finite.sum(axis=-1),
        "curves": curves,
        "ys": runs.ys,
        **({"xs": runs.xs} if keep_points else {}),
        "spent": runs.spent,
        **diagnostic_arrays(runs.diagnostics),
    }


def _seed_list(seeds: int | Iterable[int]) -> np.ndarray:
    if not np.iterable(seeds):
        return np.arange(check_count("seeds", seeds))
    listed = [check_count("a seed", seed, least=0) for seed in np.asarray(list(seeds)).tolist()]
    if not listed or max(listed) >= 2**32:
        raise ValueError("seeds must be a count, or a non-empty list of numbers below 2**32")
    return np.array(listed)


def _grid_axes(grid: Mapping[str, Iterable[float]], params: Any) -> dict[str, np.ndarray]:
    axes = {}
    for name, values in grid.items():
        check_name("continuous setting", name, params._fields)
        listed = list(values) if np.iterable(values) else []
        if not listed:
            raise ValueError(f"the grid needs a list of values for {name}, not {values!r}")
        axes[name] = np.array([check_continuous(name, value) for value in listed], float)
    return axes


def _check_size(runs: int, budget: int, kept_dim: int, residuals: int = 0) -> None:
    size = runs * (budget * (2 + kept_dim) + residuals) * 8
    if size > _LARGEST_RESULT:
        raise ValueError(
            f"{runs:,} runs of {budget:,} evaluations would return {size / 2**30:.0f} GiB, "
            f"over the limit of {_LARGEST_RESULT // 2**30}: split the sweep"
        )


def _jobs(axes: dict[str, np.ndarray], params: Any, per_seed: Any) -> Jobs:
    """One job for each combination of labels, the seed varying fastest."""
    indices = np.array(list(itertools.product(*map(range, map(len, axes.values())))))
    rows = dict(zip(axes, indices.T, strict=True))

    def setting(name: str, default: Any) -> np.ndarray:
        values = axes[name][rows[name]] if name in axes else np.full(len(indices), default)
        return values.astype(default.dtype)

    settings = type(params)(*itertools.starmap(setting, jax.device_get(params)._asdict().items()))
    extra = take_rows(per_seed, len(axes["seed"]), rows["seed"])
    return Jobs(axes["seed"][rows["seed"]].astype(np.uint32), settings, extra, {})
