"""Test functions and real problems."""

from cedagp_jax.problems.benchmarks import BENCHMARKS, Benchmark
from cedagp_jax.problems.kinetics import KINETICS, Fit

__all__ = ["BENCHMARKS", "KINETICS", "Benchmark", "Fit"]
