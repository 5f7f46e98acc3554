"""`minimize` on a real Dask cluster of processes."""

import os
import signal
import threading
import time
import warnings
from collections import deque
from concurrent.futures import CancelledError

import jax
import numpy as np
import pytest
from support import QUICK, SQUARE, assert_same_history, bits, deadly, sphere

from cedagp_jax import minimize, sweep
from cedagp_jax.evaluation import cluster
from cedagp_jax.evaluation.workers import Refill, open_workers
from cedagp_jax.records.trials import Evaluation, Trial

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def shared_client():
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        # Else the cluster drops a worker for good if it is restarting 15 s after an earlier death.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, resources={"GPU": 1}, **loopback
        ) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.fixture
def client(shared_client):
    shared_client.wait_for_workers(1, timeout=60)
    return shared_client


def resize(client, count):
    client.cluster.scale(count)
    deadline = time.monotonic() + 60
    while len(client.nthreads()) != count:
        assert time.monotonic() < deadline
        time.sleep(0.05)


def solve(fun=sphere, max_evals=8, **keywords):
    return minimize(fun, SQUARE, max_evals=max_evals, **QUICK, **keywords)


@pytest.mark.slow
def test_a_point_that_kills_its_worker_is_tried_once_more_and_fails_alone(client, tmp_path):
    def fun(x, at, folder):
        while np.array_equal(x, expected.xs[0]) and not (folder / "deaths").exists():
            time.sleep(0.01)  # so that it dies along with the other
        return deadly(x, at, folder)

    expected = solve()
    result = solve(fun, workers=client, args=(expected.xs[1], tmp_path), on_error="skip")
    assert len((tmp_path / "deaths").read_text().splitlines()) == 2
    expected.ys[1] = np.nan
    assert_same_history(result, expected)
    marks = client.run_on_scheduler(
        lambda dask_scheduler: dask_scheduler.extensions["events"]._events
    )
    assert not marks


def test_a_worker_that_is_killed_once_changes_nothing(client, tmp_path):
    def fun(x):
        if np.array_equal(x, third) and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return sphere(x)

    third = solve().xs[2]
    assert_same_history(solve(fun, workers=client.get_executor()), solve())
    assert (tmp_path / "killed").exists()


def test_a_result_that_is_lost_on_its_way_is_evaluated_again(client, tmp_path):
    class KillsItsSender(float):
        def __reduce__(self):
            os.kill(os.getpid(), signal.SIGKILL)

    def task(request):
        if (tmp_path / "tried").exists():
            return request.answered(2.0)
        (tmp_path / "tried").touch()
        return Evaluation(request.number, request.x, KillsItsSender())

    with open_workers(client, False, 1) as workers:
        (evaluation,) = workers.evaluate(task, deque([Trial(1, np.zeros(1))]))
    assert evaluation.y == 2


def test_an_exception_is_no_death_even_with_retries(client):
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: 1 / 0, workers=client.get_executor(retries=1))


def test_a_closed_client_is_named(client):
    with distributed.Client(client.cluster, set_as_default=False) as other:
        pass
    with pytest.raises(RuntimeError, match="client is closed"):
        solve(workers=other)


def test_a_client_that_closes_ends_the_run(client, tmp_path):
    def task(request):
        (tmp_path / "started").touch()
        while not (tmp_path / "over").exists():
            time.sleep(0.01)

    def close():
        while not (tmp_path / "started").exists():
            time.sleep(0.01)
        other.close()

    other = distributed.Client(client.cluster, set_as_default=False)
    threading.Thread(target=close, daemon=True).start()
    with (
        pytest.raises((CancelledError, RuntimeError), match="cancelled|closed"),
        open_workers(other, False, 1) as workers,
    ):
        list(workers.evaluate(task, deque([Trial(1, np.zeros(1))])))
    (tmp_path / "over").touch()


