"""The GP of a learned prior, against dense formulas and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.special import gammaln, logsumexp
from scipy.stats import multivariate_t
from sklearn.gaussian_process.kernels import Matern

from cedagp_jax.surrogates import prior_gp
from cedagp_jax.surrogates.prior_gp import Adjustment, OutputWarp, PriorGP

X, NEW = np.random.default_rng(0).random((2, 9, 2))
Y = np.exp(3 * X[:, 0]) + np.sin(5 * X[:, 1])
condition = jax.jit(prior_gp.condition)


@pytest.fixture(scope="module")
def gp():
    network = prior_gp.perceptron(jax.random.key(0), 2)
    features = len(network.layers[-1][1]) - prior_gp.HEADS
    return PriorGP(network, prior_gp.first_kernel(2, features), jnp.ones((1, 2)), jnp.eye(2))


def dense(gp, warp):
    """The mean and covariance of the values at X, and of the function at NEW."""
    seen = jax.device_get(prior_gp.embed(gp, jnp.vstack([X, NEW]), warp, Adjustment()))
    smooth = np.outer(seen.deviation, seen.deviation) * Matern(nu=2.5)(seen.z)
    noise = np.diag(seen.noise * (np.arange(18) < 9))
    return seen.mean, seen.features @ seen.features.T + smooth + noise


@pytest.mark.parametrize("warp", OutputWarp)
def test_the_loss_is_that_of_students_t_for_the_differences(gp, warp):
    mean, k = dense(gp, warp)
    differences = np.delete(np.eye(9) - np.eye(9)[Y.argmin()], Y.argmin(), axis=0)
    student = multivariate_t(differences @ mean[:9], differences @ k[:9, :9] @ differences.T, df=6)
    gaps = differences @ Y / np.ptp(Y)
    units = np.logspace(-6, 4, 96)[:, None]
    warped = np.log1p(gaps / units) if warp else gaps / units
    slopes = 1 / (units + gaps * warp)
    density = logsumexp(student.logpdf(warped) + np.log(slopes).sum(axis=1)) - np.log(96)
    constant = gammaln(7) - gammaln(3) - 4 * np.log(6 * np.pi)
    assert condition(gp, X, Y, None, int(warp)).loss == pytest.approx(constant - density)


@pytest.mark.parametrize("warp", OutputWarp)
def test_the_prediction_is_that_of_a_gp_with_a_vague_level(gp, warp):
    posterior = condition(gp, X, Y, None, int(warp))
    mean, k = dense(gp, warp)
    k = k + 1e6
    ratios = (Y - Y.min()) / float(posterior.unit)
    warped = np.log1p(ratios) if warp else ratios
    gain = np.linalg.solve(k[:9, :9], k[:9, 9:]).T
    found = prior_gp.predict(gp, posterior, jnp.asarray(NEW))
    np.testing.assert_allclose(found.mean, mean[9:] + gain @ (warped - mean[:9]), atol=1e-4)
    variance = float(posterior.variance) * np.diag(k[9:, 9:] - gain @ k[:9, 9:])
    np.testing.assert_allclose(found.std**2, variance, rtol=1e-4)
    np.testing.assert_allclose(posterior.unwarp(jnp.asarray(warped)), Y)


def test_scale_offset_and_unused_rows_change_nothing_and_a_failure_is_the_worst(gp):
    usual = condition(gp, X, np.where(np.arange(9) == 2, Y.max(), Y)).loss
    y = np.r_[1e-200 * (np.where(np.arange(9) == 2, np.nan, Y) - 40), -np.inf, -5, np.nan]
    assert Y.argmax() != 2
    assert condition(gp, np.r_[X, NEW[:3]], y, np.arange(12) < 9).loss == pytest.approx(usual)


def test_the_likelihood_and_the_posterior_have_derivatives_in_the_weights(gp):
    weights, rebuilt = ravel_pytree(gp[:2])

    def outcomes(weights):
        moved = PriorGP(*rebuilt(weights), *gp[2:])
        x, y, new = map(jnp.asarray, (X, Y, NEW))
        mean, std = prior_gp.predict(moved, prior_gp.condition(moved, x, y), new)
        return jnp.stack([prior_gp.likelihood_loss(moved, x, y, y > 0), mean[0], std[0]])

    direction = np.random.default_rng(1).normal(size=len(weights))
    ahead, behind = (jax.jit(outcomes)(weights + step * direction) for step in (1e-6, -1e-6))
    slopes = jax.jit(jax.jacrev(outcomes))(weights) @ direction
    assert np.all(np.abs(slopes) > 1e-3)
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-6, rtol=1e-4)
