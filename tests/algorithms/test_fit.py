"""The search on residuals, against SciPy. Most tests share one compile: two variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, least_squares, lsq_linear
from support import work

from cedagp_jax import Optimizer, minimize, sweep
from cedagp_jax.algorithms.plus.coevolution import Phase
from cedagp_jax.algorithms.plus.fit import archive, gauss_newton
from cedagp_jax.algorithms.plus.observed import observe
from cedagp_jax.surrogates import residual_gp

T = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-0.7 * T) + 0.02 * np.random.default_rng(0).normal(size=len(T))
BOX = [(0.1, 9), (0.05, 5)]


def decay(p):
    return p[0] * np.exp(-p[1] * T) - DATA


def least(residuals, start):
    return 2 * least_squares(residuals, start, ftol=1e-15, xtol=1e-15).cost


def fit(residuals=decay, max_evals=30, bounds=BOX, **keywords):
    return minimize(residuals, bounds, max_evals=max_evals, residuals=True, **keywords)


LEAST = least(decay, [2, 1])


@pytest.mark.parametrize("scale", [1, 1e-120, 1e120])
@pytest.mark.parametrize("log_scale", [False, True])
def test_a_fit_converges_in_a_few_evaluations_at_any_scale(scale, log_scale):
    result = fit(lambda p: scale * decay(p), 25, log_scale=log_scale)
    assert result.fun == pytest.approx(scale**2 * LEAST, rel=1e-8, abs=0)


def test_a_fit_converges_with_eight_points_pending():
    optimizer = Optimizer(BOX, max_evals=80, residuals=True)
    work(optimizer, 80, [], decay, 8)
    assert optimizer.result().fun == pytest.approx(LEAST, rel=1e-8, abs=0)


def test_large_residuals_converge_too():
    def jennrich_sampson(p):
        i = np.arange(1, 11)
        return 2 + 2 * i - np.exp(i * p[0]) - np.exp(i * p[1])

    assert fit(jennrich_sampson, 40, [(0, 0.5), (0.1, 0.6)]).fun == pytest.approx(124.3621824)


def test_exploration_finds_a_frequency_that_the_first_descent_misses():
    def tone(p):
        return np.sin(p[0] * T + p[1]) - np.sin(17 * T + 1)

    bounds, start = [(1, 20), (-3, 3)], [4, 0]
    assert least(tone, start) > 1
    runs = [fit(tone, 250, bounds, x0=start, seed=seed, target=1e-12) for seed in range(9)]
    assert np.median([run.fun for run in runs]) <= 1e-12


def test_failures_by_chance_and_by_place_do_not_stop_a_descent():
    random = np.random.default_rng(1)

    def flaky(p):
        return np.nan if random.random() < 0.2 or p[0] > 2.1 else decay(p)

    result = fit(flaky, 80)
    assert result.nfail > 10 and result.fun == pytest.approx(LEAST, rel=1e-6)


def test_a_kink_is_left_to_the_search_on_the_sum():
    def rooted(p):
        return np.sqrt(np.abs(p - [1.3, 2.1])) * [1, 3]

    assert fit(rooted, 300).fun < 1e-4


@pytest.mark.parametrize("with_residuals", [False, True])
def test_a_warm_start_goes_on_from_its_best_point(with_residuals):
    xs = np.array([[8, 4], [2.01, 0.71], [5, 0.1]])
    rows = np.array([decay(x) for x in xs])
    result = fit(max_evals=12, warm_start=(xs, rows if with_residuals else np.sum(rows**2, axis=1)))
    assert result.fun == pytest.approx(LEAST, rel=1e-4)


@pytest.mark.slow
def test_an_integer_and_both_kinds_of_constraint_hold_in_batches():
    """The expensive constraint binds, and so the best integer is no longer 2."""
    result = fit(
        lambda p: (decay(p), [1.5 - p[1]]),
        60,
        integrality=[1, 0],
        expensive_constraints=1,
        constraints=LinearConstraint([[1, 1]], ub=8),
        batch_size=3,
    )
    assert result.x == pytest.approx([3, 1.5], abs=1e-4) and result.maxcv == 0
    assert np.all(result.xs.sum(axis=1) <= 8 + 1e-9)
    assert result.caveats == ["a whole number", "held by a constraint, or not at a minimum"]


@pytest.mark.slow
def test_under_noise_the_recommendation_is_near_the_minimum():
    random = np.random.default_rng(2)
    result = fit(lambda p: decay(p) + 0.01 * random.normal(size=len(T)), 60, noisy=True)
    assert np.sum(decay(result.recommended_x) ** 2) < 1.1 * LEAST


@pytest.mark.slow
def test_a_vmapped_sweep_in_32_bits_descends_explores_and_hands_over():
    def residuals(p, height):
        return p[0] * jnp.exp(-p[1] * T) - height * DATA

    heights = np.array([0.5, 1, 2])
    keywords = {"max_evals": 200, "vectorize": True, "chunk_size": 3, "dtype": "float32"}
    runs = sweep(residuals, BOX, seeds=3, per_seed=heights, residuals=True, **keywords)
    np.testing.assert_allclose(runs.curves[:, 30], heights**2 * LEAST, rtol=1e-3)
    assert {Phase.DESCENT, Phase.EXPLORATION, Phase.OPENING} <= set(runs.diagnostics.phase.ravel())


def test_two_steps_solve_ill_conditioned_linear_problems_within_bounds():
    low, high = np.array([0, -0.3, -0.05, -0.3, -0.3]), np.array([0.3, 0, 0.3, 0.02, 0.3])

    @jax.jit
    def step(a, b, x):
        return x + gauss_newton.minimise(lambda z: z @ a.T + (a @ x - b)[None], low - x, high - x)

    for random in map(np.random.default_rng, range(10)):
        a = np.vander(random.uniform(0, 1, 12), 5)
        b = a @ random.normal(0, 0.1, 5)
        expected = lsq_linear(a, b, (low, high), "bvls", tol=1e-14).cost
        x = step(a, b, step(a, b, np.zeros(5)))  # one may end before it has met every face
        assert np.sum((a @ x - b) ** 2) / 2 == pytest.approx(expected, rel=1e-6, abs=1e-18)


def test_the_gp_takes_slopes_from_near_points_and_curvature_from_far_ones():
    random = np.random.default_rng(3)
    x = 0.5 + random.normal(size=(15, 2)) * np.array([0, 1e-6, 1e-6, *[0.05] * 12])[:, None]

    def outputs(x):
        return np.stack([np.exp(x[:, 0] * x[:, 1]), np.sin(x[:, 0])], axis=1)

    condition = jax.jit(residual_gp.step, static_argnums=(5, 6, 7))
    tuning, used = residual_gp.first_tuning(None, 2, float), np.ones(15, bool)
    gp, _ = condition(tuning, x, outputs(x), used, 0, 2, False, None, 1.0)
    slopes = [[np.exp(0.25) / 2, np.cos(0.5)], [np.exp(0.25) / 2, 0]]
    np.testing.assert_allclose(gp.plane[1:], slopes, atol=1e-6)
    moves = random.normal(0, 0.05, (20, 2))
    mean, std = jax.jit(residual_gp.predict)(gp, moves)
    assert np.all(np.abs(mean - outputs(0.5 + moves)) < 5 * std) and np.median(std) < 1e-4


def test_compressing_residuals_keeps_the_sum_of_squares_of_any_mixture():
    random = np.random.default_rng(4)
    rows, mixture = random.normal(size=(6, 2500)), random.normal(size=6)
    seen = observe(jnp.zeros((6, 2)), jnp.sum(rows**2, axis=1), jnp.ones(6, bool))
    small = jax.jit(archive.compressed)(archive.Archive(seen, rows), 0) * np.abs(rows[0]).max()
    assert small.shape == (6, 6)
    assert np.sum((mixture @ small) ** 2) == pytest.approx(np.sum((mixture @ rows) ** 2), rel=1e-12)
