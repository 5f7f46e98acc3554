"""The arguments that define a search, checked before anything is paid for or written."""

import dataclasses
import json
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cedagp_jax import limits
from cedagp_jax.algorithms import METHODS, setting_names
from cedagp_jax.checks import check_count, check_name
from cedagp_jax.drivers.placement import parts_for
from cedagp_jax.drivers.proposer import build_method
from cedagp_jax.space.box import Box, make_box
from cedagp_jax.space.cheap import Limits
from cedagp_jax.space.demands import Demands, make_demands

_LARGEST_SEED = 2**63 - 1


@dataclasses.dataclass(frozen=True)
class Plan:
    """What to search and how. `given` holds the warm start's points (n, d) and their outputs."""

    box: Box
    names: Sequence[str]
    demands: Demands
    max_evals: int
    method: str
    options: Mapping[str, Any]
    seed: int
    batch_size: int | None
    x0: np.ndarray | None
    given: tuple[np.ndarray, np.ndarray]

    @property
    def dim(self) -> int:
        """How many variables the method searches."""
        return len(self.demands.region.searched)

    @property
    def batched(self) -> bool:
        """Whether the method takes a batch size."""
        return "batch_size" in setting_names(self.method)

    def build(self, batch_size: int) -> tuple[Any, Any]:
        """The method and its continuous settings."""
        settings = {**self.options, **({"batch_size": batch_size} if self.batched else {})}
        method, params = build_method(self.method, max(self.dim, 1), settings)
        if self.demands.used():
            method = dataclasses.replace(method, parts=parts_for(self.demands))  # type: ignore[type-var]
        return method, params

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this plan to be resumed by it, as JSON values."""
        return {
            "bounds": Limits(self.box.lower, self.box.upper).as_json(),
            "log_scale": self.box.log.tolist(),
            "method": self.method,
            "seed": self.seed,
            "options": json.loads(json.dumps(self.options, default=_describe)),
            **self.demands.identity(),
        }


def make_plan(
    bounds: Any,
    *,
    max_evals: int,
    method: str,
    seed: int,
    x0: Any,
    warm_start: Any,
    log_scale: Any,
    batch_size: int | None,
    options: Mapping[str, Any] | None,
    names: Sequence[str] | None = None,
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
    check_name("method", method, METHODS)
    x0 = None if x0 is None else np.atleast_1d(as_floats("x0", x0))
    demands = make_demands(box, names, method, x0, **beyond_the_box)
    plan = Plan(
        box=demands.region.bounds,
        names=names,
        demands=demands,
        max_evals=check_count("max_evals", max_evals),
        method=method,
        options=options,
        seed=check_count("seed", seed, least=0),
        batch_size=None if batch_size is None else check_count("batch_size", batch_size),
        x0=None if x0 is None else _check_x0(x0, demands, names),
        given=_check_warm_start(warm_start, demands, names),
    )
    if plan.seed > _LARGEST_SEED:
        raise ValueError(f"seed must be at most {_LARGEST_SEED}, not {seed}")
    if plan.batch_size and not plan.batched:
        raise ValueError(f"method {method!r} sizes its own batches: leave batch_size out")
    total = plan.max_evals + len(plan.given[1])
    limits.check_limit("evaluations", total, limits.MAX_EVALUATIONS)
    limits.check_limit("evaluations × variables", total * len(names), limits.MAX_COORDINATES)
    plan.build(plan.batch_size or 1)
    return plan


def as_floats(what: str, numbers: Any) -> np.ndarray:
    """A float64 copy of `numbers`."""
    try:
        return np.array(numbers, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{what} must be an array of numbers: {reprlib.repr(numbers)}") from None


def _check_x0(x: np.ndarray, demands: Demands, names: Sequence[str]) -> np.ndarray:
    demands.check_whole("x0", x[None], names)
    if violation := demands.region.cheap.violation(x):
        raise ValueError(f"x0 breaks the constraints by {violation:g}")
    return x


def _check_warm_start(
    pair: Any, demands: Demands, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(pair, tuple | list | None) or (pair is not None and len(pair) != 2):
        raise ValueError(
            "warm_start must be a pair (xs, ys), such as read_history(path, names) returns, "
            f"not {reprlib.repr(pair)}"
        )
    xs, ys = (as_floats("warm_start", part) for part in pair or ([], []))
    if xs.size == 0 or (xs.ndim == 1 and len(names) == 1):
        xs = xs.reshape(-1, len(names))
    row = (1 + demands.outputs,) if demands.outputs else ()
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
    demands.check_whole("warm-start point {}", xs, names)
    return xs, ys


def _describe(setting: Any) -> Any:
    """An array by its numbers and a function by its name: both outlast the process."""
    if hasattr(setting, "tolist"):
        return setting.tolist()
    return getattr(setting, "__name__", type(setting).__name__)
