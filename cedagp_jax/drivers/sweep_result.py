"""What `sweep` returns: NumPy arrays with labelled leading axes."""

import dataclasses
import itertools
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class SweepResult:
    """Results of independent runs. Every array starts with the `axes`: the grid's, then "seed".

    `x` (..., d) is each run's best point and `fun` (...) its exact value; both are NaN if every
    evaluation failed. `nfev` (...) counts exact evaluations and `nfail` (...) the failed ones.
    `curves` (..., max_evals) is the best value after 1, 2, ... exact evaluations, and `ys` holds
    the values themselves, NaN past `nfev`. `xs` (..., max_evals, d) holds the points, if kept.
    `spent` (..., rounds) counts evaluations up to each round, and `diagnostics` is the
    method's record of (..., rounds) arrays.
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

    def table(self) -> dict[str, np.ndarray]:
        """One row per run, as columns: pass it to `pandas.DataFrame` or the like."""
        labels = zip(*itertools.product(*self.axes.values()), strict=True)
        columns = {name: np.array(column) for name, column in zip(self.axes, labels, strict=True)}
        outcomes = {"fun": self.fun, "nfev": self.nfev, "nfail": self.nfail}
        return columns | {name: values.ravel() for name, values in outcomes.items()}

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.axes.items())
        return f"SweepResult({self.method!r}, {axes}, median fun {np.median(self.fun):.3g})"
