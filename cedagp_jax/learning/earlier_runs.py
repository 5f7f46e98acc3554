"""Earlier runs, however they were kept, as points in the unit box with values to minimise."""

import os
import reprlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from cedagp_jax.checks import as_floats
from cedagp_jax.records.checkpoint_format import is_checkpoint, read_checkpoint
from cedagp_jax.records.tables import read_csv, read_history
from cedagp_jax.scheduling.result import CONTEXT, MinimizeResult
from cedagp_jax.space.problem import Problem, saved_problem
from cedagp_jax.sweeps.result import SweepResult, load_sweep

_RESOLUTION = 0.005  # in box widths. A converged run's heap of points would drown the rest.
_MOST_POINTS = 512
_LEAST_VALUES = 3


class Runs(NamedTuple):
    """Points `x` (r, n, d) and values `y` (r, n), best first, in the rows that are `used` (r, n).

    A failure has the value +inf, and so has a point that breaks a constraint.
    """

    x: Any
    y: Any
    used: Any

    def take(self, rows: Any) -> "Runs":
        return Runs(self.x[rows], self.y[rows], self.used[rows])


def read_runs(given: Any, problem: Problem) -> Runs:
    """From the argument `runs` of `learn_prior`."""
    if isinstance(given, SweepResult | MinimizeResult | str | os.PathLike):
        given = [given]
    if isinstance(given, Mapping) or not np.iterable(given):
        raise ValueError(f"runs must be a sweep or a list of runs, not {reprlib.repr(given)}")
    kept = []
    outside = total = 0
    for i, entry in enumerate(given):
        for xs, ys in _histories(f"runs[{i}]", entry, problem):
            inside = problem.box.holds(xs)
            if len(xs) and not inside.any():
                raise ValueError(f"runs[{i}] has no point within the bounds")
            outside += np.sum(~inside)
            total += 1
            region = problem.region
            x, y = _thinned(region.one_hot.expand(region.to_unit(xs[inside])), ys[inside])
            if len(np.unique(y[np.isfinite(y)])) >= _LEAST_VALUES:
                kept.append((x, y))
    need = f"{_LEAST_VALUES} different values at points that are apart"
    if not kept:
        raise ValueError(f"there is nothing to learn from: none of {total} runs has {need}")
    if outside:
        warnings.warn(f"{outside} points lie outside the bounds, and are left out", stacklevel=3)
    if len(kept) < total:
        warnings.warn(f"{total - len(kept)} runs lack {need}, and are left out", stacklevel=3)
    rows = np.arange(max(len(y) for _, y in kept))
    padded = [(x[rows % len(y)], y[rows % len(y)], rows < len(y)) for x, y in kept]
    return Runs(*map(np.array, zip(*padded, strict=True)))


def _histories(label: str, entry: Any, problem: Problem) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The codes (n, d) and values (n,) of each run in an `entry`."""
    if isinstance(entry, str | os.PathLike):
        path = Path(entry).expanduser()
        if path.is_dir() or _is_archive(path):
            entry = load_sweep(path)
        elif is_checkpoint(path):
            identity = read_checkpoint(path).identity
            names = problem.names if problem.space.tree is not None else None
            xs, ys = read_history(path, names)
            yield _history(label, xs, ys, problem, identity)
            return
        else:
            xs, ys = read_csv(path, problem.space, ["value"])
            yield xs, _to_minimise(ys, problem.sign)
            return
    if isinstance(entry, SweepResult):
        yield from _of_a_sweep(label, entry, problem)
    elif isinstance(entry, MinimizeResult):
        yield _history(label, entry.xs, entry.ys, problem, vars(entry)[CONTEXT]["identity"])
    elif isinstance(entry, tuple | list) and len(entry) == 2:
        yield _history(label, entry[0], entry[1], problem)
    else:
        kinds = "a result, a sweep, a file's path or a pair (xs, ys)"
        raise ValueError(f"{label} must be {kinds}, not {reprlib.repr(entry)}")


def _history(
    label: str, points: Any, values: Any, problem: Problem, identity: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """A run with an `identity` knows its own direction and constraints."""
    xs = _codes(label, points, problem)
    own = problem if identity is None else saved_problem(identity, None, xs)
    ys = as_floats(label, values)
    shape = (len(xs), 1 + own.outputs) if own.outputs else (len(xs),)
    if xs.ndim != 2 or ys.shape != shape:
        raise ValueError(
            f"{label} needs points (n, {len(problem.names)}) and values {shape}, "
            f"not {xs.shape} and {ys.shape}"
        )
    if own.outputs:
        feasible = [np.all(own.expensive.excess(row) <= 0) for row in ys[:, 1:]]
        ys = np.where(feasible, ys[:, 0], np.nan)
    return xs, _to_minimise(ys, own.sign)


def _of_a_sweep(
    label: str, runs: SweepResult, problem: Problem
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if runs.xs is None:
        raise ValueError(f"{label} is a sweep without its points: pass keep_points=True to sweep")
    xs = _codes(label, runs.xs, problem)
    ys = _to_minimise(runs.ys.astype(float), -1 if runs.maximize else 1)
    if runs.constraints is not None:
        ys[~np.all(runs.constraints <= 0, axis=-1)] = np.inf
    for at in np.ndindex(runs.nfev.shape):
        yield xs[at][: runs.nfev[at]], ys[at][: runs.nfev[at]]


def _codes(label: str, points: Any, problem: Problem) -> np.ndarray:
    d = len(problem.names)
    xs = problem.space.encode(label, points)
    if xs.size == 0 or (xs.ndim == 1 and d == 1):
        return xs.reshape(-1, d)
    if xs.shape[-1:] != (d,):
        raise ValueError(f"{label} has points of shape {xs.shape}, but there are {d} variables")
    return xs


def _to_minimise(ys: np.ndarray, sign: int) -> np.ndarray:
    return np.where(np.isfinite(ys), sign * ys, np.inf)


def _thinned(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Best first, less those next to a better point. Too many are first spaced out by rank."""
    ranks = np.linspace(0, len(y) - 1, min(len(y), _MOST_POINTS)).round().astype(int)
    rows = np.argsort(y, kind="stable")[ranks]
    close = cdist(x[rows], x[rows], "chebyshev") < _RESOLUTION
    kept = np.zeros(len(rows), bool)
    for row in range(len(rows)):
        kept[row] = not np.any(close[row] & kept)
    return x[rows[kept]], y[rows[kept]]


def _is_archive(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"
