"""Problems with many minima, where a constraint, integers or noise must not cost the search."""

from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from cedagp_jax import minimize
from cedagp_jax.problems import BENCHMARKS

DIM = 10
BUDGET = 3300
RASTRIGIN: dict[str, dict[str, Any]] = {
    "nothing": {},
    "a cheap constraint that always holds": {"constraints": LinearConstraint(np.ones(DIM), ub=60)},
    "an expensive one that always holds": {"expensive_constraints": 1},
    "two integer variables": {"integrality": np.arange(DIM) < 2},
}


def rastrigin_error(added: str, seed: int) -> float:
    """The optimum is moved, to whole numbers in the first two variables."""
    benchmark = BENCHMARKS["rastrigin"]
    keywords = RASTRIGIN[added]
    shift = benchmark.shifts([seed], DIM)[0]
    shift[:2] = np.round(shift[:2])

    def fun(x: np.ndarray) -> Any:
        y = np.sum((x - shift) ** 2 + 20 * np.sin(np.pi * (x - shift)) ** 2)
        return (y, np.sum(x) - 60) if "expensive_constraints" in keywords else y

    return minimize(fun, benchmark.bounds(DIM), max_evals=BUDGET, seed=seed, **keywords).fun


def leaves_poor_basin(seed: int) -> bool:
    """Two bowls in 3 variables, 1 apart in depth, under noise of 0.1; `x0` is in the poorer."""
    rng = np.random.default_rng(seed)
    deep = rng.uniform(2, 3, 3) * rng.choice([-1, 1], 3)

    def fun(x: np.ndarray) -> float:
        return min(np.sum((x - deep) ** 2), np.sum((x + deep) ** 2) + 1) + 0.1 * rng.normal()

    result = minimize(fun, [(-5, 5)] * 3, max_evals=1000, x0=-deep, noisy=True, seed=seed)
    return bool(np.sum((result.recommended_x - deep) ** 2) < 0.1)
