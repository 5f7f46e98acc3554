"""Equalities that are nonlinear, or written as two inequalities."""

import json

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import Recorded, assert_same_history

from cedagp_jax import minimize, scipy_method
from cedagp_jax.space.box import make_box
from cedagp_jax.space.constraints import make_cheap
from cedagp_jax.space.region import Region
from cedagp_jax.space.repair import Repair

ONES, CUBE = np.ones(3), [(0, 10)] * 3
TOTAL = LinearConstraint(ONES, 10, 10)
SURFACE = NonlinearConstraint(lambda x: x @ x, 1, 1)
PAIRS = [
    [LinearConstraint(ONES, lb=10), LinearConstraint(ONES, ub=10)],
    [LinearConstraint([ONES, -ONES], ub=[10, -10])],
    [LinearConstraint(0.1 * ONES, 1, 7), LinearConstraint(-0.07 * ONES, lb=-0.7)],
    [NonlinearConstraint(np.sum, 10, np.inf), NonlinearConstraint(np.sum, -np.inf, 10)],
    [NonlinearConstraint(lambda x: [sum(x) - 10, 1 - np.mean(x) * 0.3], 0, np.inf)],
    [LinearConstraint(ONES, lb=10), NonlinearConstraint(np.sum, -np.inf, 10)],
]


def cost(x):
    return x**2 @ [1, 2, 2]


def region_of(bounds, constraints, integers=False):
    box = make_box(bounds)
    cheap = make_cheap(constraints, box, box, box.lower)
    return Region(box, np.broadcast_to(integers, len(bounds)), cheap)


@pytest.mark.parametrize("pair", PAIRS)
def test_two_inequalities_that_meet_are_solved_for_a_variable(pair):
    region = region_of(CUBE, pair)
    x = region.point(np.array([0.2, 0.3]))
    assert region.admits(x) and x.sum() == pytest.approx(10, rel=1e-14)
    assert not region.admits(x + 1e-7)


@pytest.mark.parametrize(
    "pair",
    [
        [LinearConstraint(ONES, lb=10), LinearConstraint(ONES, ub=10 + 1e-8)],
        [LinearConstraint(ONES, lb=10), LinearConstraint([1, 1, 1 + 1e-8], ub=10)],
        [LinearConstraint(ONES, lb=10), LinearConstraint(-ONES, ub=-10)],
        [NonlinearConstraint(lambda x: [x @ x - 9, 9 + 1e-7 - x @ x], 0, np.inf)],
        [NonlinearConstraint(lambda x: [x[0] < 9.999, -1.0 * (x[1] < 9.999)], 0, np.inf)],
    ],
)
def test_other_inequalities_stay_what_they_are(pair):
    cheap = region_of(CUBE, pair).cheap
    assert not len(cheap.totals) and not len(cheap.nonlinear_equalities.totals)


def test_a_pair_makes_the_run_of_the_one_equality_and_is_saved_as_written(tmp_path):
    one = minimize(cost, CUBE, max_evals=30, constraints=TOTAL)
    two = minimize(cost, CUBE, max_evals=30, constraints=PAIRS[0], checkpoint=tmp_path / "run")
    assert_same_history(two, one)
    # As releases that took them for inequalities did, so that their checkpoints match.
    assert json.loads((tmp_path / "run").read_text().splitlines()[0])["run"]["constraints"] == {
        "inequalities": [[[1, 1, 1], [10, None]], [[1, 1, 1], [None, 10]]],
        "equalities": [],
        "nonlinear_limits": [],
    }


@pytest.mark.parametrize(
    ("dim", "constraints", "lowest", "budget"),
    [
        (2, SURFACE, -np.sqrt(2), 100),
        (2, NonlinearConstraint(lambda x: [x @ x - 1, 3 - 3 * x @ x], 0, np.inf), -np.sqrt(2), 100),
        (3, [SURFACE, NonlinearConstraint(lambda x: x[:2] @ x[:2], 0.5, 0.5)], -1 - 0.5**0.5, 150),
        (2, [SURFACE, NonlinearConstraint(lambda x: x, [-0.6, -5], np.inf)], -1.4, 150),
    ],
)
def test_the_least_sum_on_a_curve_is_found_without_leaving_it(dim, constraints, lowest, budget):
    fun, search = Recorded(np.sum), {"constraints": constraints, "target": lowest + 1e-4}
    runs = (minimize(fun, [(-2, 2)] * dim, max_evals=budget, seed=s, **search) for s in range(3))
    assert any(result.success and result.fun >= lowest - 1e-8 for result in runs)
    np.testing.assert_allclose(np.linalg.norm(fun.calls, axis=1), 1, rtol=1e-9)


@pytest.mark.parametrize(
    ("bounds", "constraints", "integers"),
    [
        ([(-2, 2)] * 5, SURFACE, False),
        ([(0, 0.7)] * 3, SURFACE, False),
        ([(0, 1)] * 3, [SURFACE, LinearConstraint(ONES, 1.5, 1.5)], False),
        ([(0, 1e-6), (0, 1e6)], NonlinearConstraint(lambda x: np.sqrt(x).prod(), 0.5, 0.5), False),
        ([(1, 20), (0, 1)], NonlinearConstraint(np.prod, 3, 3), [True, False]),
        ([(1, 12)] * 2, NonlinearConstraint(np.prod, 12, 12), True),
    ],
)
def test_any_point_is_brought_to_the_equalities(bounds, constraints, integers):
    region = region_of(bounds, constraints, integers)
    repair, units = Repair(region), np.random.default_rng(0).random((12, len(region.searched)))
    points = np.array([repair.feasible(unit, repair.least_violating) for unit in units])
    assert all(map(region.admits, points)) and not (points[:, region.integers] % 1).any()
    assert len(np.unique(points, axis=0)) >= (3 if np.all(integers) else 6)


@pytest.mark.slow
def test_single_feasible_points_are_paid_for_once():
    crossing = NonlinearConstraint(lambda x: [x @ x, x[1] - x[0] ** 2], [1, 0], [1, 0])
    result = minimize(np.sum, [(-2, 2)] * 2, max_evals=30, constraints=crossing)
    assert result.success and result.nfev <= 2


def test_an_equality_that_nothing_satisfies_costs_nothing():
    result = minimize(np.sum, [(2, 3)] * 2, max_evals=5, constraints=SURFACE)
    assert (result.success, result.nfev) == (False, 0) and result.maxcv == pytest.approx(7)


def test_a_warm_start_off_the_curve_is_not_the_best():
    search = {"constraints": SURFACE, "warm_start": ([[-1, -1]], [-2])}
    assert minimize(np.sum, [(-2, 2)] * 2, max_evals=9, **search).fun > -1.42


@pytest.mark.parametrize("bounds", [None, [(-2, 2)] * 2, [(-1e9, 1e9)] * 2])
@pytest.mark.parametrize("kinds", [{"eq": 1}, {"ineq": 1, "INEQ": -1}])
def test_scipys_dicts_from_a_start_that_misses(bounds, kinds):
    def wave(x, sign):
        return sign * (x[0] + 0.1 * np.sin(x[1]) - 1)

    dicts = [{"type": kind, "fun": wave, "args": [sign]} for kind, sign in kinds.items()]
    search = {"bounds": bounds, "constraints": dicts, "options": {"max_evals": 6}}
    result = scipy.optimize.minimize(np.sum, [0.5, 1], method=scipy_method, **search)
    assert result.success and np.abs(wave(result.xs.T, 1)).max() < 1e-8
