"""The gas-oil fit with each thing that a problem may add, from its residuals and from their sum."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, least_squares

import cedagp_jax
from cedagp_jax.problems import KINETICS
from experiments.runner import markdown, run_all

_FIT = KINETICS["gas_oil"]
_RATIO = 0.6
_BUDGETS = (40, 200)
_SEEDS = range(101, 111)


class Case(NamedTuple):
    """`keywords` of `minimize`, what `spoils` the residuals, and the `best` point's form."""

    keywords: dict[str, Any]
    spoils: Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray] = lambda r, *_: r
    best: Callable[[np.ndarray], Any] = lambda x: x


def _on_the_limit(x: np.ndarray) -> list[float]:
    return [x[0], _RATIO * x[0], x[2]]


CASES = {
    "Batches of 8": Case({"batch_size": 8}),
    "A fifth of the calls fail": Case(
        {}, lambda r, _, rng: r * (np.nan if rng.random() < 0.2 else 1)
    ),
    "It fails just past the minimum": Case({}, lambda r, x, _: r * (np.nan if x[0] > 12.2 else 1)),
    "An integer": Case({"integrality": [1, 0, 0]}, best=lambda x: [12, *x[1:]]),
    "A cheap constraint binds": Case(
        {"constraints": LinearConstraint([[-_RATIO, 1, 0]], -np.inf, 0)}, best=_on_the_limit
    ),
    "An expensive one binds": Case({"expensive_constraints": 1}, best=_on_the_limit),
    "Noise as large as the misfit": Case(
        {"noisy": True}, lambda r, _, rng: r + 0.01 * rng.normal(size=r.shape)
    ),
}


def _error(case: Case, residuals: bool, budget: int, seed: int) -> float:
    """Of the answer's true value, relative to the least."""
    rng = np.random.default_rng(seed)

    def fun(x: np.ndarray) -> Any:
        misfit = case.spoils(_FIT.residuals(x), x, rng)
        value = misfit if residuals else np.sum(misfit**2)
        limited = "expensive_constraints" in case.keywords
        return (value, [x[1] / (x[0] + 1e-9) - _RATIO]) if limited else value

    keywords = {"max_evals": budget, "seed": seed, "residuals": residuals, **case.keywords}
    result = cedagp_jax.minimize(fun, _FIT.bounds, **keywords)
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    least = least_squares(lambda x: _FIT.residuals(case.best(x)).ravel(), [12, 8, 1], **tight).cost
    feasible = np.isfinite(result.fun) and not result.get("maxcv")
    found = _FIT.fun(result.get("recommended_x", result.x)) if feasible else np.inf
    return float(found / (2 * least) - 1)


def table() -> str:
    def medians(case: Case) -> list[float]:
        return [
            float(np.median([_error(case, residuals, budget, seed) for seed in _SEEDS]))
            for budget in _BUDGETS
            for residuals in (True, False)
        ]

    pieces = {name: functools.partial(medians, case) for name, case in CASES.items()}
    found = run_all("least_squares/hard", pieces)
    rows = [[name, *(f"{e:.0e}" if e > 1e-9 else "< 1e-09" for e in found[name])] for name in CASES]
    header = [f"{budget}, {kind}" for budget in _BUDGETS for kind in ("residuals", "sum alone")]
    return markdown(["Gas oil, where", *header], rows)
