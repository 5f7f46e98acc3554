"""`sweep`: many independent runs of one method on a JAX objective, compiled once."""

import contextlib
import dataclasses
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

from cedagp_jax.algorithms.choice import CAPABLE_METHOD, MethodOrName, choose, names_a_method
from cedagp_jax.algorithms.configured import with_settings
from cedagp_jax.algorithms.contract import name_of
from cedagp_jax.algorithms.plus.settings import Parts
from cedagp_jax.checks import check_count, check_name
from cedagp_jax.evaluation.objective import Outputs
from cedagp_jax.limits import MAX_RUNS, MAX_VARIABLES, check_limit, check_sweep_size
from cedagp_jax.numerics.pytrees import is_key
from cedagp_jax.records.prior import Prior, with_prior
from cedagp_jax.records.sweep_checkpoint import SweepCheckpoint, claimed
from cedagp_jax.records.tree_arrays import tree_arrays
from cedagp_jax.space.problem import Problem, as_problem
from cedagp_jax.sweeps.chunks import local_lanes, run_chunks
from cedagp_jax.sweeps.domain import Domain, make_domain
from cedagp_jax.sweeps.identity import identity, labels
from cedagp_jax.sweeps.objective import JaxObjective
from cedagp_jax.sweeps.outcomes import arrays_of_outcome
from cedagp_jax.sweeps.program import Jobs, Outcome, SweepPlan, trace
from cedagp_jax.sweeps.result import Facts, SweepResult, from_runs
from cedagp_jax.sweeps.run import residual_count, warn_of_random_search

_USUAL_METHOD = "ceda-gp"
_SEEDS = "seeds must be a count, or a non-empty list of numbers below 2**32"
_MOST_LENGTH_SCALES = 2**30  # bytes, past which they are left out
_VECTORIZED_CHUNK = 20
_REMOTE_CHUNK = 10


def sweep(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    method: MethodOrName | None = None,
    seeds: int | Iterable[int] = 20,
    *,
    max_evals: int | None = None,
    options: Mapping[str, Any] | None = None,
    grid: Mapping[str, Iterable[float]] | None = None,
    per_seed: Any = None,
    x0: Any = None,
    maximize: bool = False,
    noisy: bool = False,
    keyed: bool = False,
    has_aux: bool = False,
    expensive_constraints: int = 0,
    residuals: bool = False,
    log_scale: Any = None,
    integrality: Any = None,
    fresh_keys: int = 32,
    keep_points: bool = False,
    dtype: DTypeLike = "float64",
    vectorize: bool | None = None,
    chunk_size: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    record: Callable[[Any], Any] | None = None,
    prior: Prior | None = None,
) -> SweepResult:
    """Minimise `fun` once for every seed and every point of a grid of settings.

    The tidy form is `sweep(problem, method, seeds)`. The arguments that are not listed here are
    those of `Problem`; beside one, they replace its own.

    Args:
        fun: a `Problem`; or a JAX function of one vector (d,), or of a point with the structure of
            `bounds`. A value that is not finite is a failure.
        bounds: (low, high) for each variable, or a pytree of variables.
        method: one of `METHODS`, or a pair (method, params). By default "ceda-gp", and
            "ceda-gp-plus" with noise, keys, integers, choices, constraints, residuals or a prior.
        seeds: a count, or the seeds themselves.
        max_evals: exact evaluations per run; by default the method's own budget.
        options: the method's settings, such as `{"beta": -0.3}` or `{"preset": "literal"}`.
        grid: values for continuous settings, "kernel.share" too; every combination is run.
        per_seed: a pytree with one row per seed; the run calls `fun(x, row)`.
        fresh_keys: with `keyed`, on how many keys a recommended point is scored. That happens up
            to ten times in a run, beyond its budget.
        keep_points: whether to return every evaluated point, as `xs`, and its aux, as `auxs`.
        dtype: "float64" or "float32", whatever JAX's global flag says.
        vectorize: whether a chunk runs under `vmap`. By default it does on accelerators.
        chunk_size: runs per device and compiled call, which bounds working memory.
        executor: where to send the chunks, instead of this machine's cores.
        progress: whether to show a bar.
        checkpoint: a folder that keeps each finished run, so that the same call goes on from there.
        record: a JAX function of the method's state, whose result after each round is `recorded`.
        prior: what `learn_prior` has learned from earlier runs within the same bounds.

    Example:
        >>> from cedagp_jax import sweep
        >>> small = {"method": "eda", "options": {"population": 30, "elites": 3}}
        >>> runs = sweep(lambda x: x @ x, [(-1, 2)] * 2, seeds=8, max_evals=300, **small)
        >>> runs.fun.shape, runs.curves.shape
        ((8,), (8, 300))
    """
    if isinstance(fun, Problem) and names_a_method(bounds):  # the arguments are one place early
        if names_a_method(method):
            raise ValueError("sweep got two methods")
        seeds = seeds if method is None else method  # type: ignore[assignment]
        method = bounds
        bounds = None
    problem = as_problem(
        fun,
        bounds,
        x0=x0,
        maximize=maximize,
        noisy=noisy,
        keyed=keyed,
        has_aux=has_aux,
        expensive_constraints=expensive_constraints,
        residuals=bool(residuals),
        log_scale=log_scale,
        integrality=integrality,
    )
    if method is None:
        method = CAPABLE_METHOD if problem.used() or prior is not None else _USUAL_METHOD
    if not (record is None or callable(record)):
        raise ValueError(f"record must be a function of the method's state, not {record!r}")
    seed_list = _seed_list(seeds)
    plan, objective, domain, params = prepare(
        problem,
        method,
        max_evals=max_evals,
        options=options,
        keep_points=keep_points,
        dtype=dtype,
        vectorize=vectorize,
        fresh_keys=fresh_keys,
        prior=prior,
    )
    axes, params = _grid_axes(grid or {}, plan, params)
    total = len(seed_list) * math.prod(map(len, axes.values()))
    dim = len(problem.names)
    sizes = total, plan.budget, dim, keep_points
    check_sweep_size(*sizes)
    axes["seed"] = np.array(seed_list)
    warn_of_random_search(plan.method, plan.max_evals)
    lengths = total * plan.method.rounds(plan.max_evals) * dim * 8 <= _MOST_LENGTH_SCALES
    plan = dataclasses.replace(plan, length_scales=lengths, record=record)

    usual = usual_chunk(total, plan.vectorize, remote=executor is not None)
    size = min(check_count("chunk_size", usual if chunk_size is None else chunk_size), total)
    jobs = _jobs(axes, np.dtype(dtype), per_seed)
    traced = trace(plan, objective, domain, params, jobs)
    gathered = _Gathered(total)
    store = None
    check_sweep_size(*sizes, residual_count(traced.plan.method))
    structures = {}
    facts = Facts(problem.box.log, problem.maximize, problem.space)

    def keep(places: np.ndarray, outcome: Outcome) -> None:
        trees = {"diagnostics": outcome.run.diagnostics, "recorded": outcome.recorded}
        trees["aux"] = traced.aux.unflatten(outcome.answer.aux)
        trees["auxs"] = traced.aux.unflatten(outcome.auxs) if keep_points else None
        structures.update({name: jax.tree.structure(tree) for name, tree in trees.items()})
        arrays = arrays_of_outcome(outcome, traced.plan, problem.sign) | tree_arrays(trees)
        if store is not None:
            store.add(places.tolist(), arrays)
        gathered.add(places, arrays)
        bar.update(len(places))

    with contextlib.ExitStack() as stack:
        if checkpoint is not None:
            folder = stack.enter_context(claimed(checkpoint))
            store = SweepCheckpoint(folder, identity(traced, axes), labels(axes, jobs))
            for places, arrays in store.finished():
                gathered.add(places, arrays)
        left = np.flatnonzero(~gathered.done)
        bar = tqdm(total=total, initial=total - len(left), unit="run", disable=not progress)
        with bar:
            run_chunks(traced, jobs, left, size, executor, keep)
    return from_runs(name_of(plan.method), axes, gathered.arrays, facts, structures)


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


