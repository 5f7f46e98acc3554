"""How a problem is to be searched, checked before anything is paid for or written."""

import dataclasses
import json
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from cedagp_jax import limits
from cedagp_jax.algorithms import DEFAULT_METHOD
from cedagp_jax.algorithms.choice import MethodChoice, MethodOrName, choose, describe
from cedagp_jax.algorithms.plus.settings import Parts
from cedagp_jax.checks import as_floats, check_choice, check_count
from cedagp_jax.numerics.pytrees import is_array
from cedagp_jax.numerics.snapshot import digest
from cedagp_jax.records.prior import Prior, with_prior
from cedagp_jax.records.trials import Evaluation, Trial, Trials, sum_of_squares
from cedagp_jax.scheduling.placement import padded_width, parts_for
from cedagp_jax.scheduling.proposer import build_method
from cedagp_jax.space.box import point_key
from cedagp_jax.space.constraints import Limits
from cedagp_jax.space.problem import Problem

_LARGEST_SEED = 2**63 - 1
_AGREEMENT = 1e-4  # relative; sums and residuals may have been printed to six digits


class WarmStart(NamedTuple):
    """Points `xs` (n, d), their outputs `ys`, and `residuals` (n, m), NaN where they have none."""

    xs: np.ndarray
    ys: np.ndarray
    residuals: np.ndarray

    def missing_from(self, trials: Trials) -> list[Evaluation]:
        """As evaluations that are numbered on from `trials`, less those that it has already."""
        held = {(point_key(old.x), repr(trials.outputs(old))) for old in trials}
        missing: list[Evaluation] = []
        for x, outputs, residuals in zip(*self, strict=True):
            trial = Trial(trials.last_number + len(missing) + 1, x)
            y, *constraints = np.ravel(outputs).tolist()
            if np.isnan(residuals).all():
                new = trial.answered(y, *constraints)
            else:
                new = trial.fitted(residuals, *constraints)
            if (point_key(x), repr(trials.outputs(new))) not in held:
                missing.append(dataclasses.replace(new, given=True))
        return missing


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a `problem` is searched. `given` is the warm start, which may be empty."""

    problem: Problem
    max_evals: int
    choice: MethodChoice
    options: Mapping[str, Any]
    seed: int
    batch_size: int | None
    given: WarmStart
    asynchronous: bool

    @property
    def batched(self) -> bool:
        """Whether the method takes a batch size."""
        return "batch_size" in self.choice.capabilities

    def build(self, batch_size: int, residuals: int = 0) -> tuple[Any, Any]:
        """The method and its continuous settings. A fit has room for so many `residuals`."""
        problem = self.problem
        # When every variable is pinned, a method of any size will do.
        dim = problem.region.one_hot.width or (self.choice.pair[0].dim if self.choice.pair else 1)
        method, params = build_method(self.choice, dim, self.options)
        if self.batched:
            method = method.with_batch_size(batch_size)
        if "parts" in self.choice.capabilities:
            width = padded_width(residuals) * problem.residuals
            method = method.with_parts(parts_for(problem, width) if problem.used() else Parts())
        return method, params

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this plan to be resumed by it, as JSON values."""
        bounds = self.problem.box
        settings = describe(*self.choice.pair) if self.choice.pair else {}
        settings.pop("batch_size", None)  # it may change
        options = dict(self.options)
        if "prior" in options:
            options["prior"] = digest(*filter(is_array, jax.tree.leaves(options["prior"])))
        space = self.problem.space.as_json()
        return {
            **({"space": space} if space else {}),
            "bounds": Limits(bounds.lower, bounds.upper).as_json(),
            "log_scale": bounds.log.tolist(),
            "method": self.choice.name,
            "seed": self.seed,
            "options": json.loads(json.dumps(settings | options, default=_describe)),
            **self.problem.identity(),
        }

    def with_problem(self, problem: Problem) -> "Plan":
        return dataclasses.replace(self, problem=problem)


