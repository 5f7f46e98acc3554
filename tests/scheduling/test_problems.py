"""Names, choices, `maximize`, keys and aux in `minimize` and `Optimizer`."""

import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint
from support import QUICK, ROOT, SQUARE, Recorded, alloy, sphere

from cedagp_jax import Choice, Integer, Optimizer, Problem, Real, minimize, plot, read_history
from cedagp_jax.cli import main

ALLOY = {"y": (0, 2), "metal": Choice(["tin", "iron", "zinc"]), "bolts": Integer(2, 12, step=2)}


def rows(result):
    return pd.DataFrame(result.xs).to_dict("records")


@pytest.mark.real_plus
@pytest.mark.slow
def test_plus_finds_the_best_choice_and_its_model_and_plots_speak_of_it(tmp_path):
    fun = Recorded(alloy)
    path = tmp_path / "run.jsonl"
    result = minimize(Problem(fun, ALLOY, maximize=True), max_evals=70, checkpoint=path)
    assert result.x == {"y": pytest.approx(1.5, abs=0.01), "metal": "zinc", "bolts": 8}
    assert rows(result) == fun.calls and result.fun == max(map(alloy, fun.calls))
    table = pd.DataFrame(result.table())
    assert list(table) == ["evaluation", "given", "x.y", "metal", "bolts", "y"]
    assert table["x.y"].tolist() == result.xs["y"].tolist() and table.y.max() == result.fun
    points = [result.x, result.x | {"metal": "tin"}]
    for each in result, pickle.loads(pickle.dumps(result)):
        np.testing.assert_allclose(each.model.predict(points).mean, [*map(alloy, points)], atol=0.7)
    for run in result, path:
        panels = plot.variables(run)
        assert [label.get_text() for label in panels[1].get_xticklabels()] == ALLOY["metal"].choices
        assert panels[2].xaxis.get_major_formatter()(3, 0) == "8"
        assert plot.progress(run).lines[-1].get_ydata()[-1] in (0, result.fun)  # or the gap to it
    assert main(["report", str(path)]) == 0
    assert "tin, iron, zinc" in path.with_suffix(".html").read_text()


@pytest.mark.parametrize("rule", [{}, {"target": 0.01}, {"patience": 25}])
def test_maximising_is_minimising_the_opposite(rule):
    low = minimize(sphere, SQUARE, max_evals=150, **rule, **QUICK)
    rule = {name: -value if name == "target" else value for name, value in rule.items()}
    high = minimize(lambda x: -sphere(x), SQUARE, maximize=True, max_evals=150, **rule, **QUICK)
    np.testing.assert_equal(
        (high.xs, -high.ys, high.x, -high.fun), (low.xs, low.ys, low.x, low.fun)
    )
    assert high.message == low.message and (high.nfev < 150) == bool(rule)


def test_constraints_keep_their_sign_and_their_points_under_maximize():
    no_zinc = NonlinearConstraint(lambda x: x["metal"] == "zinc", 0, 0.5)
    fun = Recorded(lambda x: (alloy(x), x["y"] - 0.4))
    problem = Problem(fun, ALLOY, maximize=True, constraints=no_zinc, expensive_constraints=1)
    result = minimize(problem, max_evals=120)
    assert 0.3 < result.x["y"] <= 0.4 and "zinc" not in result.xs["metal"]


def test_x0_comes_first_and_every_form_of_a_warm_start_is_the_same(tmp_path):
    x0 = {"bolts": 4, "y": 0.25, "metal": "iron"}
    first = minimize(Problem(alloy, ALLOY), x0=x0, max_evals=9, checkpoint=tmp_path / "a")
    assert rows(first)[0] == x0
    other = {"metal": Choice(["zinc", "iron", "tin", "lead"]), "bolts": Integer(0, 20), "y": (0, 2)}
    forms = first.xs, rows(first), pd.DataFrame(first.xs), read_history(tmp_path / "a")[0]
    for xs in forms:
        result = minimize(alloy, other, max_evals=1, warm_start=(xs, first.ys))
        assert rows(result)[:9] == rows(first)


def test_ask_and_tell_takes_points_one_by_one_or_listed():
    problem = Problem(alloy, ALLOY, maximize=True)
    optimizer = Optimizer(problem, max_evals=12, batch_size=3)
    while points := optimizer.ask():
        optimizer.tell(points[0], alloy(points[0]))
        optimizer = pickle.loads(pickle.dumps(optimizer))
        optimizer.tell(points[1:], [alloy(x) for x in points[1:]])
    assert rows(optimizer.result()) == rows(minimize(problem, max_evals=12, batch_size=3))
    with pytest.raises(ValueError, match=r"'metal': '\w+', 'bolts': \d+} already has a value"):
        optimizer.tell(optimizer.result().x, 1)


