"""The paper's surrogate, inside the search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cedagp_jax import make_method
from cedagp_jax.problems import BENCHMARKS


@pytest.mark.slow
def test_a_fit_leaves_the_noise_floor_when_the_values_call_for_it():
    """The first fit of 2-D Rosenbrock is exact, and the second one starts from that flat place."""
    method, params = make_method("ceda-gp", 2)

    def generation(state, _):
        asked, batch = method.ask(state, params)
        y = jax.vmap(BENCHMARKS["rosenbrock"].fun)(100 * batch.x - 50)
        error = jnp.mean(jnp.abs(asked.prediction.mean[:270] - y[:270])) / jnp.std(y[:270])
        return method.tell(asked, batch, y, params)[0], error

    errors = jax.jit(lambda key: jax.lax.scan(generation, method.init(key, params), length=8)[1])
    assert np.sum([errors(jax.random.key(seed))[-1] > 0.05 for seed in range(12)]) <= 4


@pytest.mark.slow
def test_the_default_gp_learns_ripples_that_eq_5_alone_takes_for_noise():
    rastrigin = BENCHMARKS["rastrigin"].fun

    def error(preset):
        method, params = make_method("ceda-gp", 10, preset=preset)
        state, batch = jax.jit(lambda: method.ask(method.init(jax.random.key(0), params), params))()
        y = jax.vmap(rastrigin)(4 * batch.x - 1)
        state = jax.jit(method.tell)(state, batch, y, params)[0]
        unseen = slice(-100, None)  # the training set has the first 135 of each population
        return jnp.std(method.predict(state, batch.x[unseen]).mean - y[unseen])

    assert error("default") < error("plain") / 2
