"""The test functions, with a row for each function and seed, so that one sweep runs them all."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.problems import BENCHMARKS

FUNCTIONS = tuple(BENCHMARKS)


class Suite(NamedTuple):
    """Some of the six `functions` in `dim` variables.

    With a `group`, each is summed over blocks of that many neighbouring variables, and a rotation
    stays within each block: such a function is partly separable.
    """

    placement: Literal["published", "moved", "rotated"]
    dim: int
    functions: tuple[str, ...] = FUNCTIONS
    group: int | None = None


class Problem(NamedTuple):
    """The index of a `function`, its `shift` (blocks, k) and its `rotation` (blocks, k, k)."""

    function: Array
    shift: Array
    rotation: Array


def objective(x: Array, problem: Problem) -> Array:
    """The value at `x` (d,), which is in ±1: each function stretches that to its own box."""

    def summed(name: str) -> Array:
        benchmark = BENCHMARKS[name]
        blocks = benchmark.half_width * x.reshape(problem.shift.shape)
        return jnp.sum(jax.vmap(benchmark.rotated)(blocks, (problem.shift, problem.rotation)))

    return jax.lax.switch(problem.function, [lambda n=name: summed(n) for name in FUNCTIONS])


def problems(suite: Suite, seeds: Sequence[int]) -> Problem:
    """A row for each function and seed, the seed varying fastest."""
    size = suite.group or suite.dim
    blocks = suite.dim // size
    rows = []
    for name in suite.functions:
        benchmark = BENCHMARKS[name]
        for seed in seeds:
            shift = benchmark.shifts([seed], suite.dim) * (suite.placement != "published")
            rotations = np.tile(np.eye(size), (blocks, 1, 1))
            if suite.placement == "rotated":
                rotations = benchmark.rotations(range(seed * blocks, (seed + 1) * blocks), size)
            rows.append((FUNCTIONS.index(name), shift.reshape(blocks, size), rotations))
    return Problem(*map(np.array, zip(*rows, strict=True)))
