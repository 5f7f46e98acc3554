"""Constraints, integers and noise: refusals, and the parts that need no compiled method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from host_support import SQUARE, Recorded
from scipy.optimize import LinearConstraint, NonlinearConstraint

from cedagp_jax import minimize
from cedagp_jax.algorithms.plus.grid import Axis, Grid
from cedagp_jax.cli.problem_file import read_problem
from cedagp_jax.distributions.adaptive import round_gaussian
from cedagp_jax.drivers.placement import EngineeringProposer
from cedagp_jax.space.box import make_box
from cedagp_jax.space.cheap import make_cheap
from cedagp_jax.space.region import Region
from cedagp_jax.space.repair import Repair
from experiments.engineering.constrained import confirmed_best
from experiments.engineering.designs import DESIGNS

HALF_PLANE = LinearConstraint([1, 1], ub=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "eda", "constraints": HALF_PLANE}, "'eda' does not support constraints"),
        ({"method": "ceda-gp", "noisy": True, "integrality": 1}, "support integrality or noisy"),
        ({"method": "eda", "expensive_constraints": 1}, "does not support expensive_constraints"),
        ({"noisy": True, "options": {"use_gp": False}}, "need use_gp=True"),
        ({"constraints": [HALF_PLANE, np.sum]}, r"constraints\[1\] must be a LinearConstraint"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, "3 columns, but there are 2 variables"),
        ({"constraints": LinearConstraint([1, np.nan], 0)}, "coefficient that is not finite"),
        ({"constraints": LinearConstraint([1, 1], 1, 0)}, "limits that nothing satisfies"),
        ({"constraints": NonlinearConstraint(np.prod, 0, 0)}, "only linear ones"),
        ({"constraints": NonlinearConstraint(np.abs, 0, [1, 2, 3])}, "one number or 2"),
        ({"constraints": NonlinearConstraint(lambda x: None, 0, 1)}, "but returned None"),
        ({"constraints": HALF_PLANE, "x0": [1, 0.5]}, "x0 breaks the constraints by 1.5"),
        ({"expensive_constraints": True}, "expensive_constraints must be a whole number"),
        ({"expensive_constraints": 10**9}, "too many constraints"),
        ({"expensive_constraints": 1, "warm_start": ([[0, 0]], [1])}, r"shape \(n, 2\), the exp"),
        ({"integrality": [True] * 3}, "integrality must be True, False or 2 such flags"),
        ({"integrality": [0, 1], "x0": [0.5, 0.5]}, r"x\[1\] = 0.5, which is no whole number"),
        ({"integrality": True, "bounds": [(0, 1), (0.2, 0.8)]}, r"x\[1\].* hold no whole number"),
        ({"noisy": "no"}, "noisy must be True or False"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(arguments, message):
    fun = Recorded()
    with pytest.raises(ValueError, match=message):
        minimize(fun, **{"bounds": SQUARE, "max_evals": 5, **arguments})
    assert not fun.calls


@pytest.mark.parametrize("returned", [1.0, [1, 2], (1, [2, 3, 4]), (1, ["2", 3]), {1, 2, 3}, None])
def test_a_wrong_set_of_outputs_is_named(returned):
    with pytest.raises(
        ValueError, match="a value and 2 of the expensive constraints, but returned"
    ):
        minimize(lambda x: returned, SQUARE, x0=[0, 0], max_evals=1, expensive_constraints=2)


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
    for tenths in (
        LinearConstraint([0.1], ub=0.3),
        NonlinearConstraint(lambda x: 0.1 * x, -1, 0.3),
    ):
        cheap = make_cheap(tenths, np.zeros(1))
        assert cheap.violation(np.array([3.0])) == 0 < cheap.violation(np.array([3 + 1e-9]))


def test_repair_keeps_an_equality_among_integers():
    coins = LinearConstraint([2, 3, 7], 40, 40)
    region = Region(make_box([(0, 20)] * 3), np.ones(3, bool), make_cheap(coins, np.zeros(3)))
    repair, units = Repair(region), np.random.default_rng(0).random((40, 2))
    points = np.array([repair.feasible(unit, repair.least_violating) for unit in units])
    assert np.all(points @ [2, 3, 7] == 40) and np.all(points % 1 == 0) and points.min() >= 0
    assert len(np.unique(points, axis=0)) > 10


def test_the_method_and_the_host_round_alike():
    box = make_box([(-3, 4), (1, 1000), (0, 1)], [False, True, False])
    region = Region(box, np.array([True, True, False]), make_cheap(None, box.lower))
    units = np.random.default_rng(0).random((200, 3))
    points = np.array([region.point(unit) for unit in units])
    np.testing.assert_allclose(jax.jit(region.grid.snap)(units), region.to_unit(points))
    assert set(points[:, 0]) == set(range(-3, 5))


def test_an_integer_keeps_its_deviation_while_a_real_converges():
    narrow = jax.jit(round_gaussian)(jnp.array([0.45, 0.5]), jnp.array(1e-6))
    widened = jax.jit(Grid(2, (Axis(0, 1, 10, False),)).keep_moving)(narrow)
    deviations = float(widened.step) * np.diag(widened.shape)
    assert deviations[0] > 0.05 and deviations[1] == pytest.approx(1e-6)
    np.testing.assert_allclose(np.dot(widened.shape, widened.inverse), np.eye(2), atol=1e-12)


def test_under_noise_a_repeat_is_paid_for_and_replayed(monkeypatch, tmp_path):
    told = []

    def stay(self, *arguments):
        self.points = np.zeros((2, 2))

    monkeypatch.setattr(EngineeringProposer, "__init__", stay)
    monkeypatch.setattr(EngineeringProposer, "advance", lambda self, values: told.extend(values))
    monkeypatch.setattr(EngineeringProposer, "recommend", lambda self: (None, np.nan, np.nan))
    values = iter(range(9))
    for max_evals in (3, 6):
        told.clear()
        arguments = {"max_evals": max_evals, "noisy": True, "checkpoint": tmp_path / "run"}
        result = minimize(lambda x: next(values), SQUARE, **arguments)
    assert result.ys.tolist() == told == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("c = 3", "constraint c must look like"),
        ("c = { sum = { a = 1 } }", "needs a limit"),
        ("c = { sum = { b = 1 }, upper = 1 }", "unknown variable in constraint c, 'b'"),
        ("c = { sum = { a = 1 }, upper = '1' }", "upper of constraint c must be a finite number"),
        ("c = { pattern = '(.)', uper = 1 }", "did you mean 'upper'"),
        ("c = { pattern = 'c', upper = 1 }", "pattern of constraint c needs one group"),
        ("c = { pattern = '(.)', lower = 1, upper = 1 }", "only linear ones"),
        ("value = { pattern = '(.)', upper = 1 }", "cannot be named 'value'"),
    ],
)
def test_a_bad_constraint_in_a_problem_file_is_named(line, message, tmp_path):
    opening = 'command = ["echo", "{a}"]\nmax_evals = 1\n[variables]\na = { bounds = [0, 1] }'
    (tmp_path / "problem.toml").write_text(f"{opening}\n[constraints]\n{line}\n")
    with pytest.raises(ValueError, match=message):
        read_problem(tmp_path / "problem.toml", {})


@pytest.mark.parametrize("name", DESIGNS)
def test_scipy_confirms_the_best_known_designs(name):
    assert confirmed_best(DESIGNS[name]) == pytest.approx(DESIGNS[name].best, rel=3e-5)
