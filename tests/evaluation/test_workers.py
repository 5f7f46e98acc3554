"""Local processes and any executor. Dask is in test_dask.py."""

import contextlib
import functools
import multiprocessing
import os
import resource
import signal
import sys
import threading
import time
from concurrent.futures import (
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import jax
import jax.numpy as jnp
import loky
import numpy as np
import psutil
import pytest
from support import QUICK, SQUARE, Recorded, assert_same_history, bits, deadly, sphere

from cedagp_jax import limits, minimize, read_history


def solve(fun=sphere, max_evals=60, **keywords):
    return minimize(fun, SQUARE, max_evals=max_evals, **QUICK, **keywords)


def test_processes_are_fresh_and_do_not_import_jax():
    result = solve(lambda x: np.nan if "jax" in sys.modules else os.getpid(), 10, workers=2)
    assert result.nfail == 0
    assert len(set(result.ys) - {os.getpid()}) == 2


def test_processes_get_the_precision_of_jax_here():
    assert solve(lambda x: int(os.environ["JAX_ENABLE_X64"]), 1, workers=2).fun == 1


def test_a_point_that_always_kills_its_worker_is_an_error_or_a_failure():
    def fun(x):
        return os._exit(1) if x[0] == 1 else 0.0

    with pytest.raises(RuntimeError, match=r"died twice at x = \[1.0, 0.0\]"):
        solve(fun, 3, workers=2, x0=[1, 0])
    result = solve(fun, 3, workers=2, x0=[1, 0], on_error="skip")
    np.testing.assert_array_equal(result.ys, [np.nan, 0, 0])


def test_ctrl_c_does_not_wait_for_busy_processes(tmp_path):
    def fun(x, parent):
        (tmp_path / "pid").write_text(str(os.getpid()))
        os.kill(parent, signal.SIGINT)
        time.sleep(600)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(fun, 1, workers=2, args=(os.getpid(),))
    finally:
        signal.signal(signal.SIGINT, handler)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


def test_an_executor_is_filled_and_left_open():
    together = threading.Barrier(3, timeout=60)
    with ThreadPoolExecutor(3) as threads:
        result = solve(lambda x: 0 * together.wait() + sphere(x), 54, workers=threads)
        assert threads.submit(int).result() == 0
    assert_same_history(result, solve(max_evals=54))


def test_an_executor_of_unknown_size_is_given_whole_rounds():
    with ThreadPoolExecutor(2) as threads:
        opaque = Executor()
        opaque.submit = threads.submit
        assert_same_history(solve(workers=opaque), solve())


@pytest.mark.parametrize("culprit", ["objective", "callback"])
def test_an_error_waits_for_the_evaluations_that_are_running(tmp_path, culprit):
    first, failing = solve(max_evals=1).x, threading.Event()

    def fail(*_):
        failing.set()
        raise LookupError

    def fun(x):
        if np.array_equal(x, first):
            failing.wait(60)
            time.sleep(0.2)
        elif culprit == "objective":
            fail()
        return 1.0

    with ThreadPoolExecutor(2) as threads, pytest.raises(LookupError):
        callback = fail if culprit == "callback" else None
        solve(fun, workers=threads, checkpoint=tmp_path / "run.jsonl", callback=callback)
    np.testing.assert_array_equal(read_history(tmp_path / "run.jsonl")[0][0], first)


def test_a_run_resumes_on_other_workers(tmp_path):
    with ThreadPoolExecutor(4) as threads:
        solve(max_evals=35, workers=threads, checkpoint=tmp_path / "run.jsonl")
    assert_same_history(solve(checkpoint=tmp_path / "run.jsonl"), solve())


class Unreliable(ThreadPoolExecutor):
    """Four threads, whose 11th `submit` does `mishap` while three evaluations are running."""

    def __init__(self, mishap):
        super().__init__(4)
        self.mishap, self.calls, self.happened = mishap, 0, threading.Event()

    def submit(self, fn, *args):
        self.calls += 1
        if self.calls == 11:
            self.happened.set()
            return self.mishap()
        if self.calls > 7:
            return super().submit(lambda: self.happened.wait(60) and fn(*args))
        return super().submit(fn, *args)


def refuse():
    raise OSError("the queue is full")


def cancel():
    future = Future()
    future.cancel()  # as `shutdown(cancel_futures=True)` does, which wakes no `wait`
    return future


@pytest.mark.parametrize("on_error", ["raise", "skip"])
@pytest.mark.parametrize(("mishap", "error"), [(refuse, OSError), (cancel, CancelledError)])
def test_a_failing_executor_loses_no_evaluation(tmp_path, mishap, error, on_error):
    fun, path = Recorded(), tmp_path / "run.jsonl"
    with Unreliable(mishap) as threads, pytest.raises(error):
        solve(fun, workers=threads, checkpoint=path, on_error=on_error)
    assert len(fun.calls) >= 10
    assert sorted(read_history(path)[0].tolist()) == sorted(x.tolist() for x in fun.calls)
    assert_same_history(solve(fun, checkpoint=path), solve())
    assert len(fun.calls) == 60


def test_ctrl_c_saves_what_has_finished_unseen(tmp_path):
    def submit(fn, *args):
        future = Future()
        future.set_result(fn(*args))
        return future

    def interrupt(best):
        raise KeyboardInterrupt

    instant, fun = Executor(), Recorded()
    instant.submit = submit
    with pytest.raises(KeyboardInterrupt):
        solve(fun, workers=instant, checkpoint=tmp_path / "run.jsonl", callback=interrupt)
    assert len(fun.calls) == 30
    np.testing.assert_array_equal(read_history(tmp_path / "run.jsonl")[0], fun.calls)


def spawning(**keywords):
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), **keywords)