def _seed_list(seeds: int | Iterable[int]) -> range | np.ndarray:
    """A range stays one, since its size is yet to be checked."""
    old_key = isinstance(seeds, jax.Array) and seeds.dtype == "uint32" and seeds.shape[-1:] == (2,)
    if old_key or any(map(is_key, seeds if isinstance(seeds, list | tuple) else [seeds])):
        raise ValueError(f"{_SEEDS}, not a random key: each run makes its own from its seed")
    if not np.iterable(seeds):
        return range(check_count("seeds", seeds))
    if isinstance(seeds, range) and seeds and 0 <= seeds[0] <= seeds[-1] < 2**32:
        return seeds
    given = seeds if hasattr(seeds, "shape") else list(itertools.islice(seeds, MAX_RUNS + 1))
    check_limit("runs", len(given), MAX_RUNS)  # type: ignore[arg-type]
    listed = [check_count("a seed", seed, least=0) for seed in np.asarray(given).tolist()]
    if not listed or max(listed) >= 2**32:
        raise ValueError(_SEEDS)
    return np.array(listed)


def _grid_axes(
    grid: Mapping[str, Iterable[float]], plan: SweepPlan, params: Any
) -> tuple[dict[str, np.ndarray], Any]:
    """The grid's values, and `params` with a leaf for each of its names."""
    axes = {}
    for name, values in grid.items():
        listed = list(values) if np.iterable(values) else []
        if not listed:
            raise ValueError(f"the grid needs a list of values for {name}, not {values!r}")
        if name == "seed":
            raise ValueError('the grid cannot have a "seed": that is the axis of `seeds`')
        for value in listed:
            params = varying(plan, params, {name: value})
        axes[name] = np.array(listed, float)
    return axes, params


