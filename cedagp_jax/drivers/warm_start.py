"""Points that come with their values, checked."""

import dataclasses
import reprlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cedagp_jax.evaluation.objective import as_floats
from cedagp_jax.records.history import Evaluation, Request, sum_of_squares
from cedagp_jax.space.demands import Demands

_AGREEMENT = 1e-4  # relative; sums and residuals may have been printed to six digits


class WarmStart(NamedTuple):
    """Points `xs` (n, d), their outputs `ys`, and `residuals` (n, m), NaN where they have none."""

    xs: np.ndarray
    ys: np.ndarray
    residuals: np.ndarray

    def evaluation(self, row: int, number: int) -> Evaluation:
        request, (y, *constraints) = Request(number, self.xs[row]), np.ravel(self.ys[row]).tolist()
        if np.isnan(self.residuals[row]).all():
            return dataclasses.replace(request.answered(y, *constraints), given=True)
        return dataclasses.replace(request.fitted(self.residuals[row], *constraints), given=True)


def check_warm_start(given: Any, demands: Demands, names: Sequence[str]) -> WarmStart:
    """From None or `(xs, ys)`; in a fit also from `(xs, ys, residuals)` or `(xs, residuals)`."""
    xs, ys, *rest = (as_floats("warm_start", part) for part in _parts(given, demands.residuals))
    if demands.residuals and not (rest or demands.outputs) and ys.ndim == 2 and ys.size:
        ys, rest = sum_of_squares(ys), [ys]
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
    residuals = rest[0] if rest and rest[0].size else np.empty((len(xs), 0))
    if demands.residuals:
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
