"""`sweep`: its result, grids, failures, ways of running and bad input."""

import dataclasses
import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster

from cedagp_jax import sweep
from cedagp_jax.problems import BENCHMARKS
from cedagp_jax.sweeps import chunks

BOUNDS = [(-1, 1), (0.5, 0.5), (-1, 2)]
TINY = {"population": 30, "elites": 3, "generations": 12}


def sphere(x, offset=0.0):
    return jnp.sum((x - 0.3) ** 2) + offset


def eda(**arguments):
    return sweep(sphere, BOUNDS, "eda", options=TINY, keep_points=True, **arguments)


def test_results_are_exact_values_of_points_in_the_box():
    result = eda(seeds=[5, 0, 5])
    assert result.x.shape == (3, 3) and np.all(result.xs[..., 1] == 0.5)
    np.testing.assert_allclose(result.ys, np.sum((result.xs - 0.3) ** 2, axis=2), rtol=1e-12)
    np.testing.assert_allclose(result.fun, np.sum((result.x - 0.3) ** 2, axis=1), rtol=1e-12)
    np.testing.assert_array_equal(result.curves, np.minimum.accumulate(result.ys, axis=1))
    np.testing.assert_array_equal(result.spent[0], 30 + 27 * np.arange(13))
    assert result.fun[0] == result.fun[2] != result.fun[1] and np.all(result.fun < 0.04 + 1e-5)


@pytest.mark.slow
def test_vmap_and_dask_give_the_runs_that_threads_do():
    expected = eda(seeds=5).ys
    np.testing.assert_allclose(eda(seeds=5, vectorize=True, chunk_size=3).ys, expected, rtol=1e-7)
    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        remote = eda(seeds=5, executor=client.get_executor(), chunk_size=2)
    np.testing.assert_allclose(remote.ys, expected, rtol=1e-7)


@pytest.mark.parametrize("vectorize", [False, True])
def test_a_seed_that_goes_nan_leaves_the_others_alone(vectorize):
    def go(offsets):
        options = TINY | {"generations": 6}
        return sweep(
            sphere, BOUNDS, seeds=3, options=options, per_seed=offsets, vectorize=vectorize
        )

    sound, broken = go([0.0, 0.0, 0.0]), go([0.0, np.nan, 0.0])
    np.testing.assert_array_equal(broken.ys[[0, 2]], sound.ys[[0, 2]])
    assert np.isnan(broken.fun[1]) and np.isnan(broken.x[1]).all()
    np.testing.assert_array_equal(broken.nfail, [0, broken.nfev[1], 0])


def test_a_grid_of_25_settings_and_20_seeds_compiles_once():
    programs = chunks._jitted.cache_info().misses

    def fun(x):
        return sphere(x) + 0.1 * jnp.sin(30 * x[0])

    grid = {"alpha": np.linspace(0.2, 1, 5), "beta": np.linspace(-1, 1, 5)}
    options = TINY | {"generations": 5, "training_size": 30}
    result = sweep(fun, BOUNDS, seeds=20, options=options, grid=grid)
    alone = sweep(fun, BOUNDS, seeds=[7], options=options | {"alpha": 0.4, "beta": 0.5})
    assert chunks._jitted.cache_info().misses == programs + 1 and result.fun.shape == (
        5,
        5,
        20,
    )
    np.testing.assert_array_equal(result.ys[1, 3, 7], alone.ys[0])
    assert not np.array_equal(result.ys[1, 3, 7], result.ys[1, 0, 7])
    table = result.table()
    row = (table["alpha"] == 0.4) & (table["beta"] == 0.5) & (table["seed"] == 7)
    np.testing.assert_array_equal(table["fun"][row], alone.fun)


@pytest.mark.slow
def test_ceda_gp_solves_a_moved_function_at_the_papers_settings():
    ackley = BENCHMARKS["ackley"]
    result = sweep(ackley.moved, ackley.bounds(10), seeds=1, per_seed=ackley.shifts([0], 10))
    assert result.fun[0] < 1e-6 and result.nfev[0] == 3300
    assert np.flatnonzero(result.diagnostics.rebuilt[0]).tolist() == list(range(0, 101, 5))


