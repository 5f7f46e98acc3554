"""`learn_settings`: optax on the outcomes of whole runs.

The gradient is antithetic: it comes from runs at opposite perturbations of the settings, with
common random numbers. It needs no relaxed form, and sees discrete choices that a derivative misses.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import DTypeLike
from tqdm import tqdm

from cedagp_jax.algorithms import DEFAULT_METHOD
from cedagp_jax.algorithms.choice import MethodOrName, names_a_method
from cedagp_jax.checks import check_count, check_optimizer
from cedagp_jax.learning.coordinates import as_options, make_coordinates
from cedagp_jax.learning.learned import Learned
from cedagp_jax.limits import check_sweep_size
from cedagp_jax.space.problem import Problem, as_problem
from cedagp_jax.sweeps.chunks import run_chunks
from cedagp_jax.sweeps.domain import Domain
from cedagp_jax.sweeps.objective import JaxObjective
from cedagp_jax.sweeps.outcomes import arrays_of_outcome
from cedagp_jax.sweeps.program import Jobs, Outcome, SweepPlan, Traced, trace
from cedagp_jax.sweeps.run import warn_of_random_search
from cedagp_jax.sweeps.sweep import count_rows, prepare, take_rows, usual_chunk, varying

_WIDTH = 0.5  # of a perturbation: a factor of 1.65 in most settings
_FIRST_WIDTH = 3.0  # for one setting. Several share it, down to the usual width.
_WIDE_SHARE = 0.75  # of the steps
_FIRST_RATE = 0.35
_LAST_RATE = 0.1
GROUP = 4  # runs that share a problem and a seed: two opposite pairs


def learn_settings(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    method: MethodOrName = DEFAULT_METHOD,
    *,
    settings: Iterable[str],
    per_seed: Any = None,
    options: Mapping[str, Any] | None = None,
    max_evals: int | None = None,
    steps: int = 40,
    runs: int = 24,
    optimizer: optax.GradientTransformation | None = None,
    seed: int = 0,
    log_scale: Any = None,
    dtype: DTypeLike = "float64",
    vectorize: bool | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Learned:
    """Learn the continuous `settings` with which `method` ends best on a family of problems.

    It costs (steps + 2) × runs whole searches. The arguments not listed are those of `sweep`,
    and `learn_settings(problem, method, ...)` works as it does there.

    Args:
        settings: their names. "kernel.power" is the keyword or field `power` of your kernel.
        per_seed: a pytree with one row for each problem; a run calls `fun(x, row)`.
        options: where learning starts, and the settings that stay as they are.
        steps: updates of the settings.
        runs: searches for each update, a multiple of four.
        optimizer: an optax optimiser, which works on about the logarithms of the settings.
        seed: decides the order of the problems, the perturbations and the runs' seeds.

    Example:
        >>> from cedagp_jax import learn_settings
        >>> small = {"method": "eda", "options": {"population": 30, "elites": 3}}
        >>> family = {"fun": lambda x: x @ x, "bounds": [(-1, 2)] * 2, "max_evals": 300}
        >>> learned = learn_settings(**family, **small, settings=["anchoring"], steps=2, runs=4)
        >>> sorted(learned.options)
        ['anchoring', 'elites', 'population']
    """
    steps = check_count("steps", steps)
    runs = check_count("runs", runs)
    if runs % GROUP:
        raise ValueError(f"runs must be a multiple of {GROUP}, not {runs}")
    if optimizer is not None:
        check_optimizer(optimizer)
    generator = np.random.default_rng(check_count("seed", seed, least=0))
    if isinstance(fun, Problem) and names_a_method(bounds):  # the method stands one place early
        method = bounds
        bounds = None
    problem = as_problem(fun, bounds, log_scale=log_scale)
    plan, _, _, params = prepared = prepare(
        problem,
        method,
        max_evals=max_evals,
        options=options,
        keep_points=False,
        dtype=dtype,
        vectorize=vectorize,
    )
    check_sweep_size(runs, plan.budget, len(problem.names), keep_points=False)
    warn_of_random_search(plan.method, plan.max_evals)
    coordinates = make_coordinates(settings, plan.method, params)
    family = Family(per_seed, prepared, executor)
    order = _shuffled(generator, family.size)
    records = Records(family.size, np.dtype(dtype))

    def search(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `z` (groups, n, settings): each group's problem, and the best values (groups, n)."""
        groups, n, _ = z.shape
        members = np.fromiter(order, int, groups)
        seeds = generator.integers(2**32, size=groups)
        values = coordinates.values(z.reshape(groups * n, -1))
        return members, family.search(members.repeat(n), seeds.repeat(n), values).reshape(-1, n)

    optimizer = optimizer or optax.sgd(optax.linear_schedule(_FIRST_RATE, _LAST_RATE, steps))
    path = [coordinates.start]
    sizes = []
    curve: list[float] = []
    memory = optimizer.init(jnp.asarray(path[0]))
    for width in tqdm(_widths(steps, len(coordinates.names)), unit="step", disable=not progress):
        signs = perturbations(generator, runs // GROUP, len(coordinates.names))
        members, best = search(path[-1] + width * signs)
        if not curve and np.isinf(best).all():
            raise ValueError(f"fun gave no finite value in {runs} whole runs")
        curve.append(np.median(best))
        losses = np.array(list(map(records.decades, members, best)))
        sizes.append(np.mean(losses**2))
        # In units of the losses' recent deviation, one rate suits every family.
        slope = antithetic_gradient(losses / (np.sqrt(np.mean(sizes[-5:])) or 1), signs, width)
        slope *= (width / _WIDTH) ** 2  # the natural gradient: steps are as wide as the nudges
        update, memory = optimizer.update(jnp.asarray(slope), memory, jnp.asarray(path[-1]))
        path.append(np.maximum(path[-1] + np.asarray(update), coordinates.floors))
        if not np.isfinite(path[-1]).all():
            raise ValueError(f"the optimizer's update {len(curve)} is not finite")
    if not any(sizes):
        names = ", ".join(coordinates.names)
        warnings.warn(f"nothing was learned: no run's result depended on {names}", stacklevel=2)

    # The last steps only jitter about the best settings, so their mean is nearer than any one.
    ends = np.stack([path[0], np.mean(path[-math.ceil(steps / 4) :], axis=0)])
    halves = [search(np.tile(ends, (runs // 2, 1, 1)))[1] for _ in range(2)]  # in the compiled size
    before, after = np.concatenate(halves).T
    learned = {name: float(both[1]) for name, both in coordinates.values(ends).items()}
    # A pair takes only numbers as options.
    options = as_options(
        learned, options or {}, plan.method.config if isinstance(method, str) else None
    )
    medians, before, after = (problem.sign * np.array(each) for each in (curve, before, after))
    return Learned(options, medians, coordinates.values(np.array(path)), before, after)


def _widths(steps: int, settings: int) -> np.ndarray:
    """Wide at first, to see beyond a plateau. Many wide nudges at once would wreck every run."""
    first = max(_FIRST_WIDTH / settings**0.75, _WIDTH)
    left = np.maximum(1 - np.arange(steps) / (_WIDE_SHARE * steps), 0)
    return _WIDTH + (first - _WIDTH) * left


def _shuffled(generator: np.random.Generator, count: int) -> Iterator[int]:
    """Every problem once, in a new order each time round."""
    return itertools.chain.from_iterable(generator.permutation(count) for _ in itertools.count())


def perturbations(generator: np.random.Generator, groups: int, settings: int) -> np.ndarray:
    """±1 for each run and setting: (groups, GROUP, settings)."""
    signs = generator.choice([-1.0, 1.0], (groups, GROUP // 2, settings))
    return np.concatenate([signs, -signs], axis=1)


def antithetic_gradient(losses: np.ndarray, signs: np.ndarray, width: float) -> np.ndarray:
    """The slope (settings,) of `losses` (groups, n) that were met at `width` times the `signs`."""
    return np.mean(losses[..., None] * signs, axis=(0, 1)) / width


class Records:
    """The two lowest distinct values met on each of `size` problems, which suggest its optimum."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self._lowest = np.full((size, 2), np.inf)
        self._precision = np.finfo(dtype)

    def decades(self, member: int, best: np.ndarray) -> np.ndarray:
        """log10 of the errors of runs on one problem with the `best` values (n,), less its mean.

        Ranks would do without an optimum, but would trade many small wins for a few wrecked runs.
        A run that failed throughout counts as a decade behind the worst other.
        """
        self._lowest[member] = np.append(np.unique([*self._lowest[member], *best]), np.inf)[:2]
        lowest, second = self._lowest[member] / 2  # cannot overflow
        finite = np.isfinite(best)
        if not finite.any():
            return np.zeros(len(best))
        rounding = max(10 * self._precision.eps * abs(lowest), self._precision.tiny)
        margin = max((second - lowest) / 2, rounding) if np.isfinite(second) else 1
        logs = np.log10(best / 2 - lowest + margin)
        logs = np.where(finite, logs, logs[finite].max() + 1)
        logs -= logs[0]  # so that equal runs come out as exactly zero
        return logs - logs.mean()


class Family:
    """The problems `fun(x, row)` for the rows of `per_seed`, searched by one compiled program."""

    def __init__(
        self,
        per_seed: Any,
        prepared: tuple[SweepPlan, JaxObjective, Domain, Any],
        executor: Executor | None,
    ) -> None:
        self._per_seed = per_seed
        self._executor = executor
        self._plan, self._fun, self._domain, self._params = prepared
        self.size = 1 if per_seed is None else count_rows(per_seed)
        self._traced: Traced | None = None

    def search(
        self, members: np.ndarray, seeds: np.ndarray, settings: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """The best values (n,) of n runs, or +inf where all failed. Each argument is (n,) too."""
        count = len(seeds)
        plan = self._plan
        dtype = np.float64 if plan.x64 else np.float32
        typed = {name: values.astype(dtype) for name, values in settings.items()}
        extra = take_rows(self._per_seed, self.size, members, dtype)
        jobs = Jobs(seeds.astype(np.uint32), typed, extra)
        if self._traced is None:
            params = varying(plan, self._params, {name: typed[name][0] for name in typed})
            self._traced = trace(plan, self._fun, self._domain, params, jobs)
        best = np.empty(count)

        def keep(places: np.ndarray, outcome: Outcome) -> None:
            values = arrays_of_outcome(outcome, plan, sign=1)["fun"]
            best[places] = np.where(np.isfinite(values), values, np.inf)

        size = usual_chunk(count, plan.vectorize, remote=self._executor is not None)
        run_chunks(self._traced, jobs, np.arange(count), size, self._executor, keep)
        return best
