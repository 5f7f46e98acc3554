"""The paper's six test functions, in any dimension. Each has minimum 0."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from cedagp_jax.checks import as_floats, check_count
from cedagp_jax.numerics.signatures import shapes
from cedagp_jax.space.problem import Problem


@shapes(x="d")
def quadric(x: Array) -> Array:
    """Σ_i (Σ_{j≤i} x_j)²"""
    return jnp.sum(jnp.cumsum(x) ** 2)


@shapes(x="d")
def rosenbrock(x: Array) -> Array:
    """Σ 100 (x_{i+1} − x_i²)² + (1 − x_i)². With one variable, (1 − x)²."""
    head, tail = (x[:-1], x[1:]) if len(x) > 1 else (x, x**2)
    return jnp.sum(100 * (tail - head**2) ** 2 + (1 - head) ** 2)


@shapes(x="d")
def ackley(x: Array) -> Array:
    """20 + e − 20 exp(−0.2 √mean(x²)) − exp(mean(cos 2πx)), without cancellation near 0."""
    funnel = -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return funnel - jnp.e * jnp.expm1(jnp.mean(jnp.cos(2 * jnp.pi * x)) - 1)


@shapes(x="d")
def griewank(x: Array) -> Array:
    """1 + Σ x²/4000 − Π cos(x_i/√i)"""
    index = jnp.arange(1, len(x) + 1, dtype=x.dtype)
    return 1 - jnp.prod(jnp.cos(x / jnp.sqrt(index))) + jnp.sum(x**2) / 4000


@shapes(x="d")
def rastrigin(x: Array) -> Array:
    """Σ x² − 10 cos 2πx + 10"""
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


@shapes(x="d")
def schaffer_f7(x: Array) -> Array:
    """Σ s^0.25 (sin²(50 s^0.1) + 1), s = x_i² + x_{i+1}². With one variable, s = x²."""
    s = x[:-1] ** 2 + x[1:] ** 2 if len(x) > 1 else x**2
    return jnp.sum(s**0.25 * (jnp.sin(50 * s**0.1) ** 2 + 1))


class Benchmark(NamedTuple):
    """A function `fun` on the box ±`half_width`."""

    fun: Callable[[Array], Array]
    half_width: float

    def bounds(self, dim: int) -> list[tuple[float, float]]:
        return [(-self.half_width, self.half_width)] * dim

    def problem(self, dim: int, shift: ArrayLike | None = None) -> Problem:
        """In `dim` variables, with its optimum moved by any `shift` (dim,)."""
        bounds = self.bounds(check_count("dim", dim))
        if shift is None:
            return Problem(self.fun, bounds)
        if np.shape(shift) not in ((), (dim,)):
            raise ValueError(f"shift must be one number or {dim}, not of shape {np.shape(shift)}")
        offset: Any = as_floats("shift", shift)
        return Problem(functools.partial(self.moved, shift=offset), bounds)

    @shapes(x="d", shift="d|1|")
    def moved(self, x: Array, shift: Array) -> Array:
        """f(x − shift): the function with its optimum moved."""
        return self.fun(x - shift)

    def shifts(self, seeds: Iterable[int], dim: int) -> np.ndarray:
        """One shift per seed, (seeds, dim), uniform in ±0.6 of the half-width."""
        draws = [np.random.default_rng(seed).uniform(-0.6, 0.6, dim) for seed in seeds]
        return self.half_width * np.array(draws)

    def rotated(self, x: Array, placement: tuple[Array, Array]) -> Array:
        """`moved`, and then turned about its optimum. `placement` is (shift, rotation)."""
        shapes = [jnp.shape(part) for part in placement]
        if shapes != [(len(x),), (len(x), len(x))]:
            raise ValueError(
                f"rotated needs a shift and a rotation for {len(x)} variables, not shapes "
                f"{shapes}: pass per_seed=(shifts, rotations)"
            )
        shift, rotation = placement
        centre = optimum(self)
        return self.fun(jnp.matmul(rotation, x - shift - centre, precision="highest") + centre)

    def rotations(self, seeds: Iterable[int], dim: int) -> np.ndarray:
        """One rotation per seed, (seeds, dim, dim), uniform, and independent of `shifts`."""
        return np.array([_rotation(np.random.default_rng([seed, 1]), dim) for seed in seeds])


def optimum(benchmark: Benchmark) -> float:
    """Every coordinate of the optimum, before it is moved."""
    return 1.0 if benchmark.fun is rosenbrock else 0.0


def _rotation(generator: np.random.Generator, dim: int) -> np.ndarray:
    """Not SciPy's, which does not promise a seed the same matrix in every release."""
    q, r = np.linalg.qr(generator.standard_normal((dim, dim)))
    q *= np.sign(np.diag(r))  # QR's own choice of signs is biased
    q[:, 0] *= np.sign(np.linalg.det(q))
    return q


BENCHMARKS = {
    "quadric": Benchmark(quadric, 100.0),
    "rosenbrock": Benchmark(rosenbrock, 50.0),
    "ackley": Benchmark(ackley, 30.0),
    "griewank": Benchmark(griewank, 300.0),
    "rastrigin": Benchmark(rastrigin, 5.12),
    "schaffer_f7": Benchmark(schaffer_f7, 100.0),
}
