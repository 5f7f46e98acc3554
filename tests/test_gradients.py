"""Gradients through the GP fit, EM and the search, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from cedagp_jax import make_method, run
from cedagp_jax.distributions import mixture
from cedagp_jax.surrogates import gp, gp_fit

RNG = np.random.default_rng(4)
X, X_HELD = RNG.normal(size=(25, 2)), RNG.normal(size=(10, 2))
Y, Y_HELD = (np.sin(2 * x[:, 0]) + x[:, 1] + 0.2 * RNG.normal(size=len(x)) for x in (X, X_HELD))


def assert_gradients(loss, arguments, step):
    """Each leaf's gradient, under jit and vmap, is not zero and holds in a random direction."""
    at, unravel = ravel_pytree(arguments)
    at = np.asarray(at)
    rng, owner = np.random.default_rng(5), [np.size(leaf) for leaf in jax.tree.leaves(arguments)]
    owner = np.repeat(np.arange(len(owner)), owner)
    directions = (owner == np.unique(owner)[:, None]) * rng.choice([-1, 1], len(at))
    directions = directions * np.maximum(np.abs(at), 1e-2)
    points = np.vstack([at, at + step * directions, at - step * directions])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda v: loss(unravel(v)))))(points)
    ahead, behind = np.split(values[1:], 2)
    slopes = directions @ gradients[0]
    assert np.all(np.abs(slopes) > 1e-9)
    np.testing.assert_allclose(slopes, (ahead - behind) / (2 * step), rtol=1e-4)


def test_the_fitted_theta_and_a_held_out_loss():
    def loss(arguments):
        x, y, priors = arguments
        theta = gp_fit.fit(x, y, priors)
        held_out = gp.predict(gp.condition(theta, x, y), X_HELD).mean - Y_HELD
        return jnp.mean(held_out**2) + 0.01 * jnp.sum(jnp.log(jnp.hstack(theta)))

    assert_gradients(loss, (X, Y, gp_fit.Priors(1.0, 0.3, 1e-3)), step=1e-3)


def test_em():
    def loss(arguments):
        x, weights, points = arguments
        fitted = mixture.fit(x, weights=weights, shrinkage=mixture.Shrinkage(points, jnp.eye(2)))
        return jnp.mean(mixture.log_density(fitted, X_HELD))

    assert_gradients(loss, (X, np.linspace(0.5, 1, 25), 5.0), step=1e-5)


@pytest.mark.slow
def test_the_search():
    small = {"population": 20, "elites": 2, "generations": 3, "interval": 2, "training_size": 30}
    method, params = make_method("ceda-gp", 2, relaxed=True, noise_floor=1e-3, **small)

    def fun(x):
        return jnp.sum((x - 0.3) ** 2 + 0.05 * jnp.sin(15 * x))

    def loss(settings):
        return jnp.mean(run(method, params._replace(**settings), fun, jax.random.key(0)).ys[40:])

    settings = params._asdict()
    del settings["learning_rate"]  # the fit's optimum does not depend on it
    assert_gradients(loss, settings, step=2e-5)


@pytest.mark.slow
def test_a_failure_is_a_cut_path():
    method, params = make_method("eda", 2, relaxed=True, population=20, elites=2, generations=3)

    def loss(arguments):
        anchoring, edge = arguments

        def fun(x):
            return (jnp.sqrt(edge - x[0]) - 0.5) ** 2 + x[1] ** 2

        ys = run(method, params._replace(anchoring=anchoring), fun, jax.random.key(0)).ys
        return jnp.nanmean(ys) + jnp.where(jnp.isnan(ys).any(), 0, jnp.nan)  # some must fail

    assert_gradients(loss, (1.5, 0.8), step=1e-6)


@pytest.mark.slow
def test_the_search_with_a_gp_has_finite_gradients_where_points_fail():
    small = {"population": 20, "elites": 2, "generations": 3, "interval": 2, "noise_floor": 1e-3}
    method, params = make_method("ceda-gp", 2, relaxed=True, **small)

    def loss(params, key):
        ys = run(method, params, lambda x: (jnp.sqrt(0.9 - x[0]) - 0.5) ** 2 + x[1] ** 2, key).ys
        return jnp.nanmean(ys[-10:]), jnp.isnan(ys).any()

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    for seed in range(6):
        slopes, failed = gradient(params, jax.random.key(seed))
        assert failed and np.isfinite(slopes).all() and slopes.anchoring != 0


@pytest.mark.slow
def test_plus_passes_the_objectives_own_derivative_and_refuses_one_in_its_settings():
    method, params = make_method("ceda-gp-plus", 2)

    def least(height, params):
        def fun(x):
            return (x[0] - 0.3) ** 2 + (x[1] - height) ** 2 + height * x[0]

        return jnp.min(run(method, params, fun, jax.random.key(0), 60).ys)

    # The minimum is 0.3 h − h² / 4.
    assert jax.jit(jax.grad(least))(0.2, params) == pytest.approx(0.2, abs=1e-5)
    with pytest.raises(ValueError, match="no derivative in its settings.*learn_settings"):
        jax.grad(jax.jit(least), argnums=1)(0.2, params)
