"""Local processes, any executor, and Dask."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest
from host_support import QUICK, SQUARE, assert_same_history, sphere

from cedagp_jax import minimize, read_history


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
        result = solve(lambda x: 0 * together.wait() + sphere(x), 57, workers=threads)
        assert threads.submit(int).result() == 0
    assert_same_history(result, solve(max_evals=57))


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


def test_dask_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")

    def fun(x):
        if len(list(tmp_path.glob("call-*"))) >= 10 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        (tmp_path / f"call-{x[0]}").touch()
        return np.sum((x - 0.3) ** 2)

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = solve(fun, workers=client)
    assert (tmp_path / "killed").exists()
    assert_same_history(result, solve())
