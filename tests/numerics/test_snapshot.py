"""A second call sees today's objective, and compiles only if more than numbers changed."""

import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cedagp_jax import make_method, sweep
from cedagp_jax.algorithms.choice import choose
from cedagp_jax.numerics.snapshot import snapshot
from cedagp_jax.scheduling.proposer import build_method
from cedagp_jax.sweeps import chunks

TINY = {"population": 30, "elites": 3, "generations": 12}
POINT = jax.ShapeDtypeStruct((3,), float)


def best_x(fun, **arguments):
    return sweep(fun, [(-1, 1)], "eda", 2, options=TINY, **arguments).x[0, 0]


@pytest.mark.parametrize("remote", [False, True])
def test_a_second_sweep_sees_new_numbers_without_compiling(remote):
    held, array, model = {"at": 0.3}, np.zeros(1), types.SimpleNamespace(at=jnp.zeros(1))

    def fun(x):
        return jnp.sum((x - held["at"] - array - model.at) ** 2)

    with ThreadPoolExecutor(1) as pool:
        where = {"executor": pool, "chunk_size": 1} if remote else {}
        assert best_x(fun, **where) == pytest.approx(0.3, abs=1e-3)
        programs = chunks._jitted.cache_info().misses
        held["at"] = -0.5
        assert best_x(fun, **where) == pytest.approx(-0.5, abs=1e-3)
        array += 0.25
        model.at = jnp.ones(1)
        assert best_x(fun, **where) == pytest.approx(0.75, abs=1e-3)
    assert chunks._jitted.cache_info().misses == programs


@pytest.mark.parametrize(
    ("fun", "before", "after"),
    [
        (lambda x, held: held(x), jnp.sum, jnp.prod),
        (lambda x, held: x[0] ** held, 2, 3),
        (lambda x, held: jax.lax.fori_loop(0, 3, lambda _, y: y * held, x[0]), 0.3, 0.3 + 1e-16),
        (
            lambda x, held: jax.jit(lambda x: x[0] * held)(x),
            np.zeros(2000),
            np.eye(2000)[99],
        ),
        (lambda x, held: jax.pure_callback(held, POINT, x), np.sin, np.cos),
    ],
)
def test_any_other_change_makes_another_program(fun, before, after):
    def program(held):
        return snapshot(lambda x: fun(x, held), POINT)[0]

    assert program(before) == program(before) != program(after)


def test_a_kernel_that_reads_a_changed_number_is_another_method():
    held = {"width": 1.0}

    def kernel(a, b):
        return jnp.exp(-((a - b.T) ** 2) / held["width"])

    def method():
        return build_method(choose("eda-gp"), 1, {"kernel": kernel})[0]

    first = method()
    assert method() == first != make_method("eda-gp", 1)[0]
    held["width"] = 2.0
    assert method() != first


def test_a_worker_that_computes_something_else_is_refused():
    powers = iter([2, 4, 4])
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="something else"):
        best_x(lambda x: jnp.sum(x ** next(powers)), executor=pool)


@pytest.mark.slow
def test_a_callback_gets_the_sweeps_precision_or_is_refused():
    program = f"""
import jax, numpy as np, cedagp_jax
seen = set()
def simulate(x):
    seen.add(x.dtype.name)
    return np.sum(np.asarray(x) ** 2)
def go(dtype):
    seen.clear()
    fun = lambda x: jax.pure_callback(simulate, jax.ShapeDtypeStruct((), x.dtype), x)
    try:
        cedagp_jax.sweep(fun, [(-1, 1)], "eda", 1, options={TINY}, max_evals=30, dtype=dtype)
    except ValueError as error:
        seen.add("refused" if "jax_enable_x64" in str(error) else error)
    print(*seen)
go("float64"), go("float32"), jax.config.update("jax_enable_x64", True), go("float64")
"""
    output = subprocess.check_output([sys.executable, "-c", program], timeout=200, text=True)
    assert output.split() == ["refused", "float32", "float64"]
