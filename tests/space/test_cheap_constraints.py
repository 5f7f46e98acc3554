"""Cheap constraints hold at every point that is paid for."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import SQUARE, Recorded, lens, sphere

from cedagp_jax import minimize
from cedagp_jax.space.box import make_box
from cedagp_jax.space.constraints import make_cheap


@pytest.mark.parametrize(
    ("limits", "lowest"),
    [
        (lambda x: lens(x)[1], -np.sqrt(0.75)),
        (lambda x: [abs(x[0] - x[1]) - 1e-4, -0.5 - x[0]], -0.5001),  # a sliver
        (lambda x: [np.nan if x[0] < 0.2 else x[0] - 0.6, float(x[1] < 0)], None),  # no slopes
    ],
)
def test_no_evaluation_breaks_a_cheap_constraint(limits, lowest):
    fun, budget = Recorded(lambda x: x[1]), 40 if lowest else 14
    result = minimize(
        fun, SQUARE, max_evals=budget, constraints=NonlinearConstraint(limits, -np.inf, 0)
    )
    assert np.max([limits(x) for x in fun.calls]) <= 0
    assert len(np.unique(fun.calls, axis=0)) == budget
    assert lowest is None or result.fun == pytest.approx(lowest, abs=1e-3)


def test_an_equality_holds_with_a_log_scale_a_pin_and_a_redundant_row(tmp_path):
    bounds, fun = [(0.01, 1), (0, 1), (0, 0.5), (2, 2)], Recorded(lambda x: -x[2] + sphere(x[:1]))
    equality = LinearConstraint([[1, 1, 3, 1], [2, 2, 6, 2]], [3.5, 7], [3.5, 7])
    arguments = {"constraints": equality, "log_scale": [1, 0, 0, 0], "checkpoint": tmp_path / "run"}
    minimize(fun, bounds, max_evals=20, **arguments)
    result = minimize(fun, bounds, max_evals=70, **arguments)
    assert len(fun.calls) == 70
    np.testing.assert_allclose(np.dot(fun.calls, [1, 1, 3, 1]), 3.5, rtol=1e-12)
    assert np.all((np.transpose(bounds)[0] <= fun.calls) & (fun.calls <= np.transpose(bounds)[1]))
    np.testing.assert_allclose(result.x[:2], [0.3 - 1 / 6, 0], atol=5e-3)


def test_a_warm_start_that_breaks_a_cheap_constraint_is_not_the_best():
    band = LinearConstraint([1, 1], -0.5, 0.5)
    result = minimize(np.sum, SQUARE, max_evals=9, constraints=band, warm_start=([[-1, -1]], [-2]))
    assert result.success and result.fun >= -0.5 - 1e-9


@pytest.mark.parametrize("limits", [(3, np.inf), (3, 3)])
def test_impossible_cheap_constraints_cost_nothing(limits):
    fun = Recorded()
    result = minimize(fun, SQUARE, max_evals=5, constraints=LinearConstraint([1, 1], *limits))
    assert not fun.calls and not result.success and np.isnan(result.fun)
    np.testing.assert_allclose([*result.x, result.maxcv], 1, atol=0.02)


def test_equalities_that_leave_one_point_cost_one_evaluation():
    crossing = LinearConstraint([[1, 1], [1, -1]], [1, 0], [1, 0])
    result = minimize(np.sum, SQUARE, max_evals=5, constraints=crossing)
    assert result.success and result.nfev == 1 and result.x == pytest.approx([0.5, 0.5])


def test_rounding_does_not_break_a_limit():
    box = make_box([(0, 5)])
    for tenths in (
        LinearConstraint([0.1], ub=0.3),
        NonlinearConstraint(lambda x: 0.1 * x, -1, 0.3),
    ):
        cheap = make_cheap(tenths, box, box, np.zeros(1))
        assert cheap.violation(np.array([3.0])) == 0 < cheap.violation(np.array([3 + 1e-9]))
