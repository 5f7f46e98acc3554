"""Results taken apart by method and grid point, and the share of targets that each reaches."""

import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cedagp_jax.sweeps.result import SweepResult

Results = SweepResult | Mapping[str, SweepResult | ArrayLike]
TARGETS = 10.0 ** np.linspace(2, -8, 51)  # COCO's


class Contender(NamedTuple):
    """The `curves` (runs, evaluations) of one method at one setting.

    Plain curves have no `seeds`. A sweep's are at the `place` in its arrays. Its values are
    the curves times `sign`, so that on a curve lower is always better.
    """

    seeds: np.ndarray | None
    curves: np.ndarray
    sweep: SweepResult | None = None
    place: tuple[int, ...] = ()
    sign: int = 1


def contenders(results: Results) -> dict[str, Contender]:
    """Each under its name and its place on the grid, such as "ceda-gp, beta=0.3"."""
    named = {results.method: results} if isinstance(results, SweepResult) else results
    if not isinstance(named, Mapping):
        raise ValueError(f"results must be a sweep or a dict of sweeps, not {type(named).__name__}")
    directions = {each.maximize for each in named.values() if isinstance(each, SweepResult)}
    if len(directions) > 1:
        raise ValueError("some of the sweeps maximise and some minimise")
    sign = -1 if any(directions) else 1  # plain curves follow the sweeps beside them
    found = {}
    for name, result in named.items():
        for label, contender in _taken_apart(str(name), result, sign):
            if label in found:
                raise ValueError(f"{label!r} is among the results twice")
            found[label] = contender
    return found


def errors(field: Mapping[str, Contender], optimum: ArrayLike) -> dict[str, np.ndarray]:
    """Each contender's distance from the `optimum`, which is one number or one for each seed."""
    lowest = check_numbers("optimum", optimum)
    seeds = {tuple(each.seeds) for each in field.values() if each.seeds is not None}
    if len(lowest) > 1 and len(seeds) > 1:
        raise ValueError("an optimum for each seed needs the same seeds, in order, in every sweep")
    for name, each in field.items():
        if len(lowest) not in (1, runs := len(each.curves)):
            raise ValueError(f"optimum has {len(lowest)} values, and {name!r} {runs} seeds")
    return {name: each.curves - each.sign * lowest[:, None] for name, each in field.items()}


def check_numbers(name: str, given: ArrayLike) -> np.ndarray:
    values = np.atleast_1d(given)
    numeric = values.ndim == 1 and values.size and values.dtype.kind in "fiu"
    if not (numeric and np.isfinite(values).all()):
        raise ValueError(f"{name} must be a finite number or a list of them, not {given!r}")
    return values.astype(float)


def _taken_apart(name: str, result: Any, sign: int) -> list[tuple[str, Contender]]:
    if not isinstance(result, SweepResult):
        return [(name, Contender(None, _best_so_far(name, result, sign), sign=sign))]
    *grid, (_, seeds) = result.axes.items()
    found = []
    for at in np.ndindex(result.fun.shape[:-1]):
        place = (f"{axis}={values[i]:.12g}" for (axis, values), i in zip(grid, at, strict=True))
        contender = Contender(seeds, sign * result.curves[at], result, at, sign)
        found.append((", ".join([name, *place]), contender))
    return found


def _best_so_far(name: str, curves: Any, sign: int) -> np.ndarray:
    """From each run's values or best values. One that ended early keeps its best."""
    try:
        # A data frame would list its columns' names.
        rows = [
            np.asarray(row) for row in (np.asarray(curves) if hasattr(curves, "ndim") else curves)
        ]
    except (TypeError, ValueError):
        rows = []
    if not rows or any(
        row.ndim != 1 or not row.size or row.dtype.kind not in "fiu" for row in rows
    ):
        raise ValueError(
            f"results[{name!r}] must be a sweep, or curves (runs, evaluations) with a row for each "
            f"run, not {reprlib.repr(curves)}"
        )
    values = np.full((len(rows), max(map(len, rows))), np.nan, np.result_type(*rows, 1.0))
    for into, row in zip(values, rows, strict=True):
        into[: len(row)] = np.where(np.isfinite(row), row, np.nan)
    return np.fmin.accumulate(sign * values, axis=1)


def share_of_targets(
    results: Results, *, optimum: ArrayLike | None = None, targets: ArrayLike | None = None
) -> dict[str, np.ndarray]:
    """For each contender, the share of (run, target) pairs reached after 1, 2, ... evaluations.

    Args:
        results: as for `compare`.
        optimum: the best value, or one for each seed; 0 by default.
        targets: errors to reach, in any order; by default five a decade from 100 to 1e-8.

    Example:
        >>> from cedagp_jax import share_of_targets
        >>> share_of_targets({"a": [[5, 0.5, 0.05]]}, targets=[1, 0.1])["a"].tolist()
        [0.0, 0.5, 1.0]
    """
    goals = np.sort(check_numbers("targets", TARGETS if targets is None else targets))
    field = contenders(results)
    shares = {}
    for name, error in errors(field, 0 if optimum is None else optimum).items():
        # Left alone, a function that goes below 0 would seem to reach every target at once.
        if optimum is None and np.any(error < -100 * np.finfo(field[name].curves.dtype).eps):
            sign = field[name].sign
            beyond = f"{sign * np.nanmin(error):.6g}, {'below' if sign > 0 else 'above'} 0"
            raise ValueError(f"{name!r} reaches {beyond}: give its optimum")
        missed = np.searchsorted(goals, error)  # NaN sorts last, and misses all
        shares[name] = np.mean(len(goals) - missed, axis=0) / len(goals)
    return shares
