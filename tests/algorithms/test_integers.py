"""Integer variables in the search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Recorded, sphere, work

from cedagp_jax import Optimizer, minimize
from cedagp_jax.algorithms.plus.grid import Axis, Grid
from cedagp_jax.distributions.adaptive import round_gaussian
from cedagp_jax.evolution import lines


@pytest.mark.parametrize("constant", [False, True])
def test_a_grid_is_paid_for_once_and_ends_the_run(constant, tmp_path):
    fun = Recorded(lambda x: 0 if constant else sphere(x))
    arguments = {"integrality": [True, True], "checkpoint": tmp_path / "run"}
    for max_evals in (22, 99, 99):
        result = minimize(fun, [(6.5, 12.9), (5, 9)], max_evals=max_evals, **arguments)
    assert sorted(map(tuple, fun.calls)) == [(a, b) for a in range(7, 13) for b in range(5, 10)]
    assert result.success and result.message == "the grid is exhausted"


def test_other_bounds_of_the_integers_need_no_new_compile(caplog):
    def search(bounds, optimum):
        fun = Recorded(lambda x: sphere(x - optimum))
        result = minimize(fun, bounds, max_evals=60, integrality=True, target=sphere(0 * optimum))
        return result.success

    assert search([(6.5, 12.9), (5, 9)], np.array([8, 6]))
    with jax.log_compiles():
        assert search([(-300, 900), (1000, 1040)], np.array([517, 1003]))
    assert "Compiling" not in caplog.text


def test_eight_pending_points_cover_a_grid_without_a_repeat():
    optimizer = Optimizer([(6.5, 12.9), (5, 9)], max_evals=99, integrality=[True, True])
    work(optimizer, 30, [], fun := Recorded(), 8)
    assert sorted(map(tuple, fun.calls)) == [(a, b) for a in range(7, 13) for b in range(5, 10)]
    assert not len(optimizer.ask(1))


def test_an_integer_keeps_its_deviation_while_a_real_converges():
    narrow = jax.jit(round_gaussian)(jnp.array([0.45, 0.5]), jnp.array(1e-6))
    widened = jax.jit(Grid(2, (Axis(0, 1, 10, False),)).keep_moving)(narrow)
    deviations = float(widened.step) * np.diag(widened.shape)
    assert deviations[0] > 0.05 and deviations[1] == pytest.approx(1e-6)
    np.testing.assert_allclose(np.dot(widened.shape, widened.inverse), np.eye(2), atol=1e-12)


def test_a_line_tries_each_whole_number_once():
    def snap(t):
        return (jnp.clip(jnp.floor(8 * t), 0, 7) + 0.5) / 8

    @jax.jit
    def trial(line):
        t = lines.next_position(line, jnp.bool_(False), 1e-15, 0.4, snap)
        return lines.insert(line, t, (t - 3.5 / 8) ** 2), t

    line, tried = lines.through(jnp.array(3.5 / 8), 16), []
    for _ in range(7):
        line, t = trial(line)
        tried.append(8 * float(t) - 0.5)
    assert sorted(tried) == [0, 1, 2, 4, 5, 6, 7]
