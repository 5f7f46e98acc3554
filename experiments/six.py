"""The six test functions as one JAX function, so that a method compiles once for all of them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from cedagp_jax import sweep
from cedagp_jax.problems import BENCHMARKS
from cedagp_jax.sweeps.result import SweepResult

FUNCTIONS = list(BENCHMARKS)


def any_function(x: jax.Array, problem: tuple[jax.Array, jax.Array]) -> jax.Array:
    """Function number `problem[0]`, with its optimum moved by `problem[1]`."""
    return jax.lax.switch(problem[0], [b.fun for b in BENCHMARKS.values()], x - problem[1])


def sweep_function(
    name: str, seeds: Sequence[int], dim: int = 10, moved: bool = True, **arguments: Any
) -> SweepResult:
    benchmark = BENCHMARKS[name]
    problems = np.full(len(seeds), FUNCTIONS.index(name)), benchmark.shifts(seeds, dim) * moved
    return sweep(any_function, benchmark.bounds(dim), seeds=seeds, per_seed=problems, **arguments)
