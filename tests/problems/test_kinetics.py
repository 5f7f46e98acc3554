"""The kinetics fits against SciPy's integrator, and the example program against them."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from support import ROOT

from cedagp_jax import read_history
from cedagp_jax.cli import main
from cedagp_jax.problems import KINETICS
from cedagp_jax.space.box import make_box

OPTIMA = {
    "alpha_pinene": 1e-5 * np.array([5.926, 2.963, 2.047, 27.45, 3.998]),
    "gas_oil": np.array([11.847, 8.345, 1.001]),
}


def pinene_slope(t, y, p):
    return [
        -(p[0] + p[1]) * y[0],
        p[0] * y[0],
        p[1] * y[0] - (p[2] + p[3]) * y[2] + p[4] * y[4],
        p[2] * y[2],
        p[3] * y[2] - p[4] * y[4],
    ]


def oil_slope(t, y, p):
    return [-(p[0] + p[2]) * y[0] ** 2, p[0] * y[0] ** 2 - p[1] * y[1]]


def integrated_misfit(name, p):
    slope, start = (oil_slope, [1, 0]) if name == "gas_oil" else (pinene_slope, [100, 0, 0, 0, 0])
    table = np.loadtxt(ROOT / f"cedagp_jax/problems/data/{name}.csv", delimiter=",", skiprows=1)
    t = table[:, 0]
    y = solve_ivp(slope, (0, t[-1]), start, "LSODA", t, args=(p,), rtol=1e-11, atol=1e-12).y
    return np.sum((y.T - table[:, 1:]) ** 2)


@pytest.mark.parametrize("name", KINETICS)
def test_the_misfit_is_accurate_over_the_whole_box(name):
    fit, draw = KINETICS[name], np.random.default_rng(0)
    box, dim = make_box(fit.bounds, fit.log_scale), len(fit.bounds)
    corners = [np.zeros(dim), np.ones(dim), *draw.integers(0, 2, (4, dim))]
    for p in box.from_unit(np.array([*corners, *draw.random((6, dim))])):
        with jax.enable_x64(False):
            value = fit.fun(p)
        assert value == pytest.approx(integrated_misfit(fit.fun.__name__, p), rel=1e-8)


@pytest.mark.parametrize("name", KINETICS)
def test_the_stated_minimum_is_the_minimum(name):
    fit = KINETICS[name]
    near = OPTIMA[fit.fun.__name__]
    polished = minimize(lambda scale: fit.fun(near * scale), np.ones(len(near)))
    assert polished.fun == pytest.approx(fit.minimum, rel=3e-7)


@pytest.mark.parametrize("name", OPTIMA)
def test_jax_traces_the_same_function(name):
    fun, p = KINETICS[name].fun, OPTIMA[name]
    assert jax.jit(fun)(p) == pytest.approx(fun(p), rel=1e-12)


@pytest.mark.slow
def test_the_example_program_computes_the_gas_oil_misfit(tmp_path):
    example, output = ROOT / "examples" / "gas_oil", tmp_path / "run"
    flags = ["--max-evals", "4", "--output", str(output)]
    assert main(["optimize", str(example / "problem.toml"), *flags]) == 0
    xs, ys = read_history(output / "history.csv", ["p1", "p2", "p3"])
    np.testing.assert_allclose(ys, [KINETICS["gas_oil"].fun(p) for p in xs], rtol=1e-6)
