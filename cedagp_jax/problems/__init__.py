"""Test functions and real problems, each under its own name too: `ackley.problem(10)`."""

from cedagp_jax.problems.benchmarks import BENCHMARKS, Benchmark
from cedagp_jax.problems.kinetics import KINETICS, Fit

quadric = BENCHMARKS["quadric"]
rosenbrock = BENCHMARKS["rosenbrock"]
ackley = BENCHMARKS["ackley"]
griewank = BENCHMARKS["griewank"]
rastrigin = BENCHMARKS["rastrigin"]
schaffer_f7 = BENCHMARKS["schaffer_f7"]
alpha_pinene = KINETICS["alpha_pinene"]
alpha_pinene_log = KINETICS["alpha_pinene_log"]
gas_oil = KINETICS["gas_oil"]

__all__ = ["BENCHMARKS", "KINETICS", "Benchmark", "Fit", *BENCHMARKS, *KINETICS]
