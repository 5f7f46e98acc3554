"""The six test functions, against their formulas written out."""

import numpy as np
import pytest
from scipy.optimize import rosen
from scipy.stats import kstest

from cedagp_jax.problems import BENCHMARKS

FORMULAS = {
    "quadric": lambda x: sum(x[: i + 1].sum() ** 2 for i in range(len(x))),
    "rosenbrock": rosen,
    "ackley": lambda x: (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2)))
        - np.exp(np.cos(2 * np.pi * x).mean())
    ),
    "griewank": lambda x: (
        1 + x @ x / 4000 - np.prod([np.cos(v / np.sqrt(i)) for i, v in enumerate(x, 1)])
    ),
    "rastrigin": lambda x: np.sum(x**2 - 10 * np.cos(2 * np.pi * x) + 10),
    "schaffer_f7": lambda x: sum(
        r**0.5 * (np.sin(50 * r**0.2) ** 2 + 1) for r in np.hypot(x[:-1], x[1:])
    ),
}


@pytest.mark.parametrize("name", BENCHMARKS)
def test_formula_and_moved_optimum(name):
    benchmark = BENCHMARKS[name]
    x, shift = benchmark.shifts([0, 1], 4)
    assert benchmark.fun(x) == pytest.approx(FORMULAS[name](x), rel=1e-12)
    assert 0 < np.abs(shift).max() <= 0.6 * benchmark.half_width
    for d in (1, 4):
        optimum = shift[:d] + (name == "rosenbrock")
        assert abs(benchmark.moved(optimum, shift[:d])) < 1e-20 < benchmark.moved(x[:d], shift[:d])


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_rotation_turns_the_function_about_its_moved_optimum(name):
    benchmark, centre = BENCHMARKS[name], float(name == "rosenbrock")
    (x, shift), (rotation,) = benchmark.shifts([0, 1], 4), benchmark.rotations([1], 4)
    turned = shift + centre + rotation.T @ x
    assert benchmark.rotated(turned, (shift, rotation)) == pytest.approx(FORMULAS[name](centre + x))
    assert abs(benchmark.rotated(shift + centre, (shift, rotation))) < 1e-20
    assert np.abs(shift + centre).max() < benchmark.half_width


def test_rotations_are_uniform_and_belong_to_their_seeds():
    benchmark = BENCHMARKS["ackley"]
    rotations = benchmark.rotations(range(500), 3)
    np.testing.assert_allclose(rotations @ rotations.mT - np.eye(3), 0, atol=1e-14)
    np.testing.assert_allclose(np.linalg.det(rotations), 1)
    # By Archimedes' theorem, each coordinate of a uniform direction in space is uniform.
    assert kstest(rotations.reshape(-1, 9), "uniform", (-1, 2)).pvalue.min() > 1e-3
    np.testing.assert_array_equal(benchmark.rotations([7], 3)[0], rotations[7])
    assert benchmark.rotations([0], 1).tolist() == [[[1]]]
    with pytest.raises(ValueError, match="a shift and a rotation"):
        benchmark.rotated(np.zeros(2), np.eye(2))
