"""`minimize(asynchronous=True)`, on threads."""

import itertools
import shutil
import threading
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest
from projects import SPHERE, VARIABLES, Project
from support import QUICK, SQUARE, Recorded, Stuck, sphere

from cedagp_jax import minimize, read_history
from cedagp_jax.scheduling.scheduler import Scheduler

CUBE = [(-1, 1)] * 3


def solve(fun=sphere, max_evals=60, threads=8, **keywords):
    with ThreadPoolExecutor(threads) as pool:
        return minimize(fun, CUBE, max_evals=max_evals, workers=pool, asynchronous=True, **keywords)


def test_the_others_spend_the_budget_while_one_is_slow():
    def free_at_last(so_far):
        if so_far.nfev == 99:
            fun.freed.set()

    result = solve(fun := Stuck(3), 100, callback=free_at_last)
    assert result.nfev == len(np.unique(result.xs, axis=0)) == next(fun.calls) - 1 == 100
    assert result.ys.tolist() == list(map(sphere, result.xs)) and result.fun < 1e-2


@pytest.mark.parametrize(("threads", "batch_size"), [(3, None), (8, 3), (3, 8)])
def test_so_many_are_under_way_at_once(threads, batch_size, monkeypatch):
    def ask(self, count):
        widths.append(len(self.pending()) + 1)
        return real(self, count)

    def fun(x):
        if next(calls) < 3:
            together.wait(60)
        return sphere(x)

    real, widths, calls, together = Scheduler.ask, [], itertools.count(), threading.Barrier(3)
    monkeypatch.setattr(Scheduler, "ask", ask)
    assert solve(fun, 20, threads, batch_size=batch_size).nfev == 20 and max(widths) == 3


def test_what_finishes_while_the_search_thinks_is_on_the_disk_at_once(tmp_path, monkeypatch):
    def secure(self, evaluation):
        real_secure(self, evaluation)
        secured.set()

    def ask(self, count):
        if len(self.pending()) == 2 and not killed.exists():
            thinking.set()
            assert secured.wait(60)
            shutil.copy(path, killed)
        return real_ask(self, count)

    path, killed = tmp_path / "run.jsonl", tmp_path / "killed.jsonl"
    thinking, secured = threading.Event(), threading.Event()
    real_secure, real_ask = Scheduler.secure, Scheduler.ask
    with monkeypatch.context() as patch:
        patch.setattr(Scheduler, "secure", secure)
        patch.setattr(Scheduler, "ask", ask)
        solve(lambda x: thinking.wait(60) and sphere(x), 10, 3, checkpoint=path)
    assert len(read_history(path)[0]) == 10
    saved, fun = len(read_history(killed)[0]), Recorded()
    assert saved and '"evaluation"' not in killed.read_text()
    for budget in (10, 12):
        assert solve(fun, budget, 3, checkpoint=killed).nfev == saved + len(fun.calls) == budget


@pytest.mark.parametrize("culprit", ["fun", "callback"])
def test_an_error_starts_nothing_new_and_loses_nothing(culprit, tmp_path):
    def callback(so_far):
        if culprit == "callback" and so_far.nfev == 9:
            raise KeyError

    def fun(x):
        if culprit == "fun" and next(calls) == 9:
            raise KeyError
        return finished(x)

    path, finished, calls = tmp_path / "run.jsonl", Recorded(), itertools.count()
    with pytest.raises(KeyError):
        solve(fun, threads=4, callback=callback, checkpoint=path)
    assert 9 <= len(finished.calls) == len(read_history(path)[0]) < 30


def test_a_target_stops_it_and_keeps_what_was_running():
    result = solve(fun := Recorded(), 500, target=0.05)
    assert result.message == "the target is reached" and result.nfev == len(fun.calls) < 200


def test_a_checkpoint_passes_between_rounds_and_asynchronous_runs(tmp_path):
    fun, path = Recorded(), tmp_path / "run.jsonl"
    minimize(fun, CUBE, max_evals=15, checkpoint=path)
    solve(fun, 40, checkpoint=path)
    result = minimize(fun, CUBE, max_evals=70, checkpoint=path)
    assert result.nfev == len(fun.calls) == len(np.unique(fun.calls, axis=0)) == 70
    assert result.fun < 1e-2


def test_a_guess_is_evaluated_first_and_its_scales_are_tried():
    search = {"x0": [1e-6, 2, 0.5], "max_evals": 150, "asynchronous": True}
    with ThreadPoolExecutor(4) as pool:
        result = minimize(sphere, [(None, None)] * 3, workers=pool, **search)
    assert result.xs[0].tolist() == search["x0"] and result.fun < 1e-2


def test_what_cannot_run_asynchronously_is_refused_before_any_call():
    with pytest.raises(ValueError, match="'eda' does not support asynchronous"):
        minimize(sphere, SQUARE, max_evals=9, asynchronous=True, **QUICK)
    with pytest.raises(ValueError, match="size of this executor: give it as batch_size"):
        minimize(sphere, CUBE, max_evals=9, asynchronous=True, workers=Executor())


def test_a_problem_file_keeps_the_others_busy_while_one_program_is_slow(tmp_path):
    project = Project(tmp_path)
    slow = 'case "$PWD" in *002) until [ -e ../*030 ]; do sleep 0.05; done;; esac'
    project.write(f"{slow}; {SPHERE}")
    command = 'command = ["./sim", "{a}", "{b}", "{c}"]'
    keys = f"{command}\nmax_evals = 30\nworkers = 3\nasynchronous = true\ntimeout = 60"
    project.toml.write_text(f"{keys}\n{VARIABLES}\nc = {{ bounds = [0, 1] }}")
    assert project.run("--quiet") == 0
    assert [row["failure"] for row in project.rows()] == [""] * 30