def _jobs(axes: dict[str, np.ndarray], dtype: np.dtype, per_seed: Any) -> Jobs:
    """One job for each combination of labels, the seed varying fastest."""
    indices = np.array(list(itertools.product(*map(range, map(len, axes.values())))))
    rows = dict(zip(axes, indices.T, strict=True))
    settings = {name: axes[name][rows[name]].astype(dtype) for name in axes if name != "seed"}
    extra = take_rows(per_seed, len(axes["seed"]), rows["seed"], dtype)
    return Jobs(axes["seed"][rows["seed"]].astype(np.uint32), settings, extra)


def prepare(
    problem: Problem,
    method: MethodOrName,
    *,
    max_evals: int | None,
    options: Mapping[str, Any] | None,
    keep_points: bool,
    dtype: DTypeLike,
    vectorize: bool | None,
    fresh_keys: int = 32,
    prior: Prior | None = None,
) -> tuple[SweepPlan, JaxObjective, Domain, Any]:
    """From these arguments of `sweep`, all that `trace` takes but the jobs."""
    _check_compilable(problem)
    problem = problem.about(None)
    region = problem.region
    check_name("dtype", np.dtype(dtype).name, ("float64", "float32"))
    x64 = np.dtype(dtype) == np.float64
    choice = choose(method)
    # Any method can take a keyed objective, since its answer is scored afresh.
    choice.check_support("parts", [need for need in problem.needs() if need != "keyed"])
    options = with_prior(options or {}, prior, problem)
    with jax.enable_x64(x64):
        algorithm, params = choice.build(region.one_hot.width, options)
    plan = SweepPlan(
        algorithm,
        max_evals=None if max_evals is None else check_count("max_evals", max_evals),
        keep_points=keep_points,
        vectorize=jax.default_backend() != "cpu" if vectorize is None else vectorize,
        x64=x64,
        one_hot=region.one_hot,
        parts=Parts(problem.outputs, region.method_grid.split()[0], problem.noisy),
        fresh_keys=check_count("fresh_keys", fresh_keys, least=2) * problem.keyed,
    )
    assert problem.fun is not None
    outputs = Outputs.of(problem)
    objective = JaxObjective(problem.fun, problem.space, outputs, problem.sign)
    return plan, objective, make_domain(problem, x64), jax.device_get(params)


def _check_compilable(problem: Problem) -> None:
    """Refuse what needs Python between the rounds."""
    if problem.region.cheap:
        raise ValueError(
            "a sweep cannot call SciPy's constraints: return them from fun as "
            "expensive_constraints, or use minimize"
        )
    for i in np.flatnonzero(np.any(problem.box.open_sides(), axis=0)):
        raise ValueError(f"bounds of {problem.names[i]} must be finite in a sweep")
    if not problem.dim:
        raise ValueError(f"bounds leave 0 variables free, not 1 to {MAX_VARIABLES}")
    problem.check_start()


def varying(plan: SweepPlan, params: Any, values: Mapping[str, Any]) -> Any:
    """`params` with a leaf for each setting that differs between runs. Its `values` are checked."""
    with jax.enable_x64(plan.x64):
        return jax.device_get(with_settings(plan.method, params, values))


def usual_chunk(runs: int, vectorize: bool, remote: bool) -> int:
    """How many of so many `runs` a device takes in one compiled call."""
    if not vectorize:
        return min(_REMOTE_CHUNK if remote else 1, runs)
    if remote:
        return min(_VECTORIZED_CHUNK, runs)
    lanes = local_lanes() * jax.local_device_count()  # each gets equally many chunks
    return math.ceil(runs / (lanes * math.ceil(runs / (lanes * _VECTORIZED_CHUNK))))


def count_rows(per_seed: Any) -> int:
    """The rows of `per_seed`'s first array."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(per_seed, is_leaf=_is_list)]
    if not (shapes and shapes[0] and shapes[0][0]):
        raise ValueError(f"per_seed needs arrays with a row for each problem, not shapes {shapes}")
    return shapes[0][0]


def take_rows(per_seed: Any, count: int, rows: np.ndarray, dtype: DTypeLike) -> tuple[Any, ...]:
    """The objective's extra arguments: none, or the `rows` of `per_seed`, which has `count`."""

    def taken(leaf: Any) -> Any:
        if np.shape(leaf)[:1] != (count,):
            raise ValueError(f"per_seed needs {count} rows, not shape {np.shape(leaf)}")
        if is_key(leaf):
            return leaf[rows]
        if np.dtype(dtype) == np.float32:
            _check_range(np.asarray(leaf))
        return np.asarray(leaf)[rows]

    return jax.tree.map(taken, () if per_seed is None else (per_seed,), is_leaf=_is_list)


def _check_range(data: np.ndarray) -> None:
    """JAX would wrap a large integer around, and turn a large float into an infinity."""
    if data.dtype.kind in "iuf" and data.dtype.itemsize > 4:
        narrow = np.dtype(f"{data.dtype.kind}4")
        span = np.finfo(narrow) if narrow.kind == "f" else np.iinfo(narrow)
        for value in data[np.isfinite(data) & ((data < span.min) | (data > span.max))]:
            raise ValueError(
                f"per_seed holds {value:g}, which does not fit in 32 bits: "
                "shift or scale it, or leave dtype at 'float64'"
            )


def _is_list(node: Any) -> bool:
    return isinstance(node, list)
