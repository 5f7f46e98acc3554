"""What `sweep` returns: NumPy arrays with labelled leading axes."""

import collections
import dataclasses
import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np

from cedagp_jax.algorithms import diagnostics as paper
from cedagp_jax.algorithms.plus import method as plus
from cedagp_jax.records.archive import write_archive
from cedagp_jax.records.sweep_format import DIAGNOSTICS, RESULT, SHAPES

_RECORDS: dict[tuple[str, ...], Any] = {
    record._fields: record for record in (paper.Diagnostics, plus.Diagnostics)
}


@dataclasses.dataclass(frozen=True)
class SweepResult:
    """Results of independent runs. Every array starts with the `axes`: the grid's, then "seed".

    `x` (..., d) is each run's best point and `fun` (...) its exact value; both are NaN if every
    evaluation failed. `nfev` (...) counts exact evaluations and `nfail` (...) the failed ones.
    `curves` (..., max_evals) is the best value after 1, 2, ... exact evaluations, and `ys` holds
    the values themselves, NaN past `nfev`. `xs` (..., max_evals, d) holds the points, if kept.
    `spent` (..., rounds) counts evaluations up to each round, and `diagnostics` is the
    method's record of (..., rounds) arrays. In a fit, `residuals` (..., m) are those at `x`.
    """

    method: str
    axes: dict[str, np.ndarray]
    x: np.ndarray
    fun: np.ndarray
    nfev: np.ndarray
    nfail: np.ndarray
    curves: np.ndarray
    ys: np.ndarray
    xs: np.ndarray | None
    spent: np.ndarray
    diagnostics: Any
    residuals: np.ndarray | None = None

    def table(self) -> dict[str, np.ndarray]:
        """One row per run, as columns: pass it to `pandas.DataFrame` or the like."""
        labels = zip(*itertools.product(*self.axes.values()), strict=True)
        columns = {name: np.array(column) for name, column in zip(self.axes, labels, strict=True)}
        outcomes = {"fun": self.fun, "nfev": self.nfev, "nfail": self.nfail}
        return columns | {name: values.ravel() for name, values in outcomes.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all of it to the .npz file `path`, for `load_sweep` or `numpy.load`."""
        axes = [{"name": name, "labels": labels.tolist()} for name, labels in self.axes.items()]
        arrays = {name: getattr(self, name) for name in SHAPES if getattr(self, name) is not None}
        arrays |= diagnostic_arrays(self.diagnostics)
        header = {"method": self.method, "axes": axes}
        write_archive(Path(path).expanduser(), RESULT, header, arrays)

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.axes.items())
        return f"SweepResult({self.method!r}, {axes}, median fun {np.median(self.fun):.3g})"


def diagnostic_arrays(diagnostics: Any) -> dict[str, np.ndarray]:
    return {DIAGNOSTICS + name: array for name, array in diagnostics._asdict().items()}


def from_arrays(
    method: str, axes: dict[str, np.ndarray], arrays: dict[str, np.ndarray]
) -> SweepResult:
    """The result whose `arrays` are named as in its file."""
    names = tuple(name.removeprefix(DIAGNOSTICS) for name in arrays if name.startswith(DIAGNOSTICS))
    # Another release's method may have kept another record.
    record = _RECORDS.get(names) or collections.namedtuple("Diagnostics", names)
    diagnostics = record(*(arrays[DIAGNOSTICS + name] for name in names))
    fields: dict[str, Any] = {name: arrays.get(name) for name in SHAPES}
    return SweepResult(method, axes, **fields, diagnostics=diagnostics)


def from_runs(method: str, axes: dict[str, np.ndarray], runs: dict[str, np.ndarray]) -> SweepResult:
    """The same from arrays with a single axis of runs, in which the seed varies fastest."""
    shape = tuple(map(len, axes.values()))
    return from_arrays(method, axes, {k: v.reshape(shape + v.shape[1:]) for k, v in runs.items()})
