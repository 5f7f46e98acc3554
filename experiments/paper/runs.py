"""The runs behind the tables, stored as they finish."""

import functools
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from cedagp_jax import SweepResult, make_method, sweep
from experiments.paper.problems import Suite, objective, problems
from experiments.runner import run_all, run_one

METHODS = ("eda", "eda-rbf", "eda-gp", "ceda-rbf", "ceda-gp")
SOLVED = 1e-8  # smaller errors count as ties
_SEEDS_AT_ONCE = 20


class Runs(NamedTuple):
    """A `method` on a `suite`, with its `options` and any further `arguments` of `sweep`."""

    method: str
    suite: Suite
    seeds: range
    options: Mapping[str, Any] = {}
    arguments: Mapping[str, Any] = {}

    def with_budget(self, max_evals: int) -> "Runs":
        own = make_method(self.method, self.suite.dim, **self.options)[0].budget
        return self if own == max_evals else self._replace(arguments={"max_evals": max_evals})

    def pieces(self) -> list["Runs"]:
        """Of so few seeds that tables of 20 and of 40 share them."""
        starts = range(0, len(self.seeds), _SEEDS_AT_ONCE)
        return [self._replace(seeds=self.seeds[at : at + _SEEDS_AT_ONCE]) for at in starts]

    @property
    def name(self) -> str:
        # A function's own repr holds its address.
        options = {key: getattr(value, "__name__", value) for key, value in self.options.items()}
        described = repr((self.suite, self.seeds, sorted(options.items()), self.arguments))
        return f"{self.method}-{hashlib.sha256(described.encode()).hexdigest()[:12]}"


class Scale(NamedTuple):
    """The paper's sizes, or much smaller ones that only show that the code runs."""

    seeds: int
    dim: int
    high_dims: tuple[int, ...]
    options: Mapping[str, Any]

    def runs(self, method: str, placement: Any, preset: str = "default", **options: Any) -> Runs:
        settings = {**self.options, "preset": preset, **options}
        return Runs(method, Suite(placement, self.dim), range(self.seeds), settings)


FULL = Scale(20, 10, (30, 100), {})
QUICK = Scale(3, 3, (10,), {"population": 40, "elites": 4, "generations": 20})


class Outcome(NamedTuple):
    """Errors `fun` and `nfev` (seeds,), and `curves` (seeds, k) after `at` (k,) evaluations.

    `spent` and `best` (seeds, rounds) are the evaluations and the error after each generation.
    `gained_by_1` (seeds,) is population 1's share of the decades gained after generation 0.
    """

    fun: np.ndarray
    nfev: np.ndarray
    curves: np.ndarray
    spent: np.ndarray
    best: np.ndarray
    gained_by_1: np.ndarray
    at: np.ndarray


def compute(wanted: Iterable[Runs]) -> None:
    """Store them all. Copies of this process share the work."""
    pieces = [piece for runs in wanted for piece in runs.pieces()]
    run_all("paper", {piece.name: functools.partial(_summary, piece) for piece in pieces})


def outcomes(runs: Runs) -> dict[str, Outcome]:
    """The outcome on each of the suite's functions."""
    functions = runs.suite.functions
    pieces = [run_one(f"paper/{p.name}", functools.partial(_summary, p)) for p in runs.pieces()]
    *columns, at = zip(*pieces, strict=True)
    by_function = [
        np.concatenate([np.split(np.array(piece), len(functions)) for piece in column], axis=1)
        for column in columns
    ]
    rows = zip(functions, *by_function, strict=True)
    return {name: Outcome(*row, np.array(at[0])) for name, *row in rows}


def _sweep(runs: Runs) -> SweepResult:
    seeds = [*runs.seeds] * len(runs.suite.functions)
    return sweep(
        objective,
        [(-1, 1)] * runs.suite.dim,
        runs.method,
        seeds,
        options=runs.options,
        per_seed=problems(runs.suite, runs.seeds),
        chunk_size=None if jax.default_backend() == "cpu" else len(seeds),
        **runs.arguments,
    )


def _summary(runs: Runs) -> list[Any]:
    result = _sweep(runs)
    at = np.unique(np.geomspace(10, result.curves.shape[1], 100).round().astype(int))
    best = np.take_along_axis(result.curves, result.spent - 1, axis=1)
    curves = result.curves[:, at - 1]
    columns = result.fun, result.nfev, curves, result.spent, best, _gained_by_1(result), at
    return [column.tolist() for column in columns]


def _gained_by_1(result: SweepResult) -> np.ndarray:
    if result.origins is None:
        return np.zeros_like(result.fun)
    gains = -np.diff(np.log10(np.maximum(result.curves, SOLVED)))
    gains *= np.arange(1, result.curves.shape[1]) >= result.spent[:, :1]
    by_1 = np.sum(gains * (result.origins[:, 1:] == 1), axis=1)
    return by_1 / np.maximum(np.sum(gains, axis=1), np.finfo(float).tiny)
