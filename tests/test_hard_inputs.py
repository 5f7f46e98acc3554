"""Inputs that have broken other optimisers, each with its right result."""

import multiprocessing
import os
import random
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds
from support import QUICK, SQUARE, Recorded, assert_same_history, sphere

from cedagp_jax import minimize, read_history
from cedagp_jax.records.trials import Trials
from cedagp_jax.scheduling import proposer

# The method under test must bring a sphere to ACCURACY within BUDGET evaluations.
METHOD = {"method": "ceda-gp-plus"}
BUDGET, ACCURACY = 300, 1e-6
FIRST_BATCH = 1

CUBE = [(-1, 1)] * 3
SHORT = 80  # enough for a few rounds


def solve(fun=sphere, bounds=CUBE, max_evals=BUDGET, **keywords):
    return minimize(fun, bounds, max_evals=max_evals, **{**METHOD, **keywords})


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_failures_use_budget_are_counted_and_are_never_best(bad):
    fun = Recorded(lambda x: bad if x[0] > 0.5 else sphere(x))
    result = solve(fun)
    failed = result.xs[:, 0] > 0.5
    assert 0 <= result.fun < ACCURACY
    assert result.nfev == len(fun.calls) <= BUDGET
    assert result.nfail == failed.sum() > 0
    np.testing.assert_array_equal(np.isnan(result.ys), failed)


def test_always_nan_says_so():
    result = solve(lambda x: np.nan, max_evals=150)
    assert not result.success
    assert result.nfail == result.nfev <= 150
    assert "every evaluation failed" in result.message and "nan" in result.message
    assert np.isfinite(result.xs).all()


@pytest.mark.parametrize(
    ("error", "on_error"),
    [(OSError("mesh"), "raise"), (KeyboardInterrupt(), "raise"), (KeyboardInterrupt(), "skip")],
)
def test_an_exception_surfaces_and_finished_values_are_kept(tmp_path, error, on_error):
    fun, path = Recorded(fail_at=7, error=error), tmp_path / "run.jsonl"
    with pytest.raises(type(error)) as raised:
        solve(fun, checkpoint=path, on_error=on_error)
    assert raised.value is error
    np.testing.assert_array_equal(read_history(path)[1], [sphere(x) for x in fun.calls[:6]])


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_in_a_worker_surfaces_and_closes_the_workers(error):
    def fun(x):
        raise error("in a worker")

    before = set(multiprocessing.active_children())
    with pytest.raises(error, match="in a worker"):
        solve(fun, workers=2)
    assert set(multiprocessing.active_children()) <= before


def test_skipped_exceptions_are_failures():
    result = solve(Recorded(fail_at=7, error=OSError()), max_evals=SHORT, on_error="skip")
    assert (result.nfev, result.nfail) == (SHORT, 1)
    assert np.isnan(result.ys[6])


@pytest.mark.parametrize("fun", [lambda x: 1.0, lambda x: np.sum(np.floor(4 * x) ** 2)])
def test_plateaus_are_explored_or_left_with_a_reason(fun):
    result = solve(fun)
    assert result.success and np.isfinite(result.xs).all()
    assert result.nfev == BUDGET or "no new point" in result.message
    assert result.fun == fun(np.zeros(3))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1e-12 * sphere(x),
        lambda x: 1e12 * sphere(x),
        lambda x: 1e300 if x[0] > 0.5 else sphere(x),
    ],
    ids=["tiny", "huge", "penalty"],
)
def test_the_scale_of_the_values_does_not_matter(fun):
    assert sphere(solve(fun).x) < ACCURACY


def test_an_offset_costs_only_what_the_floats_lose():
    assert sphere(solve(lambda x: 1e9 + sphere(x)).x) < ACCURACY + 10 * np.spacing(1e9)


def test_noise_neither_crashes_nor_collapses_the_search():
    noise = np.random.default_rng(0)
    result = solve(lambda x: sphere(x) + 0.01 * noise.normal())
    assert result.nfev == BUDGET
    assert result.fun == result.ys.min()
    assert sphere(result.x) < 0.05


@pytest.mark.parametrize("wrap", [int, np.float32, lambda y: np.array([y]), jnp.asarray])
def test_one_number_is_accepted_in_any_wrapping(wrap):
    result = solve(lambda x: wrap(7), max_evals=2)
    assert result.ys.tolist() == [7, 7] and type(result.fun) is float


