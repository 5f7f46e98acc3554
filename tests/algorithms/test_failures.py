"""Calls that fail by chance, and places that fail every time."""

import numpy as np
import pytest
from support import sphere

from cedagp_jax import minimize

CUBE = [(-1, 1)] * 3


def flaky(fun, share, seed):
    rng = np.random.default_rng(seed)
    return lambda x: np.nan if rng.random() < share else fun(x)


def retries(result):
    """How many points were a hair from the failure before them."""
    close = np.abs(np.diff(result.xs, axis=0)).max(axis=1) < 1e-10
    return np.sum(close & np.isnan(result.ys[:-1]))


@pytest.mark.parametrize("seed", range(5))
def test_a_random_30_percent_of_calls_fail(seed):
    result = minimize(flaky(sphere, 0.3, seed), [(-1, 1)] * 4, max_evals=400, seed=seed)
    assert result.fun < 1e-20 and 90 < result.nfail < 150


@pytest.mark.parametrize("batch_size", [1, 8])
def test_chance_and_a_place_fail_together(batch_size):
    def cliff(x):
        return np.nan if x[0] > 0.4 else np.sum(np.cosh(x - 0.3) - 1)

    result = minimize(flaky(cliff, 0.3, 0), CUBE, max_evals=400, batch_size=batch_size)
    assert result.fun < 1e-8 and len(np.unique(result.xs, axis=0)) == 400


def test_a_place_that_always_fails_is_seldom_tried_again():
    result = minimize(lambda x: np.nan if x[0] > 0.25 else sphere(x), CUBE, max_evals=300)
    assert 0 < retries(result) < min(10, result.nfail / 2)
    assert result.fun < 0.05**2 + 1e-3