def test_a_space_of_choices_alone_is_tried_once_through():
    fun = Recorded(lambda x: len(x[0]) + x[1])
    result = minimize(fun, [Choice(["a", "bb", "ccc"]), Choice([5, 1])], max_evals=50)
    assert result.x == ["a", 1] and len(fun.calls) == 6 and "exhausted" in result.message


def test_the_checkpoint_of_a_named_space_survives_a_kill(tmp_path):
    program = f"""
import os, signal, sys
sys.path.insert(0, {str(ROOT / "tests")!r})
from cheap_method import LocalSearch
from support import alloy
from cedagp_jax import Choice, Integer, Real, minimize
from cedagp_jax.scheduling import search
search.Proposer, calls = LocalSearch, []
def fun(x):
    calls.append(x)
    if len(calls) == 13:
        os.kill(os.getpid(), signal.SIGKILL)
    return alloy(x), x
minimize(fun, {ALLOY!r}, maximize=True, has_aux=True, max_evals=20, checkpoint="run")
"""
    killed = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, timeout=200)
    assert killed.returncode == -signal.SIGKILL
    fun = Recorded(lambda x: (alloy(x), x))
    problem = Problem(fun, ALLOY, maximize=True, has_aux=True)
    resumed = minimize(problem, max_evals=20, checkpoint=tmp_path / "run")
    assert len(fun.calls) == 8
    assert resumed.auxs == rows(resumed) == rows(minimize(problem, max_evals=20))
    changed = ALLOY | {"metal": Choice(["iron", "tin", "zinc"])}
    with pytest.raises(ValueError, match=r"another problem.*metal"):
        minimize(problem, changed, max_evals=21, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="maximize = True"):
        minimize(fun, ALLOY, has_aux=True, max_evals=21, checkpoint=tmp_path / "run")


def test_aux_is_kept_for_each_evaluation_and_outlasts_a_resume(tmp_path):
    reused = {"trace": np.zeros(2), "note": ("ok", np.nan), "thing": range(2)}

    def fun(x):
        reused["trace"][:] = x
        reused["sum"] = float(x.sum())
        return (sphere(x), reused) if x[0] < 0.6 else np.nan

    call = {"has_aux": True, "max_evals": 30, "checkpoint": tmp_path / "run", **QUICK}
    for result, thing in zip(
        [minimize(fun, SQUARE, **call) for _ in "12"], [range(2), "range(0, 2)"], strict=True
    ):
        expected = {
            "trace": result.x,
            "note": ("ok", np.nan),
            "sum": result.x.sum(),
            "thing": thing,
        }
        np.testing.assert_equal(result.aux, expected)
        sums = np.where(np.isnan(result.ys), np.nan, result.xs.sum(axis=1))
        np.testing.assert_equal(result.table()["aux['sum']"], sums)
        assert 0 < result.nfail == result.auxs.count(None)
    with pytest.raises(ValueError, match=r"a pair \(value, aux\)"):
        minimize(sphere, SQUARE, has_aux=True, max_evals=3)


def test_a_result_prints_and_makes_a_table_whatever_its_keys():
    aux = {1: 2, "empty": {}, "key": jax.random.key(0)}
    result = minimize(lambda x: (x[0], aux), {0: (0, 1)}, has_aux=True, max_evals=2)
    assert "empty: {}" in repr(result)
    assert list(result.table()) == ["evaluation", "given", "x[0]", "y", "aux[1]"]


def test_each_call_has_a_key_of_its_own_wherever_it_runs():
    def fun(key, x, offset):
        return offset + float(jax.random.uniform(key))

    def values(**how):
        call = {"max_evals": 8, "batch_size": 2, "args": (10,), "keyed": True}
        return minimize(fun, {"a": Real(0, 1)}, **call, **how).ys.tolist()

    with ThreadPoolExecutor(2) as threads:
        assert values() == values(workers=threads)
    assert len({*values(), *values(seed=1)}) == 16 and min(values()) > 10


def test_a_fit_gives_its_errors_by_name():
    t = np.linspace(0, 1, 9)
    bounds = {"line": {"slope": (0, 4), "offset": (-1, 1)}, "shape": Choice([np.sin, np.square])}

    def misfit(x):
        return x["line"]["slope"] * x["shape"](t) + x["line"]["offset"] - t**2 - np.cos(40 * t) / 9

    result = minimize(misfit, bounds, residuals=True, max_evals=20)
    assert set(result.standard_errors["line"]) == {"slope", "offset"}
    assert result.caveats["shape"] == "a choice" and result.covariance.shape == (3, 3)


@pytest.mark.parametrize("returned", [(1.0, 2.0), np.ones(2)])
def test_several_objectives_are_refused_as_such(returned):
    with pytest.raises(ValueError, match="several objectives are not supported") as error:
        minimize(lambda x: returned, SQUARE, max_evals=3)
    assert "residuals" not in str(error.value)
