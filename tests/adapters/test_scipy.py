"""`scipy_method` against SciPy's conventions."""

import itertools
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint
from support import QUICK, SQUARE, Recorded, assert_same_history, sphere

from cedagp_jax import minimize, scipy_method


def solve(fun=sphere, x0=(0, 0), bounds=SQUARE, method=QUICK, options=(), **keywords):
    options = {"max_evals": 40, **method, **dict(options)}
    return scipy.optimize.minimize(
        fun, x0, method=scipy_method, bounds=bounds, options=options, **keywords
    )


@pytest.mark.parametrize("disp", [False, True])
def test_tol_and_disp_are_taken(capsys, disp):
    result = solve(tol=1e-6, options={"disp": disp})
    assert (result.status, result.success, result.nfev) == (0, True, 40)
    assert capsys.readouterr().out.count(result.message) == disp


def test_a_failure_has_status_1():
    assert solve(lambda x: np.nan).status == solve(options={"target": -1}).status == 1


@pytest.mark.parametrize(
    "callback", [lambda xk: [xk], lambda xk: xk, lambda xk: 1, lambda xk: "ok", deque().append]
)
def test_what_a_callback_returns_does_not_stop_the_run(callback):
    assert solve(callback=callback).nfev == 40


@pytest.mark.parametrize("stop", [lambda xk: True, lambda xk: np.True_, lambda xk: next(iter([]))])
def test_stop_iteration_and_true_stop_it_with_scipys_status(stop):
    result = solve(callback=stop)
    assert (result.nfev, result.status, result.success) == (1, 99, False)


@pytest.mark.parametrize("x0", [(0, 0), (0.9, 0)])
def test_inequalities_as_dicts_from_any_start(x0):
    # Two of them, as in test_cheap_constraints.py, so that both use one compiled method.
    constraints = [
        {"type": "ineq", "fun": lambda x: 0.1 - x[0]},
        {"type": "INEQ", "fun": lambda x, most: most - x[1], "args": (0.2,), "jac": None},
    ]
    fun = Recorded()
    result = solve(fun, x0, method={}, constraints=constraints)
    assert result.status == 0 and result.x == pytest.approx([0.1, 0.2], abs=1e-4)
    assert (np.array(fun.calls) <= [0.1, 0.2]).all() and fun.calls[0][1] == pytest.approx(
        0, abs=1e-6
    )


def test_a_linear_equality_as_a_dict():
    shares = {"type": "eq", "fun": lambda x, total: np.sum(x) - total, "args": [1]}
    result = solve(lambda x: x**2 @ [1, 2, 2], [1, 1, 1], [(0, 1)] * 3, {}, constraints=shares)
    assert result.status == 0 and result.x == pytest.approx([0.5, 0.25, 0.25], abs=1e-2)
    np.testing.assert_allclose(result.xs.sum(axis=1), 1)


def test_an_equality_that_only_seemed_linear_is_no_success():
    dented = {"type": "eq", "fun": lambda x: x[0] - 0.5 + (abs(x[0] - 0.5) < 1e-6)}
    result = solve(x0=[0], bounds=[(0, 1)], method={}, constraints=dented)
    assert result.status == 1 and "constraints[0] does not hold at x" in result.message


def test_constraints_that_nothing_satisfies_cost_nothing():
    result = solve(method={}, constraints={"type": "ineq", "fun": lambda x: x[0] - 2})
    assert (result.status, result.nfev) == (1, 0) and result.maxcv == pytest.approx(1, abs=1e-3)


def test_scipy_passes_its_constraints_on():
    band = LinearConstraint([1, 1], -0.5, 0.5)
    result = scipy.optimize.minimize(
        np.sum, [0, 0], method=scipy_method, bounds=SQUARE, constraints=band, options={"maxfev": 30}
    )
    assert result.fun == pytest.approx(-0.5, abs=1e-3)


def through_scipy(bounds=SQUARE, options=None, **keywords):
    options = {"max_evals": 60, **QUICK} if options is None else options
    return scipy.optimize.minimize(
        sphere, [0, 0], method=scipy_method, bounds=bounds, options=options, **keywords
    )


@pytest.mark.parametrize("bounds", [SQUARE, scipy.optimize.Bounds(-1, 1)])
def test_scipy_makes_the_same_run(bounds):
    assert_same_history(
        through_scipy(bounds), minimize(sphere, SQUARE, max_evals=60, x0=[0, 0], **QUICK)
    )


def test_scipy_callbacks_of_both_kinds():
    points, values = [], []
    result = through_scipy(callback=lambda xk: points.append(xk))
    through_scipy(callback=lambda intermediate_result: values.append(intermediate_result.fun))
    assert sphere(points[-1]) == values[-1] == result.fun


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"bounds": [(1, None)] * 3}, "the bounds have 3 variables"),
        ({"options": {}}, "needs a budget"),
        ({"options": {"maxiter": 5}}, "valid: max_evals"),
        ({"constraints": {"type": "ineq"}}, "needs a 'type' and a function"),
        ({"constraints": {"type": "<", "fun": sphere}}, "valid: eq, ineq"),
    ],
)
def test_scipy_is_told_what_does_not_fit(keywords, complaint):
    with pytest.raises(ValueError, match=complaint):
        through_scipy(**keywords)


@pytest.mark.parametrize("threads", [1, 4])
def test_with_jac_each_value_is_that_of_its_own_point(threads):
    calls = itertools.count(1)

    def fun(x):
        if next(calls) % 4 == 0:
            raise OSError("the licence server is busy")
        return sphere(x), 2 * (x - 0.3)

    with ThreadPoolExecutor(threads) as pool:
        result = solve(fun, jac=True, options={"retries": 9, "workers": pool})
    assert result.nretry >= 13 and result.ys.tolist() == list(map(sphere, result.xs))


@pytest.mark.parametrize("bounds", [[(-1, 1)], np.array([[-1, 1]]), zip([-1, -1], [1, 1])])  # noqa: B905
def test_one_pair_stands_for_all_and_x0_is_moved_inside(bounds):
    assert_same_history(solve(x0=[5, 0], bounds=bounds), solve(x0=[1, 0]))
