"""Runs under a user's own transformations. Batched LAPACK can deadlock, so none may be left."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cedagp_jax import METHODS, make_method, run
from cedagp_jax.numerics import linalg
from cedagp_jax.numerics.batching import one_at_a_time

SMALL = {"population": 20, "elites": 2, "generations": 3, "interval": 2, "training_size": 12}
KEYS = jax.random.split(jax.random.key(0), 7)


def bowl(x):
    return jnp.sum((x - 0.3) ** 2)


def unsigned(values, vectors):
    return values * vectors**2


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


def test_accelerators_keep_their_batched_kernels():
    matrices = jnp.ones((7, 3, 3))
    assert batched_factorisations(jax.vmap(linalg.cholesky), matrices, platform="tpu") == [True]
    assert batched_factorisations(jax.vmap(jnp.linalg.cholesky), matrices) == [True]


def test_no_member_pays_for_a_branch_that_it_does_not_take():
    taken = []

    def costly(x):
        jax.debug.callback(lambda x: taken.append(float(x)), x)
        return x**3

    def member(x):
        return one_at_a_time(lambda: jax.lax.cond(x > 0, costly, jnp.negative, x))

    x = jnp.array([-1.0, 2.0, -3.0])
    assert jax.jit(jax.vmap(member))(x).tolist() == [1, 8, 3] and taken == [2]
    assert jax.grad(lambda x: jnp.sum(jax.vmap(member)(x)))(x).tolist() == [-1, 12, -1]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (linalg.cholesky, jnp.linalg.cholesky),
        (linalg.invert, jnp.linalg.inv),
        (lambda a: linalg.invert_factor(jnp.tril(a)), lambda a: jnp.linalg.inv(jnp.tril(a))),
        (lambda a: unsigned(*linalg.eigh(a)), lambda a: unsigned(*jnp.linalg.eigh(a))),
    ],
)
def test_values_and_two_derivatives_match_jax_s_own(ours, theirs):
    roots = np.random.default_rng(0).normal(size=(2, 3, 3))

    def everything(function):
        def total(root):
            return jnp.sum(jnp.sin(function(root @ root.T + jnp.eye(3))))

        return jax.jit(jax.vmap(lambda r: (*jax.value_and_grad(total)(r), jax.hessian(total)(r))))

    for found, expected in zip(everything(ours)(roots), everything(theirs)(roots), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_runs_are_vmapped_inside_shard_map():
    program = f"""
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
