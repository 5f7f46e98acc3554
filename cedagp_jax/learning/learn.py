"""`learn_settings`: optax on the outcomes of whole runs."""

import dataclasses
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
from tqdm import trange

from cedagp_jax.algorithms import DEFAULT_METHOD
from cedagp_jax.checks import check_count, check_optimizer
from cedagp_jax.drivers.methods import MethodOrName
from cedagp_jax.drivers.run import warn_of_random_search
from cedagp_jax.drivers.sweep_setup import prepare
from cedagp_jax.learning import antithetic
from cedagp_jax.learning.antithetic import GROUP
from cedagp_jax.learning.coordinates import as_options, make_coordinates
from cedagp_jax.learning.family import Family
from cedagp_jax.learning.losses import Records
from cedagp_jax.limits import check_sweep_size

_WIDTH = 0.5  # of a nudge: a factor of 1.65 in most settings
_FIRST_RATE, _LAST_RATE = 0.35, 0.1


@dataclasses.dataclass(frozen=True)
class Learned:
    """`options` are the start's with the learned settings, for `sweep` and `minimize`.

    `curve` (steps,) is the median best value of each step's runs, and `path` has each setting
    (steps + 1,) from its start on. `before` and `after` (runs,) are best values with the start's
    and the learned options, pair by pair on the same problem and a fresh seed; +inf if all failed.
    """

    options: dict[str, Any]
    curve: np.ndarray
    path: dict[str, np.ndarray]
    before: np.ndarray
    after: np.ndarray

    def table(self) -> dict[str, np.ndarray]:
        """The `path` with one row per step and setting, as columns for `pandas.DataFrame`.

        `median_fun` is the `curve` at that step, and NaN after the last update.
        """
        count = len(self.curve) + 1
        return {
            "step": np.tile(np.arange(count), len(self.path)),
            "setting": np.repeat(list(self.path), count),
            "value": np.concatenate(list(self.path.values())),
            "median_fun": np.tile(np.append(self.curve, np.nan), len(self.path)),
        }

    def __repr__(self) -> str:
        medians = f"{np.median(self.before):.3g} before and {np.median(self.after):.3g} after"
        return f"Learned({', '.join(self.path)}: median fun {medians})"


def learn_settings(
    fun: Callable[..., Any],
    bounds: Any,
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
    """Learn the continuous `settings` with which `method` ends lowest on a family of problems.

    It costs (steps + 2) × runs whole searches. The arguments not listed are those of `sweep`.

    Args:
        settings: their names. "kernel.power" is the keyword or field `power` of your kernel.
        per_seed: a pytree with one row for each problem; a run calls `fun(x, row)`.
        options: where learning starts, and the settings that stay as they are.
        steps: updates of the settings.
        runs: searches for each update, a multiple of four.
        optimizer: an optax optimiser, which works on about the logarithms of the settings.
        seed: decides the order of the problems, the nudges and the runs' seeds.
    """
    steps, runs = check_count("steps", steps), check_count("runs", runs)
    if runs % GROUP:
        raise ValueError(f"runs must be a multiple of {GROUP}, not {runs}")
    if optimizer is not None:
        check_optimizer(optimizer)
    generator = np.random.default_rng(check_count("seed", seed, least=0))
    box, plan, params = prepared = prepare(
        fun,
        bounds,
        method,
        max_evals=max_evals,
        options=options,
        log_scale=log_scale,
        keep_points=False,
        dtype=dtype,
        vectorize=vectorize,
    )
    check_sweep_size(runs, plan.budget, len(box.lower), keep_points=False)
    warn_of_random_search(plan.method, plan.max_evals)
    coordinates = make_coordinates(settings, plan.method, params)
    family = Family(fun, per_seed, prepared, executor)
    order, records = _shuffled(generator, family.size), Records(family.size, np.dtype(dtype))

    def search(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `z` (groups, n, settings): each group's problem, and the best values (groups, n)."""
        groups, n, _ = z.shape
        members, seeds = np.fromiter(order, int, groups), generator.integers(2**32, size=groups)
        values = coordinates.values(z.reshape(groups * n, -1))
        return members, family.search(members.repeat(n), seeds.repeat(n), values).reshape(-1, n)

    optimizer = optimizer or optax.sgd(optax.linear_schedule(_FIRST_RATE, _LAST_RATE, steps))
    path, sizes = [coordinates.start], []
    curve: list[float] = []
    memory = optimizer.init(jnp.asarray(path[0]))
    for _ in trange(steps, unit="step", disable=not progress):
        nudges = antithetic.nudges(generator, runs // GROUP, len(coordinates.names))
        members, best = search(path[-1] + _WIDTH * nudges)
        if not curve and np.isinf(best).all():
            raise ValueError(f"fun gave no finite value in {runs} whole runs")
        curve.append(np.median(best))
        losses = np.array(list(map(records.decades, members, best)))
        sizes.append(np.mean(losses**2))
        # In units of the losses' recent deviation, one rate suits every family.
        slope = antithetic.gradient(losses / (np.sqrt(np.mean(sizes[-5:])) or 1), nudges, _WIDTH)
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
    return Learned(options, np.array(curve), coordinates.values(np.array(path)), before, after)


def _shuffled(generator: np.random.Generator, count: int) -> Iterator[int]:
    """Every problem once, in a new order each time round."""
    return itertools.chain.from_iterable(generator.permutation(count) for _ in itertools.count())
