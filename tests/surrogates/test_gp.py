"""The GP and the RBF network, against scikit-learn, Eq. 7 written out and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from cedagp_jax.numerics import linalg
from cedagp_jax.surrogates import gp, gp_fit, kernels, local_gp, rbf, scaling

RNG = np.random.default_rng(0)
X, X_NEW = RNG.normal(size=(90, 3)), RNG.normal(size=(15, 3))
Y = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] / 2 + 0.1 * RNG.normal(size=90)
THETA = gp.Hyperparameters(np.float64(1.7), np.array([0.9, 1.6, 2.3]), np.float64(0.05))
SHAPES = {
    kernels.squared_exponential: RBF(THETA.lengths / np.sqrt(2)),
    kernels.matern52: Matern(THETA.lengths, nu=2.5),
    kernels.matern72: Matern(THETA.lengths, nu=3.5),
}
predict = jax.jit(gp.predict, static_argnums=2)


@pytest.mark.parametrize("kernel", SHAPES)
def test_likelihood_and_predictions_match_scikit_learn(kernel):
    oracle = GaussianProcessRegressor(
        ConstantKernel(THETA.variance) * SHAPES[kernel], alpha=THETA.noise, optimizer=None
    ).fit(X, Y)

    @jax.jit
    def ours():
        posterior = gp.condition(THETA, X, Y, kernel)
        return gp.log_likelihood(THETA, X, Y, kernel), gp.predict(posterior, X_NEW, kernel)

    likelihood, prediction = ours()
    assert abs(likelihood - oracle.log_marginal_likelihood_value_) < 1e-8
    np.testing.assert_allclose(
        prediction, oracle.predict(X_NEW, return_std=True), atol=1e-8, rtol=0
    )


def test_gradient_is_equation_7_and_matches_finite_differences():
    squares = (X[:, None] - X[None]) ** 2
    correlation = np.exp(-np.sum(squares / THETA.lengths**2, axis=2))
    inverse = np.linalg.inv(THETA.variance * correlation + THETA.noise * np.eye(len(X)))
    by_length = THETA.variance * correlation[..., None] * 2 * squares / THETA.lengths**3
    derivatives = [correlation, *np.moveaxis(by_length, 2, 0), np.eye(len(X))]
    written_out = [
        Y @ inverse @ dk @ inverse @ Y / 2 - np.trace(inverse @ dk) / 2 for dk in derivatives
    ]

    likelihood = jax.jit(lambda v: gp.log_likelihood(gp.Hyperparameters(v[0], v[1:4], v[4]), X, Y))
    at, steps = np.hstack(THETA), 1e-6 * np.eye(5)
    gradient = jax.jit(jax.grad(likelihood))
    np.testing.assert_allclose(gradient(at), written_out, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(likelihood))(at), written_out, rtol=1e-9)
    differences = [(likelihood(at + h) - likelihood(at - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(gradient(at), differences, rtol=1e-6)
    second = [(gradient(at + h) - gradient(at - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(jax.jit(jax.hessian(likelihood))(at), second, rtol=1e-5)


def test_fit_reaches_the_likelihood_that_scikit_learn_does():
    oracle = GaussianProcessRegressor(ConstantKernel() * RBF(np.ones(3)) + WhiteKernel(0.1)).fit(
        X, Y
    )
    likelihood = jax.jit(lambda: gp.log_likelihood(gp_fit.fit(X, Y, gp_fit.Priors(0.0, 0.0)), X, Y))
    assert likelihood() == pytest.approx(oracle.log_marginal_likelihood_value_, abs=1e-4)


def test_a_rough_fit_keeps_the_factor_that_conditioning_would_find():
    @functools.partial(jax.jit, static_argnums=(0, 1))
    def rough(kernel, fit):
        curvature = jnp.zeros((4, 4))
        how = {"start": THETA, "learn_noise": True, "steps": 20, "learning_rate": 1.0}
        return fit(X, Y, gp_fit.Priors(), curvature, kernel=kernel, **how)[0]

    kept, theta = (
        rough(kernels.squared_exponential, f) for f in (gp_fit.recondition, gp_fit.refit)
    )
    shape = ConstantKernel(float(theta.variance)) * RBF(np.asarray(theta.lengths) / np.sqrt(2))
    oracle = GaussianProcessRegressor(shape, alpha=float(theta.noise), optimizer=None).fit(X, Y)
    np.testing.assert_allclose(predict(kept, X_NEW), oracle.predict(X_NEW, True), atol=1e-8)
    assert np.isnan(rough(lambda a, b: -(a @ b.T), gp_fit.recondition).weights).all()


@pytest.mark.parametrize("kernel", SHAPES)
def test_duplicate_points_get_bounded_jitter_and_finite_gradients(kernel):
    x, y = np.tile(X[:5], (4, 1)), np.tile(Y[:5], 4)
    posterior = jax.jit(gp.condition, static_argnums=3)(THETA._replace(noise=0.0), x, y, kernel)
    assert 1 <= posterior.jitters <= linalg.JITTER_ATTEMPTS
    np.testing.assert_allclose(predict(posterior, X[:5], kernel).mean, Y[:5], atol=1e-4)
    gradient = jax.jit(jax.grad(lambda x: gp.log_likelihood(THETA, x, y, kernel)))(x)
    assert np.isfinite(gradient).all()


def test_the_network_is_the_ridge_regression_with_the_least_left_out_error():
    x, y = X[:25], Y[:25]
    network = jax.jit(rbf.fit)(x, y)

    def oracle(width, ridge):
        return KernelRidge(alpha=ridge, kernel="rbf", gamma=1 / width**2)

    def left_out_error(choice):
        return np.mean((cross_val_predict(oracle(*choice), x, y, cv=LeaveOneOut()) - y) ** 2)

    choices = [(width * 3**0.5, ridge) for width in rbf.WIDTHS for ridge in rbf.RIDGES[3:]]
    expected = oracle(*min(choices, key=left_out_error)).fit(x, y).predict(X_NEW)
    np.testing.assert_allclose(jax.jit(rbf.predict)(network, X_NEW), expected, atol=1e-6)


def test_the_local_gp_recovers_a_quadratic_and_ignores_unused_rows():
    def bowl(z):
        return np.sum((z @ np.array([[2, 1, 0], [0, 1, 0], [1, 0, 3]]) - 0.2) ** 2, axis=1) / 10

    used, theta = np.arange(len(X)) < 40, jnp.array([0.0, -20.0, -20.0, 0.0, 0.0])
    gaps = np.where(used, bowl(X), 1e6)
    choose = functools.partial(local_gp.likeliest_warps, gaps, X[:, :0], used)
    tuning = local_gp.first_tuning(None, theta.dtype)._replace(theta=theta)
    model = jax.jit(lambda: local_gp.step(tuning, X, used, choose, kernels.matern52, None, 1).gp)()
    (mean,) = jax.jit(local_gp.mean, static_argnums=2)(model, X_NEW, kernels.matern52)
    np.testing.assert_allclose(mean, bowl(X_NEW), atol=1e-6)


def test_failures_and_penalties_become_the_worst_sane_value():
    raw = jnp.array([1.0, np.nan, 3.0, 1e300, -np.inf, 2.0, 4.0])
    np.testing.assert_array_equal(jax.jit(scaling.tame)(raw), [1, 4, 3, 4, 4, 2, 4])
    scaled = jax.jit(lambda values: scaling.fit_scaling(values).apply(values))
    for values in (raw[np.array([0, 2, 3])], jnp.full(3, 7.0)):
        assert np.isfinite(scaled(values)).all()


@pytest.mark.parametrize(("d", "detail"), [(1, 3 / 10**1.5), (10, 3), (23, 3)])
def test_the_kernel_of_whole_and_parts_matches_scikit_learn(d, detail):
    a, b = np.random.default_rng(d).normal(size=(2, 7, d)) / 5
    part = RationalQuadratic(length_scale=1 / (detail * np.sqrt(2)), alpha=1)
    parts = np.mean([part(a[:, [i]], b[:4, [i]]) for i in range(d)], axis=0)
    expected = (RBF(0.5**0.5)(a, b[:4]) + 0.4 * parts) / 1.4
    np.testing.assert_allclose(jax.jit(kernels.whole_and_parts)(a, b[:4], 0.4, 3.0), expected)


def test_a_steep_function_keeps_its_values_and_a_penalty_does_not():
    x = np.geomspace(1e-3, 1, 40)[:, None]
    steep, capped = x[:, 0] ** 6, jax.jit(scaling.without_penalties)
    np.testing.assert_array_equal(capped(x, steep), steep)
    for penalty in 1e3, 1e308, np.nan, -np.inf:
        y = np.where(np.arange(40) % 3, steep, penalty)
        np.testing.assert_array_equal(capped(x, y), np.where(np.arange(40) % 3, steep, steep[-2]))
    apart = np.r_[np.linspace(0, 1e-4, 30), np.linspace(0.5, 1, 10)]  # as two populations can be
    np.testing.assert_array_equal(capped(apart[:, None], apart**2), apart**2)
    for y in np.full(40, 7.0), np.full(40, np.nan):
        assert np.isfinite(capped(x, y)).all()


def test_rows_that_are_not_used_change_no_model():
    def everything(x, y, used=None):
        posterior = gp.condition(gp_fit.fit(x, y, used=used), x, y, used=used)
        network = rbf.predict(rbf.fit(x, y, used), X_NEW)
        return *gp.predict(posterior, X_NEW), network, *scaling.fit_scaling(x, used)

    used = np.arange(len(X)) < 50
    masked = jax.jit(everything)(X, np.where(used, Y, 1e3), used)
    for found, expected in zip(masked, jax.jit(everything)(X[:50], Y[:50]), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
