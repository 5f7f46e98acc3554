"""The GP and EM over wide ranges of scale, in 32 bits against their 64-bit results."""

import jax
import numpy as np
import pytest

from cedagp_jax.distributions import mixture, univariate
from cedagp_jax.surrogates import gp, gp_fit, kernels


def in_both(function, *arguments):
    """Its results in 32 and in 64 bits, for the same numbers."""
    rounded = jax.tree.map(np.float32, arguments)
    with jax.enable_x64(False):
        single = jax.device_get(function(*rounded))
    return single, jax.device_get(function(*jax.tree.map(np.float64, rounded)))


@jax.jit(static_argnums=4)
def conditioned(theta, x, y, new, kernel):
    posterior = gp.condition(theta, x, y, kernel)
    likelihood = jax.value_and_grad(gp.log_likelihood)(theta, x, y, kernel)
    return *gp.predict(posterior, new), *likelihood


def test_a_far_first_row_does_not_spoil_the_gp():
    x, new = np.r_[0, np.linspace(1900, 2000, 399)][:, None], np.linspace(1901, 1999, 50)[:, None]
    theta, kernel = gp.Hyperparameters(1.0, np.array([2.0]), 1e-2), kernels.squared_exponential
    single, _ = in_both(lambda *data: conditioned(*data, kernel), theta, x, np.sin(x[:, 0]), new)
    assert np.abs(single[0] - np.sin(new[:, 0])).max() < 0.02


@pytest.mark.parametrize(
    ("kernel", "dim"),
    [(kernels.squared_exponential, 1), (kernels.matern52, 5), (kernels.whole_and_parts, 12)],
)
def test_the_gp_holds_on_clusters_that_are_many_length_scales_apart(kernel, dim):
    for seed in range(20):
        random = np.random.default_rng(seed)
        lengths, size = 10 ** random.uniform(-8, 8, dim), 10 ** random.uniform(-6, 6)
        centres = 10 ** random.uniform(0, 3.5) * random.uniform(-1, 1, (4, 1, dim))
        near = random.normal(size=(4, 15, dim)) / dim**0.5
        x, y = ((centres + near) * lengths).reshape(60, dim), size * np.sin(near.sum(2)).ravel()
        data = gp.Hyperparameters(size**2, lengths, 0.01 * size**2), x[::2], y[::2], x[1::2]
        single, double = in_both(lambda *data: conditioned(*data, kernel), *data)
        np.testing.assert_allclose(single[:2], double[:2], atol=2e-3 * size)
        assert single[2] == pytest.approx(double[2], abs=0.02)
        np.testing.assert_allclose(single[3][1] * lengths, double[3][1] * lengths, 0.02, 0.05)


def test_em_holds_on_clusters_that_are_far_apart():
    for seed in range(20):
        random = np.random.default_rng(seed)
        size, gap = 10 ** random.uniform(-10, 10), 1e4 if seed < 2 else 10 ** random.uniform(1, 5)
        x = size * (random.normal(size=(200, 3)) + gap * (np.arange(200) % 2)[:, None])
        single, double = in_both(jax.jit(mixture.fit), x)
        np.testing.assert_allclose(single.covariances, double.covariances, atol=0.02 * size**2)
        np.testing.assert_allclose(
            double.covariances[0], np.cov(x[::2].T, ddof=0), atol=0.02 * size**2
        )
        np.testing.assert_allclose(*in_both(jax.jit(mixture.log_density), double, x), atol=0.1)
        draws = in_both(univariate.sample, univariate.fit(x[::2]), np.ones((1, 3)))
        np.testing.assert_allclose(*draws, atol=1e-4 * size)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [0, 1])
def test_a_fit_does_not_depend_on_the_units_of_its_data(bits):
    random, fit = np.random.default_rng(0), jax.jit(gp_fit.fit)
    x = random.normal(size=(40, 2))
    y = np.sin(2 * x[:, 0]) + x[:, 1] + 0.1 * random.normal(size=40)
    expected = fit(x, y)
    for _ in range(8):
        lengths, size = (
            10 ** (random.choice([-1, 1], 2) * random.uniform(1, 8, 2)),
            10.0 ** random.choice([-6, -2, 3, 7]),
        )
        theta = in_both(fit, (x + 30) * lengths, size * y)[bits]
        found = theta.variance / size**2, *theta.lengths / lengths, theta.noise / size**2
        np.testing.assert_allclose(found, np.hstack(expected), rtol=0.05)


def test_values_far_from_the_gps_mean_are_warned_of():
    x = np.linspace(-2, 2, 9)[:, None]
    with pytest.raises(UserWarning, match=r"mean 1e\+04 .* subtract"):
        gp_fit.fit(x, np.sin(x[:, 0]) + 1e4)
