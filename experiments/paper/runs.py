"""The runs behind the tables, stored as they finish."""

from typing import Any, NamedTuple

import numpy as np

from experiments.six import sweep_function
from experiments.store import stored

METHODS = ("eda", "eda-rbf", "eda-gp", "ceda-rbf", "ceda-gp")
SOLVED = 1e-8  # smaller errors count as ties


class Scale(NamedTuple):
    """The paper's sizes, or much smaller ones that only show that the code runs."""

    name: str
    seeds: int
    dim: int
    options: dict[str, Any]


FULL = Scale("paper", 20, 10, {})
QUICK = Scale(
    "quick", 3, 3, {"population": 30, "elites": 3, "generations": 20, "training_size": 30}
)


class Outcome(NamedTuple):
    """Errors `fun` and `nfev` (seeds,), and `curves` (seeds, k) after `at` (k,) evaluations."""

    fun: np.ndarray
    nfev: np.ndarray
    at: np.ndarray
    curves: np.ndarray


def outcome(scale: Scale, method: str, function: str, moved: bool, **options: Any) -> Outcome:
    def compute() -> list[Any]:
        settings = scale.options | options
        result = sweep_function(
            function, range(scale.seeds), scale.dim, moved, method=method, options=settings
        )
        at = np.unique(np.geomspace(10, result.curves.shape[1], 150).round().astype(int))
        return [part.tolist() for part in (result.fun, result.nfev, at, result.curves[:, at - 1])]

    label = "-".join(
        [method, function, "moved" if moved else "published", *map(str, options.values())]
    )
    return Outcome(*map(np.array, stored(f"{scale.name}/{label}", compute, redo=scale is QUICK)))
