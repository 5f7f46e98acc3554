"""Objectives from evosax and diffrax, against their formulas in NumPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evosax.problems import BBOBProblem
from support import QUICK

from cedagp_jax import sweep

TIMES = np.linspace(0, 2, 5)


@pytest.fixture(autouse=True)
def as_jax_comes():
    """Users have 64 bits off, and a sweep then refuses callbacks that compute."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


def test_an_evosax_problem_with_a_key_for_each_seed():
    at = np.array([1.5, -2.25])
    problem = BBOBProblem("sphere", 2, x_opt=jnp.array(at), f_opt=7.0)
    keys = jax.random.split(jax.random.key(0), 2)
    state = problem.init(keys[0])

    def fun(x, key):
        return problem.eval(key, x[None], state)[0]

    bounds = [problem.x_range] * 2
    result = sweep(fun, bounds, seeds=2, max_evals=400, per_seed=keys, keep_points=True, **QUICK)
    # evosax adds 1.01e-8 to stabilise its noise models.
    np.testing.assert_allclose(result.ys, np.sum((result.xs - at) ** 2, axis=-1) + 7, atol=2e-8)
    np.testing.assert_allclose(result.x, [at, at], atol=1e-3)


def logistic(start, rate):
    return 1 / (1 + (1 / start - 1) * np.exp(-rate * TIMES))


def test_a_diffrax_model_whose_solve_may_fail():
    def misfit(x):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: rate * y * (1 - y)),
            diffrax.Tsit5(),
            *(0, 2, 0.1, x[0], x[1]),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=1e-12),
            max_steps=200,
            throw=False,
        )
        return jnp.sum((solution.ys - logistic(0.2, 1.3)) ** 2)

    bounds = [(-0.3, 0.9), (0.5, 3)]
    result = sweep(misfit, bounds, seeds=2, max_evals=400, keep_points=True, **QUICK)
    start, rate = result.xs[..., :1], result.xs[..., 1:]
    exact = np.sum((logistic(start, rate) - logistic(0.2, 1.3)) ** 2, axis=-1)
    grows, explodes = start[..., 0] > 0, (start < 0)[..., 0] & (logistic(start, rate)[..., -1] > 0)
    np.testing.assert_allclose(result.ys[grows], exact[grows], rtol=1e-6, atol=1e-11)
    assert explodes.any() and not np.isfinite(result.ys[explodes]).any()
    np.testing.assert_allclose(result.x, [[0.2, 1.3]] * 2, atol=1e-2)