def test_the_other_readings_run_within_budget_in_32_bits():
    options = {"preset": "literal", "decomposition": "rotation", "control": "adaptive"}
    options |= {"population": 40, "elites": 4, "subvectors": 3, "training_size": 30}
    result = sweep(sphere, [(-1, 1)] * 4, seeds=2, max_evals=501, options=options, dtype="float32")
    assert result.fun.dtype == np.float32 and np.all(result.fun < 1e-2)
    assert np.all(result.nfev == 501) and np.ptp(result.diagnostics.interval) > 0


def test_users_own_kernel_and_score_are_used():
    @dataclasses.dataclass
    class Unhashable:
        def __call__(self, x):
            return sphere(x)

    def flat(a, b):
        return jnp.ones((len(a), len(b)), a.dtype)

    def spread(**parts):
        result = sweep(Unhashable(), BOUNDS, "eda-gp", 1, options=TINY | {"generations": 5} | parts)
        return np.median(result.ys[0, 30:])

    assert spread(score=lambda mean, std, alpha, beta: -mean) > 2
    assert 0.1 < spread(kernel=flat) < 2


@pytest.mark.slow
def test_several_cpu_devices_share_one_program_and_no_flag_changes():
    program = """
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, cedagp_jax
from cedagp_jax.sweeps import chunks

def fun(x, shift):  # with a loop whose start is the same on every device
    return jax.lax.fori_loop(0, 2, lambda i, total: total + (x[i] - shift) ** 2, 0.0)

def sweep(method, **how):
    sizes = {"population": 30, "elites": 3, "generations": 6}
    shifts = np.linspace(0, 1, 5)
    return cedagp_jax.sweep(fun, [(-1, 2)] * 2, method, 5, options=sizes, per_seed=shifts, **how)

for vectorize in False, True:
    sharded = sweep("eda", vectorize=vectorize)
    alone = sweep("eda", executor=ThreadPoolExecutor(1))  # on one device
    np.testing.assert_allclose(sharded.ys, alone.ys, rtol=1e-6)
fetched, device_get = [], jax.device_get
jax.device_get = lambda tree: fetched.append(tree) or device_get(tree)
result = sweep("ceda-gp", vectorize=True)
(outcome,) = (tree for tree in fetched if isinstance(tree, chunks.Outcome))
assert [shard.data.shape for shard in outcome.answer.x.addressable_shards] == [(2, 2)] * 3
np.testing.assert_allclose(result.x, np.linspace(0, 1, 5)[:, None] * np.ones(2), atol=0.1)
print(jax.device_count(), jax.config.jax_enable_x64, result.fun.dtype)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "LOKY_MAX_CPU_COUNT": "3"}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, timeout=300)
    assert output.split() == [b"3", b"False", b"float64"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "ceda_gp"}, "did you mean 'ceda-gp'.*valid: eda, "),
        ({"options": {"alfa": 1}}, "unknown setting 'alfa'.*alpha"),
        ({"options": {"control": "auto"}}, "valid: fixed, adaptive"),
        ({"options": {"population": 2.5}}, "population must be a whole number"),
        ({"options": {"elites": 200}}, "200 elites"),
        ({"options": {"shrinkage": -1}}, "shrinkage must not be negative"),
        ({"options": {"beta": np.nan}}, "beta must be a finite number"),
        ({"grid": {"population": [10, 20]}}, "unknown continuous setting 'population'"),
        ({"grid": {"beta": 0.3}}, "list of values for beta"),
        ({"seeds": 0}, "seeds must be"),
        ({"seeds": [1, -1]}, "a seed must be"),
        ({"per_seed": np.zeros(3)}, "per_seed needs 20 rows"),
        ({"max_evals": 10**9}, "lower max_evals"),
        ({"bounds": [(0, 1), (2, 1)]}, r"x\[1\] are reversed"),
        ({"fun": lambda x: x}, r"one number, but returned shape \(3,\)"),
        ({"fun": lambda x: float(x[0])}, "use minimize"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        sweep(**{"fun": sphere, "bounds": BOUNDS, "method": "eda"} | arguments)