@pytest.mark.parametrize("on_error", ["raise", "skip"])
@pytest.mark.parametrize(
    ("value", "named"),
    [(np.zeros(2), r"shape \(2,\)"), (None, "None"), ("1.5", "'1.5'"), (1j, "complex")],
)
def test_anything_else_is_named_on_the_first_call(value, named, on_error):
    fun = Recorded(lambda x: value)
    with pytest.raises(ValueError, match=named):
        solve(fun, on_error=on_error)
    assert len(fun.calls) == 1


def test_the_objective_may_overwrite_and_keep_its_argument():
    kept = []

    def vandal(x):
        assert type(x) is np.ndarray and x.dtype == np.float64
        value = sphere(x)
        kept.append(x)
        for old in kept:
            old[:] = 99
        return value

    assert_same_history(solve(vandal, max_evals=SHORT), solve(max_evals=SHORT))


def test_pinned_variables_are_exact_and_left_out_of_the_models():
    result = solve(lambda x: sphere(x[[0, 2, 3]]), [(-1, 1), (0.1, 0.1), (-1, 1), (-1, 1)], SHORT)
    assert (result.xs[:, 1] == 0.1).all()
    np.testing.assert_array_equal(result.xs[:, [0, 2, 3]], solve(max_evals=SHORT).xs)


def test_with_every_variable_pinned_the_one_point_is_evaluated_once():
    result = solve(bounds=[(0.1, 0.1), (2, 2)])
    assert result.success and result.xs.tolist() == [[0.1, 2]]
    assert "pin" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_few_variables_with_integer_bounds(dim):
    assert solve(bounds=np.array([(-1, 1)] * dim)).fun < ACCURACY


@pytest.mark.parametrize(
    "pair", [(1, 0), (np.nan, 1), (None, 1), (0, np.inf), (-1.7e308, 1.7e308), (0, 1, 2)]
)
def test_bad_bounds_name_the_variable(pair):
    fun = Recorded()
    with pytest.raises(ValueError, match=r"x\[1\]"):
        solve(fun, [(0, 1), pair])
    assert not fun.calls


@pytest.mark.parametrize(
    ("x0", "named"),
    [([0, 2, 0], r"x\[1\] = 2"), ([0, 0, np.nan], r"x\[2\]"), ([0, 0], "x0.*3 variables")],
)
def test_a_bad_x0_names_the_variable(x0, named):
    fun = Recorded()
    with pytest.raises(ValueError, match=named):
        solve(fun, x0=x0)
    assert not fun.calls


@pytest.mark.parametrize("bounds", [np.array(CUBE), Bounds([-1] * 3, [1] * 3), iter(CUBE)])
def test_every_form_of_bounds_gives_the_same_run(bounds):
    assert_same_history(solve(bounds=bounds, max_evals=SHORT), solve(max_evals=SHORT))


@pytest.mark.parametrize("bounds", [[(0, 1e-6), (0, 1e6), (0, 1)], [(9999, 10000)] * 3])
def test_odd_ranges_progress_like_the_unit_box(bounds):
    low, high = np.array(bounds).T
    assert solve(lambda x: sphere(2 * (x - low) / (high - low) - 1), bounds).fun < ACCURACY


def test_a_corner_is_reached_from_inside_and_no_point_is_paid_twice():
    fun = Recorded()
    result = solve(fun, [(0.1, 0.3)] * 3)
    calls = np.array(fun.calls)
    assert result.fun < ACCURACY
    assert calls.min() >= 0.1 and calls.max() <= 0.3
    assert len(np.unique(calls, axis=0)) == len(calls)


@pytest.mark.parametrize("max_evals", [1, FIRST_BATCH, FIRST_BATCH + 1])
def test_the_budget_is_never_exceeded(max_evals):
    fun = Recorded()
    assert solve(fun, max_evals=max_evals).nfev == len(fun.calls) == max_evals


def test_a_seed_repeats_its_run_and_nothing_global_is_touched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    generators = random.getstate(), repr(np.random.get_state()[1:3])
    widths = set()

    def fun(x):
        widths.add(jnp.ones(1).dtype.name)
        return sphere(x)

    with jax.enable_x64(False):
        first = solve(fun, max_evals=SHORT)
    assert widths == {"float32"}
    assert_same_history(first, solve(max_evals=SHORT))
    assert not np.array_equal(first.xs, solve(max_evals=SHORT, seed=1).xs)
    assert generators == (random.getstate(), repr(np.random.get_state()[1:3]))
    assert not list(tmp_path.iterdir())


