"""The arguments that define a search, checked before anything is paid for or written."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cedagp_jax import limits
from cedagp_jax.algorithms.plus.settings import Parts
from cedagp_jax.checks import check_choice, check_count
from cedagp_jax.drivers import methods
from cedagp_jax.drivers.placement import parts_for
from cedagp_jax.drivers.proposer import build_method
from cedagp_jax.drivers.residual_rows import padded_width
from cedagp_jax.drivers.warm_start import WarmStart, check_warm_start
from cedagp_jax.evaluation.objective import as_floats
from cedagp_jax.space.box import Box, make_box
from cedagp_jax.space.cheap import Limits
from cedagp_jax.space.demands import Demands, make_demands

_LARGEST_SEED = 2**63 - 1


@dataclasses.dataclass(frozen=True)
class Plan:
    """What to search and how. `given` is the warm start, which may be empty."""

    box: Box
    names: Sequence[str]
    demands: Demands
    max_evals: int
    choice: methods.Choice
    options: Mapping[str, Any]
    seed: int
    batch_size: int | None
    x0: np.ndarray | None
    given: WarmStart
    asynchronous: bool = False
    absolute_sigma: bool = False

    @property
    def dim(self) -> int:
        """How many variables the method searches."""
        return len(self.demands.region.searched)

    @property
    def method(self) -> str:
        return self.choice.name

    @property
    def batched(self) -> bool:
        """Whether the method takes a batch size."""
        return "batch_size" in self.choice.capabilities

    def build(self, batch_size: int, residuals: int = 0) -> tuple[Any, Any]:
        """The method and its continuous settings. A fit has room for so many `residuals`."""
        method, params = build_method(self.choice, self.dim or self._idle_dim, self.options)
        if self.batched:
            method = method.with_batch_size(batch_size)
        if "parts" in self.choice.capabilities:
            width = padded_width(residuals) * self.demands.residuals
            used = self.demands.used()
            method = method.with_parts(parts_for(self.demands, width) if used else Parts())
        return method, params

    @property
    def _idle_dim(self) -> int:
        """When every variable is pinned, any method will do."""
        return self.choice.pair[0].dim if self.choice.pair else 1

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this plan to be resumed by it, as JSON values."""
        settings = methods.describe(*self.choice.pair) if self.choice.pair else {}
        settings.pop("batch_size", None)  # it may change
        return {
            "bounds": Limits(self.box.lower, self.box.upper).as_json(),
            "log_scale": self.box.log.tolist(),
            "method": self.method,
            "seed": self.seed,
            "options": json.loads(json.dumps(settings | dict(self.options), default=_describe)),
            **self.demands.identity(),
        }


def make_plan(
    bounds: Any,
    *,
    max_evals: int,
    method: methods.MethodOrName,
    seed: int,
    x0: Any,
    warm_start: Any,
    log_scale: Any,
    batch_size: int | None,
    options: Mapping[str, Any] | None,
    names: Sequence[str] | None = None,
    asynchronous: bool = False,
    absolute_sigma: bool = False,
    **beyond_the_box: Any,
) -> Plan:
    """Check the arguments of `minimize`. Errors call variables by `names`, or `x[i]`.

    `beyond_the_box` are the keywords of `make_demands`.
    """
    if isinstance(bounds, Sequence) or np.ndim(bounds):
        limits.check_limit("variables", len(bounds), limits.MAX_VARIABLES)
    box = make_box(bounds, log_scale, names, may_be_open=x0 is not None)
    limits.check_limit("variables", len(box.lower), limits.MAX_VARIABLES)
    names = names or [f"x[{i}]" for i in range(len(box.lower))]
    if not isinstance(options, Mapping | None):
        raise ValueError(f"options must map the method's settings to values, not {options!r}")
    options = dict(options or {})
    batch_size = options.pop("batch_size", batch_size)
    choice = methods.choose(method)
    if batch_size is None and choice.pair and getattr(choice.pair[0], "batch_size", 1) > 1:
        batch_size = choice.pair[0].batch_size
    x0 = None if x0 is None else np.atleast_1d(as_floats("x0", x0))
    demands = make_demands(box, names, x0, **beyond_the_box)
    choice.check_support("parts", demands.used())
    plan = Plan(
        box=demands.region.bounds,
        names=names,
        demands=demands,
        max_evals=check_count("max_evals", max_evals),
        choice=choice,
        options=options,
        seed=check_count("seed", seed, least=0),
        batch_size=None if batch_size is None else check_count("batch_size", batch_size),
        x0=None if x0 is None else _check_x0(x0, demands, names),
        given=check_warm_start(warm_start, demands, names),
        asynchronous=check_choice("asynchronous", asynchronous, bool),
        absolute_sigma=check_choice("absolute_sigma", absolute_sigma, bool),
    )
    if absolute_sigma and not demands.residuals:
        raise ValueError("absolute_sigma is for the standard errors of a fit: pass residuals=True")
    if plan.seed > _LARGEST_SEED:
        raise ValueError(f"seed must be at most {_LARGEST_SEED}, not {seed}")
    if plan.batch_size and not plan.batched:
        raise ValueError(f"method {choice.name!r} sizes its own batches: leave batch_size out")
    total = plan.max_evals + len(plan.given.xs)
    limits.check_limit("evaluations", total, limits.MAX_EVALUATIONS)
    limits.check_limit("evaluations × variables", total * len(names), limits.MAX_COORDINATES)
    limits.check_fit_size(total, plan.given.residuals.shape[1])
    choice.check_support("asynchronous", ["asynchronous"] * plan.asynchronous)
    plan.build(1 if plan.asynchronous else plan.batch_size or 1)
    return plan


def _check_x0(x: np.ndarray, demands: Demands, names: Sequence[str]) -> np.ndarray:
    demands.check_whole("x0", x[None], names)
    if violation := demands.region.cheap.violation(x):
        raise ValueError(f"x0 breaks the constraints by {violation:g}")
    return x


def _describe(setting: Any) -> Any:
    """An array by its numbers and a function by its name: both outlast the process."""
    if hasattr(setting, "tolist"):
        return setting.tolist()
    return getattr(setting, "__name__", type(setting).__name__)
