"""Eq. 2-4 and the adaptive Gaussian, against NumPy, SciPy and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from sklearn.mixture import GaussianMixture

from cedagp_jax.distributions import adaptive, mixture, univariate

RNG = np.random.default_rng(1)
X = np.vstack([RNG.normal(size=(60, 3)) @ RNG.normal(size=(3, 3)), 2 + RNG.normal(size=(30, 3))])
START = mixture.Mixture(np.array([0.4, 0.6]), X[[0, -1]], np.stack([np.eye(3), 2 * np.eye(3)]))


def test_univariate_estimates_divide_by_n():
    np.testing.assert_allclose(univariate.fit(X), (X.mean(axis=0), X.var(axis=0)))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_plain_em_matches_scikit_learn_and_never_lowers_the_likelihood():
    oracle = GaussianMixture(
        2,
        reg_covar=0,
        tol=0,
        max_iter=25,
        weights_init=START.weights,
        means_init=START.means,
        precisions_init=np.linalg.inv(START.covariances),
    ).fit(X)
    step = jax.jit(lambda now: (mixture.em_step(now, X), jnp.sum(mixture.log_density(now, X))))
    fitted, likelihoods = START, []
    for _ in range(25):
        fitted, likelihood = step(fitted)
        likelihoods.append(likelihood)
    for ours, theirs in zip(
        fitted, (oracle.weights_, oracle.means_, oracle.covariances_), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-8, rtol=0)
    densities = jax.jit(mixture.log_density)(fitted, X)
    np.testing.assert_allclose(densities, oracle.score_samples(X), atol=1e-8)
    assert np.diff(likelihoods).min() > -1e-10


def test_shrinkage_adds_pseudo_points_of_the_target():
    shrinkage = mixture.Shrinkage(30.0, jnp.eye(3))
    fitted = jax.jit(lambda x: mixture.fit(x, 1, shrinkage=shrinkage, steps=1))(X)
    np.testing.assert_allclose(
        fitted.covariances[0], (90 * np.cov(X.T, bias=True) + 30 * np.eye(3)) / 120
    )


def test_draws_have_the_mixtures_moments():
    rng = np.random.default_rng(2)
    noise = rng.normal(size=(100_000, 3)), rng.uniform(size=100_000)
    draws = np.asarray(jax.jit(mixture.sample)(START, *noise))
    gap = START.means[0] - START.means[1]
    np.testing.assert_allclose(draws.mean(axis=0), START.weights @ START.means, atol=0.03)
    np.testing.assert_allclose(
        np.cov(draws.T), 1.6 * np.eye(3) + 0.24 * np.outer(gap, gap), atol=0.06
    )


@pytest.mark.parametrize("x", [np.full((90, 3), 0.25), X], ids=["identical", "empty component"])
def test_degenerate_mixtures_stay_finite(x):
    far = START._replace(means=np.array([[0.0, 0, 0], [1e6, 0, 0]]))
    fitted = jax.jit(lambda: mixture.em_step(mixture.em_step(far, x), x))()
    assert np.isfinite(jax.jit(mixture.sample)(fitted, X, np.linspace(0, 1, 90))).all()


def test_reshaping_is_the_matrix_exponential_at_constant_volume():
    stretch = np.array([[0.1, 0.05, 0], [0.05, -0.1, 0.02], [0, 0.02, 0.0]])
    gaussian = adaptive.reshape(adaptive.round_gaussian(jnp.zeros(3), jnp.array(0.1)), 0.5, stretch)
    np.testing.assert_allclose(
        gaussian.shape @ gaussian.shape.T, scipy.linalg.expm(stretch), atol=1e-14
    )
    np.testing.assert_allclose(gaussian.step, 0.1 * np.exp(0.5))
    np.testing.assert_allclose(gaussian.colour(gaussian.whiten(X)), X, atol=1e-12)
