"""What the search takes of the machine, and what it leaves to the user's code."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from support import QUICK, SQUARE, sphere
from threadpoolctl import ThreadpoolController

from cedagp_jax import Optimizer, algorithms, minimize
from cedagp_jax.host import one_blas_thread
from cedagp_jax.scheduling import proposer


@pytest.fixture
def blas_threads():
    """Gives BLAS three threads, and returns a function that counts them."""
    blas = ThreadpoolController().select(user_api="blas")
    with ThreadPoolExecutor(1) as setter:  # a limit belongs to its thread while that lives
        limit = setter.submit(blas.limit, limits=3).result()
    yield lambda: max(library["num_threads"] for library in blas.info())
    with limit:
        pass


def test_blas_limits_nest_and_end_with_an_error(blas_threads):
    with pytest.raises(LookupError), one_blas_thread():
        with one_blas_thread():
            assert blas_threads() == 1
        assert blas_threads() == 1
        raise LookupError
    assert blas_threads() == 3


def test_blas_limits_overlap_in_threads(blas_threads):
    entered, left = threading.Event(), threading.Event()

    def last_out():
        with one_blas_thread():
            entered.set()
            left.wait(60)
            return blas_threads()

    with ThreadPoolExecutor(1) as thread:
        with one_blas_thread():
            inside = thread.submit(last_out)
            entered.wait(60)
        left.set()
        assert (inside.result(), blas_threads()) == (1, 3)


def test_runs_leave_blas_to_the_objective_and_to_what_follows(blas_threads):
    def solve(fun):
        return minimize(fun, SQUARE, max_evals=200, **QUICK)

    assert set(solve(lambda x: blas_threads()).ys) == {3}
    with ThreadPoolExecutor(4) as threads:
        assert all(result.success for result in threads.map(solve, [sphere] * 4))
        assert blas_threads() == 3


def test_the_search_asks_for_the_cpu_and_the_objective_keeps_the_default_device(monkeypatch):
    def watched(function):
        def call(*args, **keywords):
            ours.append(jax.default_device.value)
            return function(*args, **keywords)

        return call

    ours, theirs = [], set()
    for owner, name in [(algorithms, "make_method"), (proposer, "_jit"), (jax.random, "key")]:
        monkeypatch.setattr(owner, name, watched(getattr(owner, name)))
    minimize(lambda x: theirs.add(jax.default_device.value) or 0, SQUARE, max_evals=31, **QUICK)
    optimizer = Optimizer(SQUARE, max_evals=9, **QUICK)
    optimizer.ask()
    saved, loads = pickle.dumps(optimizer), pickle.loads
    monkeypatch.setattr(pickle, "loads", watched(loads))
    loads(saved)
    assert set(ours) == {jax.devices("cpu")[0]} and theirs == {None}
