"""Constraints, integers and noise, end to end.

Compiling is what takes time here, so all share four shapes with the examples of the docs page.
"""

import csv
import pickle
import shutil

import numpy as np
import pytest
import scipy.optimize
from host_support import SQUARE, Recorded, assert_same_history, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint
from test_minimize_docs import ROOT, blocks

from cedagp_jax import Optimizer, minimize, read_history, scipy_method
from cedagp_jax.cli import main

LENS_OPTIMUM = 0.5 - np.sqrt(0.75)


def lens(x):
    """The cost falls toward the lower tip of two unit discs' overlap."""
    return x[1] + 0.5, [(x[0] - 0.5) ** 2 + x[1] ** 2 - 1, (x[0] + 0.5) ** 2 + x[1] ** 2 - 1]


def solve(fun=lens, max_evals=60, **arguments):
    return minimize(fun, SQUARE, max_evals=max_evals, expensive_constraints=2, **arguments)


def test_the_docs_examples_run():
    exec("\n".join(blocks("engineering.md", "python")), {})


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_expensive_constraints_are_met_at_any_scale(scale):
    fun = Recorded(lambda x: [lens(x)[0], scale * lens(x)[1][0], lens(x)[1][1]])
    result = solve(fun)
    assert result.success and result.maxcv == 0 and max(lens(result.x)[1]) <= 0
    assert result.fun == pytest.approx(LENS_OPTIMUM, abs=1e-4)
    assert result.ys[:, 0].min() < result.fun  # an infeasible point was lower
    np.testing.assert_array_equal(result.ys, [fun.fun(x) for x in fun.calls])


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


def test_scipy_passes_its_constraints_on():
    band = LinearConstraint([1, 1], -0.5, 0.5)
    result = scipy.optimize.minimize(
        np.sum, [0, 0], method=scipy_method, bounds=SQUARE, constraints=band, options={"maxfev": 30}
    )
    assert result.fun == pytest.approx(-0.5, abs=1e-3)


@pytest.mark.parametrize("constant", [False, True])
def test_a_grid_is_paid_for_once_and_ends_the_run(constant, tmp_path):
    fun = Recorded(lambda x: 0 if constant else sphere(x))
    arguments = {"integrality": [True, True], "checkpoint": tmp_path / "run"}
    for max_evals in (22, 99, 99):
        result = minimize(fun, [(6.5, 12.9), (5, 9)], max_evals=max_evals, **arguments)
    assert sorted(map(tuple, fun.calls)) == [(a, b) for a in range(7, 13) for b in range(5, 10)]
    assert result.success and result.message == "the grid is exhausted"


def noisy_sphere(seed):
    rng = np.random.default_rng(seed)
    return Recorded(lambda x: sphere(x) + 0.05 * rng.normal())


def test_the_recommendation_is_closer_than_the_luckiest_observation():
    runs = [minimize(noisy_sphere(s), SQUARE, max_evals=100, noisy=True, seed=s) for s in range(3)]
    errors = np.median([[sphere(run.recommended_x), sphere(run.x)] for run in runs], axis=0)
    assert errors[0] < min(errors[1], 0.005)
    for run in runs:
        assert run.fun == run.ys.min() < -0.05
        assert abs(run.estimated_fun - sphere(run.recommended_x)) < 3 * run.standard_error < 0.05
        assert np.std(run.xs[-20:], axis=0).min() > 0.01  # it has not collapsed


def test_a_resumed_noisy_run_recommends_the_same(tmp_path):
    whole, fun = minimize(noisy_sphere(0), SQUARE, max_evals=24, noisy=True), noisy_sphere(0)
    for max_evals in (13, 24, 24):
        resumed = minimize(
            fun, SQUARE, max_evals=max_evals, noisy=True, checkpoint=tmp_path / "run"
        )
    assert len(fun.calls) == 24
    assert_same_history(resumed, whole)
    assert resumed.estimated_fun == whole.estimated_fun


def test_a_noisy_run_that_always_fails_recommends_nothing():
    result = minimize(lambda x: np.nan, SQUARE, max_evals=12, noisy=True)
    assert not result.success and np.isnan([*result.recommended_x, result.estimated_fun]).all()


def test_the_example_problem_file_mixes_integers_with_both_kinds_of_constraint(tmp_path, capsys):
    folder = shutil.copytree(ROOT / "examples" / "beam", tmp_path / "beam")
    assert blocks("engineering.md", "toml") == [(folder / "problem.toml").read_text()]
    assert main(["optimize", str(folder / "problem.toml"), "--max-evals", "36", "--quiet"]) == 0
    assert "plies = 5\n  height = 1.82" in capsys.readouterr().out  # √(10/3), not the relaxed 4.7
    table = folder / "problem.run" / "history.csv"
    with table.open(encoding="utf-8-sig") as file:
        assert next(csv.reader(file))[:5] == ["evaluation", "plies", "height", "value", "stress"]
        assert all(row[1].isdigit() and "." in row[2] for row in csv.reader(file))
    xs, ys = read_history(table, ["plies", "height"], ["value", "stress"])
    assert np.all(xs[:, 1] <= 0.4 * xs[:, 0] + 1e-9)
    np.testing.assert_allclose(ys[:, 1], 50 / (xs[:, 0] * xs[:, 1] ** 2))
    np.testing.assert_array_equal(read_history(table.with_name("checkpoint.jsonl"))[1], ys)
