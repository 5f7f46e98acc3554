"""Every method against the `init`/`ask`/`tell` contract."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from cedagp_jax import METHODS, make_method, run
from cedagp_jax.algorithms import Evaluations

SMALL = {"population": 20, "elites": 2, "interval": 2, "fit_steps": 4, "noise_floor": 1e-4}
CAPS = {"eda": 30_000, "eda-rbf": 6_000, "eda-gp": 6_000, "ceda-rbf": 3_300, "ceda-gp": 3_300}


def small(name, **settings):
    """A small method, its parameters, and rounds enough to use each of its parts."""
    if name == "ceda-gp-plus":
        return *make_method(name, 3, batch_size=8, **settings), 4
    return *make_method(name, 3, **SMALL, **settings), 4


def bumpy(x):
    return jnp.sum((x - 0.3) ** 2 + 0.02 * jnp.sin(20 * x), axis=-1)


def one_round(method, params, state):
    state, batch = method.ask(state, params)
    return method.tell(state, batch, bumpy(batch.x), params)[0], batch


def batches(step, state, rounds):
    asked = []
    for _ in range(rounds):
        state, batch = step(state)
        asked.append(batch)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *asked)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_jit_eager_and_vmap_agree_and_trace_once(name):
    method, params, rounds = small(name)
    traces = []

    def traced(state):
        traces.append(name)
        return one_round(method, params, state)

    keys, step = jax.random.split(jax.random.key(0), 2), jax.jit(traced)
    starts = [jax.jit(method.init)(key, params) for key in keys]
    looped = [batches(step, start, rounds) for start in starts]
    assert len(traces) == 1
    chex.assert_trees_all_equal_shapes_and_dtypes(starts[0], looped[0][0])
    assert np.min(looped[0][1].x) >= 0 and np.max(looped[0][1].x) <= 1

    plain = functools.partial(one_round, method, params)
    # Op by op, the larger method would take minutes, so its control flow is left to compile.
    with jax.disable_jit(name != "ceda-gp-plus"):
        chex.assert_trees_all_close(batches(plain, starts[0], rounds)[1], looped[0][1], atol=1e-6)

    together = jax.tree.map(lambda *parts: jnp.stack(parts), *starts)
    vmapped = batches(jax.jit(jax.vmap(plain)), together, rounds)[1]
    for seed, (_, alone) in enumerate(looped):
        np.testing.assert_allclose(vmapped.x[:, seed], alone.x, atol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_the_dtype_follows_the_parameters(name):
    method, params, _ = small(name)
    single = jax.tree.map(lambda leaf: leaf.astype("float32"), params)
    result = jax.eval_shape(lambda: run(method, single, bumpy, jax.random.key(0)))
    floats = {
        leaf.dtype for leaf in jax.tree.leaves(result) if jnp.issubdtype(leaf.dtype, jnp.floating)
    }
    assert floats == {np.dtype("float32")}


@pytest.mark.parametrize("name", METHODS)
def test_an_outside_counter_agrees_with_nfev_at_the_default_budget(name):
    # The paper's populations and schedule, with a small training set to save time.
    method, params = make_method(name, 2, training_size=20)
    calls = []

    def counted(x):
        calls.append(x)
        return np.sum((np.asarray(x) - 0.3) ** 2)

    def fun(x):
        return jax.experimental.io_callback(counted, jax.ShapeDtypeStruct((), x.dtype), x)

    nfev = int(jax.jit(lambda: run(method, params, fun, jax.random.key(0)).nfev)())
    assert nfev == len(calls) == method.budget <= CAPS.get(name, 300)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ceda-gp", "ceda-gp-plus"])
def test_a_thousand_generations_past_convergence_leave_a_sound_state(name):
    method, params, _ = small(name)

    def step(state, _):
        state, batch = method.ask(state, params)
        y = jnp.sum((batch.x - 0.3) ** 2, axis=1)
        state, diagnostics = method.tell(state, batch, y, params)
        return state, (state.best.y[0], batch.x, diagnostics)

    start = jax.jit(method.init)(jax.random.key(0), params)
    best, *rest = jax.lax.scan(step, start, length=1100)[1]
    chex.assert_tree_all_finite((best, rest))
    assert best[100] < 1e-10 and np.all(np.diff(best) <= 0)


@pytest.mark.parametrize("name", ["eda", "ceda-gp-plus"])
def test_shapes_that_would_broadcast_are_refused(name):
    method, params, _ = small(name)
    key = jax.random.key(0)
    state, batch = jax.eval_shape(lambda: method.ask(method.init(key, params), params))
    with pytest.raises(ValueError, match="a value for every row"):
        jax.eval_shape(method.tell, state, batch, jnp.ones(1), params)
    with pytest.raises(ValueError, match="known needs points"):
        jax.eval_shape(method.init, key, params, Evaluations(jnp.ones((4, 3)), jnp.ones(1)))
    with pytest.raises(ValueError, match="one value of each setting"):
        run(method, params._replace(beta=jnp.ones(2)), bumpy, key)


@pytest.mark.parametrize("name", METHODS)
def test_every_field_of_a_state_has_a_type(name):
    def annotations(node):
        if hasattr(node, "_fields") and not type(node).__module__.startswith("optax"):
            yield from map(str, getattr(type(node), "__annotations__", {}).values())
            for child in node:
                yield from annotations(child)

    method, params, _ = small(name)
    found = list(annotations(jax.eval_shape(method.init, jax.random.key(0), params)))
    vague = {each for each in found if "Any" in each}
    assert len(found) > 20 and vague <= {str(optax.OptState)}  # which is the optimiser's to choose