def test_a_run_without_workers_says_so_once_and_goes_on_when_one_comes(client, monkeypatch):
    def start_one(warning, *where):
        heard.append(str(warning))
        client.cluster.scale(1)

    heard = []
    monkeypatch.setattr(cluster, "_QUIET_SECONDS", 1.5)
    resize(client, 0)
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("always", "the Dask cluster")
        warnings.showwarning = start_one
        assert solve(max_evals=1, workers=client).nfev == 1
    assert heard == ["the Dask cluster has no workers; the run waits for one"]


def test_the_objective_has_the_callers_precision(client):
    assert set(solve(bits, 2, workers=client).ys) == {64}
    with jax.enable_x64(False):
        assert set(solve(bits, 2, workers=client).ys) == {32}


def test_a_cluster_that_grows_is_filled(client, tmp_path, monkeypatch):
    def fun(x):
        """Ends well only if four run at once, which takes a second worker."""
        (tmp_path / str(x[0])).touch()
        for _ in range(3000):
            if len(list(tmp_path.iterdir())) == 4:
                return 0
            time.sleep(0.01)
        return np.nan

    def submit(*args, **keywords):
        client.cluster.scale(2)
        return type(client).submit(client, *args, **keywords)

    monkeypatch.setattr(client, "submit", submit)
    try:
        assert solve(fun, 4, workers=client).nfail == 0
    finally:
        client.cluster.scale(1)


def test_refilling_follows_a_cluster_that_grows_and_shrinks(client, tmp_path):
    def task(request):
        if request.number == 40 and not (tmp_path / "lost").exists():
            (tmp_path / "lost").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.02)
        return request.answered(0.0)

    def more():
        widths.append(len(workers.busy) + 1)
        return [Trial(len(widths), np.zeros(1))] if len(widths) <= 60 else []

    widths, numbers = [], []
    resize(client, 1)
    with open_workers(client, False, 60) as workers:
        for evaluation in workers.evaluate(task, deque(more()), Refill(more, None)):
            numbers.append(evaluation.number)
            if count := {10: 2, 25: 1}.get(len(numbers)):
                resize(client, count)
    assert sorted(numbers) == list(range(1, 61)) and (tmp_path / "lost").exists()
    assert [max(widths[:10]), max(widths[10:28]), max(widths[30:60])] == [2, 4, 2]


def test_only_the_slots_that_a_task_may_use_are_counted(client):
    def count(**options):
        with open_workers(client.get_executor(**options), False, 9) as workers:
            return workers.count

    resize(client, 2)
    try:
        counts = count(), count(resources={"GPU": 1}), count(workers=list(client.nthreads())[:1])
    finally:
        resize(client, 1)
    assert counts == (4, 2, 2)


def test_scattered_arguments_arrive_as_their_data(client):
    def fun(x, data, more):
        return sphere(x) + data.sum() + more["data"].sum()

    scattered = client.scatter(np.array([1.0, -1.0]))
    result = solve(fun, workers=client, args=(scattered, {"data": scattered}))
    assert_same_history(result, solve())


@pytest.mark.slow
def test_a_sweep_outlasts_a_worker_that_leaves_with_its_result(client, tmp_path, monkeypatch):
    def leaving(*arguments):
        from cedagp_jax.sweeps.chunks import _run_elsewhere

        class KillsItsSender:
            def __reduce__(self):
                os.kill(os.getpid(), signal.SIGKILL)

        if (tmp_path / "left").exists():
            return _run_elsewhere(*arguments)
        (tmp_path / "left").touch()
        return KillsItsSender()

    def quick(**keywords):
        return sweep(lambda x: x @ x, SQUARE, seeds=1, max_evals=40, **QUICK, **keywords)

    monkeypatch.setattr("cedagp_jax.sweeps.chunks._run_elsewhere", leaving)
    assert quick(executor=client.get_executor()).fun == pytest.approx(quick().fun)
    assert (tmp_path / "left").exists()
