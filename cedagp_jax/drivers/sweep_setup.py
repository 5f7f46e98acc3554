"""The arguments that all runs on a JAX objective share, checked."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from cedagp_jax.algorithms.configured import with_settings
from cedagp_jax.checks import check_choice, check_count, check_name
from cedagp_jax.drivers.methods import MethodOrName, choose
from cedagp_jax.drivers.sweep_chunks import Plan, local_lanes
from cedagp_jax.limits import MAX_VARIABLES
from cedagp_jax.numerics.pytrees import is_key
from cedagp_jax.space.box import Box, make_box

_VECTORIZED_CHUNK = 20
_REMOTE_CHUNK = 10
_FEWEST_VALUES = 100  # that 32 bits must have between a pair of bounds


def prepare(
    fun: Callable[..., Any],
    bounds: Any,
    method: MethodOrName,
    *,
    max_evals: int | None,
    options: Mapping[str, Any] | None,
    log_scale: Any,
    keep_points: bool,
    dtype: DTypeLike,
    vectorize: bool | None,
    residuals: bool = False,
) -> tuple[Box, Plan, Any]:
    """The box, the plan and the continuous settings, from these arguments of `sweep`."""
    box = make_box(bounds, log_scale)
    if not callable(fun):
        raise ValueError(f"fun must be a function, not {fun!r}")
    if not 1 <= len(box.free) <= MAX_VARIABLES:
        raise ValueError(f"bounds leave {len(box.free)} variables free, not 1 to {MAX_VARIABLES}")
    check_name("dtype", np.dtype(dtype).name, ("float64", "float32"))
    x64 = np.dtype(dtype) == np.float64
    choice = choose(method)
    with jax.enable_x64(x64):
        algorithm, params = choice.build(len(box.free), options or {})
    choice.check_support("parts", ["residuals"] * check_choice("residuals", residuals, bool))
    max_evals = None if max_evals is None else check_count("max_evals", max_evals)
    vectorize = jax.default_backend() != "cpu" if vectorize is None else vectorize
    return (
        box if x64 else _in_32_bits(box),
        Plan(algorithm, max_evals, keep_points, vectorize, x64, residuals),
        jax.device_get(params),
    )


def varying(plan: Plan, params: Any, values: Mapping[str, Any]) -> Any:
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


def _in_32_bits(box: Box) -> Box:
    """With its bounds rounded inward, so that no point is outside the ones that were given."""
    free = box.lower < box.upper
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = box.lower.astype(np.float32), box.upper.astype(np.float32)
        low = np.where(free & (low < box.lower), np.nextafter(low, np.float32(np.inf)), low)
        high = np.where(free & (high > box.upper), np.nextafter(high, np.float32(-np.inf)), high)
        floats = np.finfo(np.float32)
        size = np.maximum(np.abs(box.lower), np.abs(box.upper))
        step = np.maximum(floats.eps * size, floats.tiny)
        coarse = free & ~((high - low >= _FEWEST_VALUES * step) & np.isfinite(high - low))
    for i in np.flatnonzero(coarse | (size > floats.max) | (box.log & (low < floats.tiny))):
        raise ValueError(
            f"32 bits cannot resolve the bounds of x[{i}], ({box.lower[i]}, {box.upper[i]}): "
            "shift or scale that variable, or leave dtype at 'float64'"
        )
    return box._replace(lower=low.astype(float), upper=high.astype(float))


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