def make_plan(
    problem: Problem,
    *,
    max_evals: int,
    method: MethodOrName = DEFAULT_METHOD,
    seed: int = 0,
    warm_start: Any = None,
    batch_size: int | None = None,
    options: Mapping[str, Any] | None = None,
    asynchronous: bool = False,
    prior: Prior | None = None,
) -> Plan:
    """Check these arguments of `minimize`, and that the method can search `problem`."""
    if not isinstance(options, Mapping | None):
        raise ValueError(f"options must map the method's settings to values, not {options!r}")
    options = with_prior(options or {}, prior, problem)
    batch_size = options.pop("batch_size", batch_size)
    choice = choose(method)
    if batch_size is None and choice.pair and getattr(choice.pair[0], "batch_size", 1) > 1:
        batch_size = choice.pair[0].batch_size
    choice.check_support("parts", problem.needs())
    problem.check_start()
    plan = Plan(
        problem=problem,
        max_evals=check_count("max_evals", max_evals),
        choice=choice,
        options=options,
        seed=check_count("seed", seed, least=0),
        batch_size=None if batch_size is None else check_count("batch_size", batch_size),
        given=check_warm_start(warm_start, problem),
        asynchronous=check_choice("asynchronous", asynchronous, bool),
    )
    if plan.seed > _LARGEST_SEED:
        raise ValueError(f"seed must be at most {_LARGEST_SEED}, not {seed}")
    if plan.batch_size and not plan.batched:
        raise ValueError(f"method {choice.name!r} sizes its own batches: leave batch_size out")
    total = plan.max_evals + len(plan.given.xs)
    coordinates = total * len(problem.names)
    limits.check_limit("evaluations", total, limits.MAX_EVALUATIONS)
    limits.check_limit("evaluations × variables", coordinates, limits.MAX_COORDINATES)
    limits.check_fit_size(total, plan.given.residuals.shape[1])
    choice.check_support("asynchronous", ["asynchronous"] * plan.asynchronous)
    plan.build(1 if plan.asynchronous else plan.batch_size or 1)
    return plan


def _describe(setting: Any) -> Any:
    """An array by its numbers and a function by its name: both outlast the process."""
    if hasattr(setting, "tolist"):
        return setting.tolist()
    return getattr(setting, "__name__", type(setting).__name__)


def check_warm_start(given: Any, problem: Problem) -> WarmStart:
    """From None or `(xs, ys)`; in a fit also from `(xs, ys, residuals)` or `(xs, residuals)`."""
    names = problem.names
    points, *values = _parts(given, problem.residuals)
    xs = problem.space.encode("warm_start", points)
    ys, *rest = (as_floats("warm_start", part) for part in values)
    if problem.residuals and not (rest or problem.outputs) and ys.ndim == 2 and ys.size:
        rest = [ys]
        ys = sum_of_squares(ys)
    if xs.size == 0 or (xs.ndim == 1 and len(names) == 1):
        xs = xs.reshape(-1, len(names))
    row = (1 + problem.outputs,) if problem.outputs else ()
    if ys.size == 0:
        ys = ys.reshape(0, *row)
    if ys.shape != (*xs.shape[:1], *row) or xs.shape[1:] != (len(names),):
        wanted = f"(n, {row[0]}), the expensive constraints included" if row else "(n,)"
        raise ValueError(
            f"warm_start needs points of shape (n, {len(names)}) and values of shape {wanted}, "
            f"not {xs.shape} and {ys.shape}"
        )
    for point, i in np.argwhere(~np.isfinite(xs)):
        raise ValueError(
            f"warm-start point {point + 1} has {names[i]} = {xs[point, i]}, which is not finite"
        )
    problem.check_whole("warm-start point {}", xs)
    residuals = rest[0] if rest and rest[0].size else np.empty((len(xs), 0))
    if problem.residuals:
        _check_sums(ys[:, 0] if row else ys, residuals)
    return WarmStart(xs, ys, residuals)


def _parts(given: Any, fit: bool) -> Sequence[Any]:
    if given is None:
        return [], []
    count = len(given) if isinstance(given, tuple | list) else 0
    if count == 2 or (count == 3 and fit):
        return given
    triple = " or (xs, ys, residuals)" if fit else ""
    advice = "; a third array, of residuals, needs residuals=True" * (count == 3)
    raise ValueError(
        f"warm_start must be a pair (xs, ys){triple}, such as read_history(path, names) returns, "
        f"not {reprlib.repr(given)}{advice}"
    )


def _check_sums(ys: np.ndarray, residuals: np.ndarray) -> None:
    if residuals.ndim != 2 or len(residuals) != len(ys):
        raise ValueError(
            f"warm_start needs residuals of shape ({len(ys)}, m), not {residuals.shape}"
        )
    for point in np.flatnonzero(np.isfinite(ys) & (ys < 0)):
        raise ValueError(
            f"warm-start point {point + 1} has the value {ys[point]:g}, "
            "but in a fit that is a sum of squares"
        )
    sums = sum_of_squares(residuals)
    agree = np.isclose(ys, sums, rtol=_AGREEMENT, atol=0) | ~(np.isfinite(ys) | np.isfinite(sums))
    for point in np.flatnonzero(~agree & ~np.isnan(residuals).all(axis=1)):
        raise ValueError(
            f"warm-start point {point + 1} has the value {ys[point]:g}, "
            f"but the squares of its residuals add up to {sums[point]:g}"
        )
