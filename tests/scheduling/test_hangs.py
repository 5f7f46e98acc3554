"""Objectives that never return, and Ctrl-C while others run."""

import itertools
import os
import re
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from support import SQUARE, Recorded, Stuck, sphere

from cedagp_jax import minimize, read_history
from cedagp_jax.evaluation import workers

pytestmark = pytest.mark.usefixtures("cheap_method")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(workers, "_LEAST_SECONDS", 0.5)
    monkeypatch.setattr(workers, "_LATE_SECONDS", 0.5)
    monkeypatch.setattr(workers, "_SECONDS_BETWEEN_COUNTS", 0.05)


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("hanging", [(5,), (5, 6), (1, 2)])
def test_max_time_ends_a_run_that_hangs_and_names_the_points(hanging, asynchronous):
    fun = Stuck(*hanging)
    with ThreadPoolExecutor(2) as pool:
        search = {"max_time": 0.5, "workers": pool, "asynchronous": asynchronous}
        result = minimize(fun, SQUARE, max_evals=10_000, **search)
        fun.freed.set()
    assert result.message.startswith(f"the time is up, and {len(hanging)} evaluation")
    assert all(str(x.tolist()) in result.message for x in fun.points)
    assert result.nfev == next(fun.calls) - 1 - len(hanging)


def test_max_time_kills_the_processes_that_hang(tmp_path):
    def fun(x):
        (tmp_path / "pid").write_text(str(os.getpid()))
        time.sleep(600)

    result = minimize(fun, SQUARE, max_evals=9, x0=[0.5, 0], workers=2, max_time=4)
    assert "1 evaluation never returned (x = [0.5, 0.0])" in result.message and not result.success
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


@pytest.mark.parametrize("hang", ["sleeping", "holding the GIL"])
def test_a_timeout_is_a_failure_that_is_not_retried_and_its_process_is_killed(hang, tmp_path):
    def fun(x):
        if x[0] == 0.5:
            with (tmp_path / "pids").open("a") as file:
                print(os.getpid(), file=file)
            time.sleep(600) if hang == "sleeping" else re.match("(a*)*b", "a" * 99)
        return sphere(x)

    path = tmp_path / "run.jsonl"
    result = minimize(fun, SQUARE, max_evals=4, x0=[0.5, 0], timeout=1, retries=2, checkpoint=path)
    assert (result.nfev, result.nfail, result.nretry) == (4, 1, 0) and np.isnan(result.ys[0])
    assert "timed out after 1 s" in path.read_text()
    assert not psutil.pid_exists(int((tmp_path / "pids").read_text()))


def test_a_timeout_on_the_users_threads_frees_them_and_lets_errors_through():
    with ThreadPoolExecutor(1) as pool:
        result = minimize(fun := Stuck(2, 3), SQUARE, max_evals=6, workers=pool, timeout=0.5)
        fun.freed.set()
        assert np.isnan(result.ys).tolist() == [False, True, True, False, False, False]
        with pytest.raises(ZeroDivisionError):
            minimize(lambda x: 1 / 0, SQUARE, max_evals=6, workers=pool, timeout=np.inf)


def test_an_asynchronous_run_ends_without_a_straggler_and_so_does_the_same_call_again(tmp_path):
    search = {"max_evals": 60, "asynchronous": True, "checkpoint": tmp_path / "run.jsonl"}
    with ThreadPoolExecutor(8) as pool:
        first = minimize(fun := Stuck(3), SQUARE, workers=pool, **search)
        second = minimize(again := Stuck(1), SQUARE, workers=pool, **search)
        search["checkpoint"] = shutil.copy(search["checkpoint"], tmp_path / "copy.jsonl")
        fun.freed.set()
        again.freed.set()
    message = f"1 evaluation never returned (x = {fun.points[0].tolist()})"
    assert (first.nfev, first.message) == (second.nfev, second.message) == (59, message)
    assert minimize(mended := Recorded(), SQUARE, **search).nfev == 60
    np.testing.assert_array_equal(mended.calls, fun.points)


def test_quick_failures_do_not_make_the_first_real_evaluations_overdue(monkeypatch):
    monkeypatch.setattr(workers.time, "monotonic", lambda: now)
    now = 0
    timer = workers.Stragglers()
    for number in range(40):
        timer.start(number)
    for number in range(20):
        timer.finish(number, success=False)
    now = 600
    assert not timer.all_overdue([39], last=True)
    for number in range(20, 39):
        timer.finish(number, success=True)
    now = 600 * 150
    assert not timer.all_overdue([39], last=True)
    now = 600 * 250
    assert timer.all_overdue([39], last=True) and not timer.all_overdue([39], last=False)


@pytest.mark.parametrize("taken_over", [False, True])
def test_the_values_that_a_pool_waits_for_after_ctrl_c_are_saved(taken_over, tmp_path, monkeypatch):
    """Not a failure, which Ctrl-C may have caused, and not into a file that another run has."""

    def fun(x):
        place = next(places)
        together.wait(60)
        assert interrupted.wait(60)
        return sphere(x) if place else np.nan

    def interrupt(self):
        together.wait(60)
        raise KeyboardInterrupt

    path = tmp_path / "run.jsonl"
    together = threading.Barrier(5)
    interrupted = threading.Event()
    places = itertools.count()
    with ThreadPoolExecutor(4) as pool:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(workers.Workers, "_next_done", interrupt)
            minimize(fun, SQUARE, max_evals=8, workers=pool, checkpoint=path)
        if taken_over:
            minimize(sphere, SQUARE, max_evals=1, checkpoint=path)
        interrupted.set()
    assert len(read_history(path)[0]) == (1 if taken_over else 3)
    resumed = minimize(rest := Recorded(), SQUARE, max_evals=8, checkpoint=path)
    assert (resumed.nfev, resumed.nfail, len(rest.calls)) == (8, 0, 7 if taken_over else 5)
