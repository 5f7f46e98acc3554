"""Rewrite the table of docs/results/features.md: how often `result.model` is within two deviations.

python -m experiments.model
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.optimize import rosen

from cedagp_jax import minimize
from cedagp_jax.problems import KINETICS
from experiments.runner import markdown, publish, run_one

SEEDS = range(10)
BUDGETS = (60, 250)
HELD_OUT = 500
NEARBY = 0.05  # the deviation of the points about the best one, in box widths

# Hartmann's constants, from Dixon and Szegő (1978).
_HEIGHTS = np.array([1.0, 1.2, 3.0, 3.2])
_SHARPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def branin(x: np.ndarray) -> float:
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def hartmann(x: np.ndarray) -> float:
    return -_HEIGHTS @ np.exp(-np.sum(_SHARPNESS * (x - _CENTRES) ** 2, axis=1))


def quadric(x: np.ndarray) -> float:
    return np.sum(np.cumsum(x - np.linspace(-50, 40, len(x))) ** 2)


PROBLEMS: dict[str, tuple[Callable[[np.ndarray], float], list]] = {
    "Branin": (branin, [(-5, 10), (0, 15)]),
    "Gas oil kinetics": (KINETICS["gas_oil"].fun, KINETICS["gas_oil"].bounds),
    "Hartmann": (hartmann, [(0, 1)] * 6),
    "Rosenbrock": (rosen, [(-2, 2)] * 6),
    "Quadric, moved": (quadric, [(-100, 100)] * 10),
}


def measure(name: str, budget: int, seed: int) -> list[list[float]]:
    """In the box and near the best point: the share within two deviations, and the error."""
    fun, bounds = PROBLEMS[name]
    result = minimize(fun, bounds, max_evals=budget, seed=seed)
    low, high = np.array(bounds, float).T
    random = np.random.default_rng(seed)
    anywhere = random.uniform(low, high, (HELD_OUT, len(low)))
    steps = NEARBY * (high - low) * random.normal(size=anywhere.shape)
    found = []
    for points in anywhere, np.clip(result.x + steps, low, high):
        exact = np.array([fun(x) for x in points])
        mean, std = result.model.predict(points)
        errors = np.abs(mean - exact)
        found.append([np.mean(errors <= 2 * std), np.sqrt(np.mean(errors**2)) / exact.std()])
    return found


def cells(runs: np.ndarray) -> list[str]:
    """From the runs' `measure`, (runs, 2, 2)."""
    return [
        cell
        for shares, errors in runs.transpose(1, 2, 0)
        for cell in (f"{shares.mean():.1%} ({shares.min():.0%})", f"{np.median(errors):.2g}")
    ]


def main() -> None:
    rows = []
    everything = []
    for name, (_, bounds) in PROBLEMS.items():
        for budget in BUDGETS:
            runs = [
                run_one(
                    f"model/{name}-{budget}-{seed}", functools.partial(measure, name, budget, seed)
                )
                for seed in SEEDS
            ]
            rows.append([f"{name}, {len(bounds)}", budget, *cells(np.array(runs))])
            everything += runs
    rows.append(["All", "", *cells(np.array(everything))])
    header = ["Problem, d", "Evaluations", "In the box", "Its error", "Near the best", "Its error"]
    publish("features.md", "coverage", markdown(header, rows))


if __name__ == "__main__":
    main()