@pytest.mark.parametrize("new_pool", [spawning, functools.partial(loky.ProcessPoolExecutor, 2)])
def test_a_broken_pool_is_handled_as_on_error_says(tmp_path, new_pool):
    search = {"max_evals": 4, "args": (solve(max_evals=2).xs[1], tmp_path)}
    before = set(multiprocessing.active_children())
    with new_pool(initializer=os.chdir, initargs=(tmp_path,)) as pool:
        result = solve(deadly, workers=pool, on_error="skip", **search)
        assert np.isnan(result.ys).tolist() == [False, True, False, False]
        assert (tmp_path / "deaths").read_text().splitlines() == [str(tmp_path)] * 2
        with pytest.raises(RuntimeError, match="died twice"):
            solve(deadly, workers=pool, **search)
    assert set(multiprocessing.active_children()) <= before


def test_an_objective_that_does_not_load_is_an_error_and_no_death(monkeypatch):
    def only_here(x):
        return 0

    only_here.__module__, only_here.__qualname__ = "os", "only_here"
    monkeypatch.setattr(os, "only_here", only_here, raising=False)
    with spawning() as pool, pytest.raises(AttributeError, match="only_here"):
        solve(only_here, 1, workers=pool, on_error="skip")


def jitted_sphere(x):
    return _compiled(x)


def fresh_jax(x):
    return jnp.linalg.det(jnp.eye(7) * 3) + x[0]


_compiled = jax.jit(lambda x: jnp.sum((x - 0.3) ** 2))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forking_pool_refuses_jax_and_takes_other_objectives():
    expected = solve(max_evals=5)
    jitted_sphere(np.zeros(2))
    fork = multiprocessing.get_context("fork")
    # The alarm ends a process that hangs, which fails the test.
    with ProcessPoolExecutor(2, fork, initializer=signal.alarm, initargs=(20,)) as pool:
        for fun in (jitted_sphere, fresh_jax, functools.partial(np.dot, jnp.ones(2))):
            with pytest.raises(RuntimeError, match="forked after JAX had started.*spawn"):
                solve(fun, 2, workers=pool, on_error="skip")
        assert_same_history(solve(max_evals=5, workers=pool), expected)


@pytest.fixture(params=[False, True], ids=["32 by default", "64 by default"])
def either_default(request):
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", request.param)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.parametrize("x64", [False, True])
def test_the_objective_has_the_callers_precision_serial_and_on_threads(either_default, x64):
    with jax.enable_x64(x64), ThreadPoolExecutor(2) as threads:
        for workers in (1, threads):
            assert set(solve(bits, 4, workers=workers).ys) == {64 if x64 else 32}


def test_an_objective_may_turn_on_64_bits_for_itself(either_default):
    def fun(x):
        jax.config.update("jax_enable_x64", True)
        return bits(x)

    with ThreadPoolExecutor(2) as threads:
        assert set(solve(fun, 4, workers=threads).ys) == {64}


def test_the_users_processes_get_the_precision_and_import_jax_only_for_the_objective():
    held = jnp.asarray(1 + 1e-12)
    with loky.ProcessPoolExecutor(1) as pool:
        assert solve(lambda x: "jax" in sys.modules, 2, workers=pool).ys.tolist() == [0, 0]
        with jax.enable_x64(False):
            assert solve(bits, 2, workers=pool).ys.tolist() == [32, 32]
        assert solve(bits, 2, workers=pool).ys.tolist() == [64, 64]
        assert solve(lambda x: held, 1, workers=pool).fun == 1 + 1e-12


def test_workers_that_would_run_out_of_files_are_refused(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1024, 4096))
    fun = Recorded()
    with pytest.raises(ValueError, match=r"200 need .* limit of 1,024 allows \d+.*ulimit -n"):
        solve(fun, 1000, workers=200)
    assert not fun.calls


def test_a_worker_keeps_no_more_files_open_than_is_reckoned():
    counts = []
    solve(max_evals=1, workers=2)  # starts loky's own helper
    before = psutil.Process().num_fds()
    solve(max_evals=2, workers=512, callback=lambda _: counts.append(psutil.Process().num_fds()))
    assert 0 < max(counts) - before <= 2 * limits.FILES_PER_WORKER


SPAWN = multiprocessing.get_context("spawn")


class DivergedError(Exception):
    def __init__(self, step, residual):
        super().__init__(f"diverged at step {step}, by {residual}")
        self.step = step


def lock():
    return threading.Lock()


def diverging(x, at, held):
    if np.array_equal(x, at):
        raise DivergedError(7, 1e9) if held is None else ValueError("locked", held())
    return sphere(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pool", [contextlib.nullcontext, lambda count: ProcessPoolExecutor(count, SPAWN)]
)
def test_an_exception_that_pickle_cannot_rebuild_surfaces_and_costs_nothing_else(pool, tmp_path):
    first, second = solve(max_evals=2).xs
    with pool(2) as workers:
        with pytest.raises(DivergedError, match="step 7") as caught:
            solve(diverging, 2, args=(first, None), workers=workers, checkpoint=tmp_path / "run")
        with pytest.raises(RuntimeError, match="ValueError: .*locked"):
            solve(diverging, 2, args=(first, lock), workers=workers)
    assert caught.value.step == 7 and read_history(tmp_path / "run")[0].tolist() == [[*second]]


def test_no_worker_preallocates_a_gpu_unless_the_user_says_so(monkeypatch):
    def preallocates(x):
        return os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "true"

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    assert solve(preallocates, 2, workers=2).ys.tolist() == [0, 0]
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "true")
    assert solve(preallocates, 2, workers=2).ys.tolist() == [1, 1]