def test_a_run_resumed_many_times_is_the_unbroken_run(tmp_path):
    for max_evals in (1, 7, FIRST_BATCH + 1, SHORT, 2 * SHORT):
        resumed = solve(max_evals=max_evals, checkpoint=tmp_path / "run.jsonl")
    assert_same_history(resumed, solve(max_evals=2 * SHORT))


VICTIM = """
import os, signal, sys
from concurrent.futures import ThreadPoolExecutor
from support import QUICK, SQUARE, sphere
from cedagp_jax import minimize

def fun(x):
    with open("calls", "a") as calls:
        print(*x, file=calls)
    if len(open("calls").readlines()) >= int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    return sphere(x)

minimize(fun, SQUARE, max_evals=120, checkpoint="run.jsonl", workers=ThreadPoolExecutor(2), **QUICK)
"""


@pytest.mark.slow
def test_kills_lose_only_what_was_in_flight_and_change_nothing(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    for deadly_call, code in (20, -9), (70, -9), (999, 0):
        command = [sys.executable, "-c", VICTIM, str(deadly_call)]
        assert subprocess.run(command, cwd=tmp_path, env=environment).returncode == code
    unbroken = minimize(sphere, SQUARE, max_evals=120, **QUICK)
    np.testing.assert_allclose(read_history(tmp_path / "run.jsonl")[0], unbroken.xs, atol=1e-12)
    assert 120 + 2 <= len((tmp_path / "calls").read_text().splitlines()) <= 120 + 2 * 2


@pytest.mark.parametrize(
    ("spoil", "keywords", "complaint"),
    [
        (bytes, {"bounds": [(-1, 1), (-1, 2), (-1, 1)]}, r"another problem.*bounds\[1\]"),
        (bytes, {"seed": 1}, "seed = 0, not 1"),
        (lambda data: data.replace(b'"version": 1', b'"version": 2'), {}, "newer format"),
        (lambda data: data.replace(b'"number": 3', b'"number": 9'), {}, "damaged at line 5"),
        (lambda data: data[:40], {}, "damaged at line 1"),
        (lambda data: data + b"junk", {}, "damaged at line 8"),
        (lambda data: b"my thesis", {}, "not a checkpoint"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_left_alone(tmp_path, spoil, keywords, complaint):
    path, fun = tmp_path / "run.jsonl", Recorded()
    solve(max_evals=5, checkpoint=path)
    path.write_bytes(spoilt := spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=complaint):
        solve(fun, checkpoint=path, **keywords)
    assert path.read_bytes() == spoilt and not fun.calls


def test_a_second_run_on_one_checkpoint_is_refused(tmp_path):
    def intrude(best):
        with pytest.raises(ValueError, match="in use by another run"):
            solve(checkpoint=tmp_path / "run.jsonl")

    assert solve(max_evals=3, checkpoint=tmp_path / "run.jsonl", callback=intrude).nfev == 3


def test_workers_take_a_lambda_finish_in_any_order_and_may_die(tmp_path):
    def unruly(x):
        try:
            (tmp_path / "died").touch(exist_ok=False)
        except FileExistsError:
            time.sleep(0.02 * (x[0] > 0))
        else:
            os._exit(1)

    def run(fun):
        return solve(fun, max_evals=SHORT, workers=2)

    result = run(lambda x: unruly(x) or np.sum((x - 0.3) ** 2))
    assert (tmp_path / "died").exists() and result.nfail == 0
    assert_same_history(result, run(lambda x: np.sum((x - 0.3) ** 2)))


def test_the_work_per_evaluation_does_not_grow(monkeypatch):
    """Counted, not timed: experiments/overhead.py has the times over 10,000 evaluations."""
    sizes, tell = set(), proposer.Proposer.tell

    def measured(self, *told):
        sizes.add(sum(leaf.size for leaf in jax.tree.leaves(self._state)))
        tell(self, *told)

    walks, walk = [], Trials.__iter__
    monkeypatch.setattr(proposer.Proposer, "tell", measured)
    monkeypatch.setattr(Trials, "__iter__", lambda self: walks.append(len(self)) or walk(self))
    result = solve(callback=lambda best: None)
    assert len(sizes) == 1
    assert set(walks) == {0, result.nfev}


@pytest.mark.parametrize(
    ("keywords", "valid"),
    [
        ({"method": "ceda-pg"}, "eda-rbf"),
        ({"options": {"presett": "default"}}, "valid: .*preset"),
        ({"on_error": "ignore"}, "raise, skip"),
    ],
)
def test_a_misspelling_lists_what_is_valid(keywords, valid):
    with pytest.raises(ValueError, match=valid):
        solve(**keywords)
