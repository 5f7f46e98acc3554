"""Expensive constraints, end to end. All share one shape, so the search compiles once."""

import dataclasses
import pickle

import chex
import jax
import numpy as np
import pytest
from support import SQUARE, Recorded, assert_same_history, lens, sphere, work

from cedagp_jax import Optimizer, make_method, minimize, read_history
from cedagp_jax.algorithms.plus.grid import Axis, Grid
from cedagp_jax.algorithms.plus.settings import Parts

LENS_OPTIMUM = 0.5 - np.sqrt(0.75)


def solve(fun=lens, max_evals=60, **arguments):
    return minimize(fun, SQUARE, max_evals=max_evals, expensive_constraints=2, **arguments)


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_expensive_constraints_are_met_at_any_scale(scale):
    fun = Recorded(lambda x: [lens(x)[0], scale * lens(x)[1][0], lens(x)[1][1]])
    result = solve(fun)
    assert result.success and result.maxcv == 0 and max(lens(result.x)[1]) <= 0
    assert result.fun == pytest.approx(LENS_OPTIMUM, abs=1e-4)
    assert result.ys[:, 0].min() < result.fun  # an infeasible point was lower
    np.testing.assert_array_equal(result.ys, [fun.fun(x) for x in fun.calls])


def test_they_are_met_with_eight_points_pending():
    optimizer = Optimizer(SQUARE, max_evals=120, expensive_constraints=2)
    work(optimizer, 120, [], lambda x: [lens(x)[0], *lens(x)[1]], 8)
    result = optimizer.result()
    assert max(lens(result.x)[1]) <= 0 and result.fun == pytest.approx(LENS_OPTIMUM, abs=1e-4)


def ripples(x):
    z = 5 * x - [2.2, -3.1]
    return np.sum(z**2 + 20 * np.sin(np.pi * z) ** 2)


@pytest.mark.parametrize("limit", [9, 0.6])  # the second cuts off a part of the box
def test_constraints_that_do_not_bind_leave_the_sub_vectors_at_work(limit):
    result = solve(lambda x: [ripples(x), x[1] - limit, -1], 400, target=1e-12)
    assert result.success


def test_all_parts_together_are_pure_and_take_a_vmap():
    plain, params = make_method("ceda-gp-plus", 2)
    parts = Parts(1, Grid(2, (Axis(0, 1, 10, False),)), noisy=True)
    method = dataclasses.replace(plain, parts=parts)

    def one_round(key):
        state, batch = method.ask(first := method.init(key, params), params)
        return first, method.tell(state, batch, batch.x, params)[0]

    keys = jax.random.split(jax.random.key(0), 3)
    chex.assert_trees_all_equal_shapes_and_dtypes(*jax.eval_shape(jax.vmap(one_round), keys))


def test_only_a_feasible_point_reaches_the_target():
    result = solve(x0=[0, -1], target=-0.36)
    assert result.success and result.ys[0, 0] < result.fun <= -0.36 and result.maxcv == 0


def test_with_nothing_feasible_the_least_violation_is_reported():
    result = solve(lambda x: [x[0], sphere(x) + 1, -1])
    assert not result.success and "no point was feasible" in result.message
    assert result.maxcv == result.ys[:, 1].min() == sphere(result.x) + 1 < 1.001


def test_a_constraint_that_is_not_finite_is_a_failure():
    def fun(x):
        return np.nan if x[1] > 0.3 else (lens(x)[0], [np.nan, 0]) if x[0] > 0.2 else lens(x)

    result = solve(fun, 100)
    failed = (result.xs[:, 1] > 0.3) | (result.xs[:, 0] > 0.2)
    assert result.nfail == failed.sum() > 0 and np.isnan(result.ys[failed]).all()
    assert result.fun == pytest.approx(LENS_OPTIMUM, abs=0.01)


def test_constraint_values_survive_a_checkpoint_and_a_warm_start(tmp_path):
    path, fun = tmp_path / "run.jsonl", Recorded(lens)
    first = solve(fun, 1, checkpoint=path)
    assert solve(max_evals=3, warm_start=read_history(path)).ys[0].tolist() == first.ys[0].tolist()
    solve(fun, 25, checkpoint=path)
    assert_same_history(solve(fun, 40, checkpoint=path), solve(max_evals=40))
    assert len(fun.calls) == 40
    with pytest.raises(ValueError, match="another problem.*expensive_constraints"):
        minimize(sphere, SQUARE, max_evals=50, checkpoint=path)


def test_ask_and_tell_take_rows_and_pickle():
    optimizer = Optimizer(SQUARE, max_evals=20, expensive_constraints=2)
    with pytest.raises(ValueError, match="a value and 2 of the expensive constraints"):
        optimizer.tell(optimizer.ask()[0], 1.0)
    while len(points := optimizer.ask()):
        optimizer.tell(points, [lens(x) for x in points])
        optimizer = pickle.loads(pickle.dumps(optimizer))
    assert_same_history(optimizer.result(), solve(max_evals=20))
