"""The GP on the problem's own axes, against scikit-learn and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from cedagp_jax.evolution.selection import log_expected_improvement
from cedagp_jax.surrogates import axis_gp

RNG = np.random.default_rng(0)
X, X_NEW = RNG.random((60, 3)), RNG.random((9, 3))
# The first variable matters only in the top fifth of its range, and the last not at all.
Y = np.exp(15 * (X[:, 0] - 1)) + 0.3 * np.sin(4 * X[:, 1])
USED = np.arange(60) >= 5
THETA = axis_gp.Theta(np.log([0.4, 0.7, 1.5]), RNG.normal(size=(3, 9)), np.float64(-5))
condition = jax.jit(axis_gp.condition)


def oracle(z, noise):
    """Fitted with the likeliest variance, which is returned too."""
    unit = Matern(nu=2.5)(z[USED]) + np.exp(noise) * np.eye(USED.sum())
    variance = Y[USED] @ np.linalg.solve(unit, Y[USED]) / USED.sum()
    kernel, alpha = variance * Matern(nu=2.5), variance * np.exp(noise)
    return GaussianProcessRegressor(kernel, alpha=alpha, optimizer=None).fit(z[USED], Y[USED])


def test_without_bends_it_is_scikit_learns_gp():
    lengths = np.exp(THETA.lengths)
    expected = oracle(X / lengths, THETA.noise).predict(X_NEW / lengths, return_std=True)
    gp = condition(THETA, X, Y, USED, 0.0)[1]
    np.testing.assert_allclose(jax.jit(axis_gp.predict)(gp, X_NEW), expected, atol=1e-8)


def test_the_gradient_matches_differences_of_scikit_learns_likelihood():
    direction = jax.tree.map(lambda leaf: RNG.normal(size=np.shape(leaf)), THETA)

    def likelihood(step):
        theta = jax.tree.map(lambda at, by: at + step * by, THETA, direction)
        z = np.asarray(condition(theta, X, Y, USED, 1.0)[1].z)
        return oracle(z, theta.noise).log_marginal_likelihood_value_

    gradient = jax.jit(jax.grad(lambda theta: -condition(theta, X, Y, USED, 1.0)[0]))(THETA)
    slope = sum(map(np.vdot, gradient, direction))
    assert slope == pytest.approx((likelihood(1e-5) - likelihood(-1e-5)) / 2e-5, rel=1e-5)


def test_a_stretch_rises_and_is_undone_even_outside_the_box():
    stretch, x = axis_gp.stretch_of(THETA, 2.0), np.tile(np.linspace(-1, 2, 301)[:, None], 3)
    z = jax.jit(stretch.apply)(x)
    assert np.all(np.diff(z, axis=0) > 0)
    np.testing.assert_allclose(jax.jit(stretch.undo)(z), x, atol=1e-9)


def test_it_learns_which_variables_matter_and_where():
    def step(_, tuning):
        return axis_gp.step(tuning, X, Y, USED, 1.0, None, 1.0)[1]

    theta = jax.lax.fori_loop(0, 60, step, axis_gp.first_tuning(None, 3, jnp.float64)).theta
    stretch = axis_gp.stretch_of(theta, 1.0)
    low, high = (stretch.lengths(jnp.full(3, at)) for at in (0.2, 0.95))
    assert low[0] > 10 * high[0] and stretch.spans[2] < stretch.spans[1] / 10


def test_expected_improvement_matches_its_integral_far_into_the_tail():
    means = np.array([-3.0, 0.0, 2.0, 7.9, 8.1, 40.0])
    integrals = [quad(lambda y, m=m: -y * norm.pdf(y, m, 2), -20, 0, epsabs=0)[0] for m in means]
    ours = log_expected_improvement(means, 2.0, 0.0)
    np.testing.assert_allclose(ours, np.log(integrals), atol=0.02)
