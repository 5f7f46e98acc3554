"""Runs under a user's own transformations. Batched LAPACK can deadlock, so none may be left."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from evosax.algorithms import CMA_ES
from own_parts import StudentT

from cedagp_jax import METHODS, from_evosax, make_method, run
from cedagp_jax.numerics import linalg

pytestmark = pytest.mark.slow

SMALL = {"population": 20, "elites": 2, "generations": 3, "interval": 2, "training_size": 12}
KEYS = jax.random.split(jax.random.key(0), 7)


def bowl(x):
    return jnp.sum((x - 0.3) ** 2)


def batched_factorisations(function, *arguments, platform="cpu"):
    """For each factorisation or solve in the program, whether it gets several matrices."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    calls = re.findall(r"(?:@lapack_|stablehlo\.cholesky).* : \(?tensor<([^>]*)>", text)
    assert calls
    return [shape.count("x") > 2 for shape in calls]


@pytest.mark.parametrize("name", METHODS)
def test_no_lapack_call_is_batched_over_seeds_and_settings(name):
    method, params = make_method(name, 3, **({} if name == "ceda-gp-plus" else SMALL))

    def outcome(key, beta):
        return run(method, params._replace(beta=beta), bowl, key).ys

    nested = jax.vmap(jax.vmap(outcome, (0, None)), (None, 0))
    assert not any(batched_factorisations(nested, KEYS, jnp.ones(5)))


@pytest.mark.parametrize("grad_outside", [False, True])
def test_no_lapack_call_is_batched_under_grad(grad_outside):
    method, params = make_method("ceda-gp", 2, relaxed=True, **SMALL)

    def loss(params, key):
        return jnp.mean(run(method, params, bowl, key).ys)

    inside = jax.vmap(jax.grad(loss), (None, 0))
    outside = jax.grad(lambda *given: jnp.sum(jax.vmap(loss, (None, 0))(*given)))
    assert not any(batched_factorisations(outside if grad_outside else inside, params, KEYS))


def test_nor_is_a_call_in_the_objective():
    method, params = make_method("eda", 2, **SMALL)

    def fun(x):
        return jnp.linalg.solve(jnp.eye(2) + jnp.outer(x, x), x)[0]

    runs = jax.vmap(lambda key: run(method, params, fun, key).ys)
    assert not any(batched_factorisations(runs, KEYS))


@jax.numpy_dtype_promotion("standard")  # evosax is not strict
@jax.numpy_rank_promotion("allow")
def test_no_lapack_call_of_a_users_part_or_method_is_batched():
    class Full(StudentT):
        def fit(self, state, x, weights):
            return x.mean(axis=0), jnp.diag(jnp.linalg.cholesky(jnp.cov(x.T)))

    cma = from_evosax(CMA_ES(population_size=6, solution=jnp.zeros(2)))
    for method, params in make_method("eda", 2, distribution=Full(), **SMALL), cma:
        runs = jax.vmap(lambda key, pair=(method, params): run(*pair, jnp.sum, key, 60).ys)
        found = batched_factorisations(runs, KEYS)
        assert found and not any(found)


def test_accelerators_keep_their_batched_kernels(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    matrices = jnp.ones((7, 3, 3))
    assert batched_factorisations(jax.vmap(linalg.cholesky), matrices, platform="tpu") == [True]
    assert batched_factorisations(jax.vmap(linalg.cholesky), matrices) == [False]
    assert batched_factorisations(jax.vmap(jnp.linalg.cholesky), matrices) == [True]


def test_runs_are_vmapped_inside_shard_map():
    program = f"""
import gc; gc.disable()  # it would spend seconds walking the traces
import jax, numpy as np
from jax.sharding import Mesh, PartitionSpec
from cedagp_jax import make_method, run

def sharded(one):
    seeds = PartitionSpec("seeds")
    mesh = Mesh(jax.devices(), ["seeds"])
    return jax.jit(jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=seeds, out_specs=seeds))

def runner(name, **settings):
    method, params = make_method(name, 2, **settings)
    return lambda key, beta=0.3: run(method, params._replace(beta=beta), lambda x: x @ x, key).ys

keys, small = jax.random.split(jax.random.key(0), 4), {SMALL}
one = runner("eda", **small)
np.testing.assert_allclose(sharded(one)(keys), jax.jit(jax.vmap(one))(keys), rtol=1e-6)
relaxed = runner("ceda-gp", relaxed=True, **small)
slope = lambda key: jax.grad(lambda beta: relaxed(key, beta).sum())(0.3)
for one in runner("ceda-gp-plus"), runner("ceda-gp", control="adaptive", **small), slope:
    sharded(one).trace(keys)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", program], env=environment, timeout=200, check=True)
