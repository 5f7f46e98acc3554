"""`ceda-gp-plus`: each part does the job it is there for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.stats import special_ortho_group

from cedagp_jax import Optimizer, make_method, minimize
from cedagp_jax.algorithms.plus import allocation, local_step, memory, opening
from cedagp_jax.algorithms.plus.observed import nothing_observed, observe
from cedagp_jax.algorithms.plus.settings import Parts, PlusConfig, make_setup
from cedagp_jax.distributions import adaptive
from cedagp_jax.problems import KINETICS

CUBE, OPTIMUM = [(-5, 5)] * 3, np.array([2.2, -3.1, 0.7])
ROTATION = special_ortho_group.rvs(3, random_state=0)


def reaches(target, fun, bounds, max_evals, **keywords):
    return minimize(fun, bounds, max_evals=max_evals, target=target, **keywords).success


@pytest.mark.parametrize("seed", range(3))
def test_it_learns_a_rotated_ill_conditioned_metric(seed):
    def valley(x):
        z = ROTATION @ (x - OPTIMUM)
        return np.array([1, 1e3, 1e6]) @ (z**2 * (1.2 + np.tanh(z)))

    assert reaches(1e-8, valley, CUBE, 300, seed=seed)


@pytest.mark.parametrize("seed", range(3))
def test_the_lines_solve_ripples_that_are_only_nearly_additive(seed):
    def ripples(x):
        z = x - OPTIMUM
        return np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z)) + 0.003 * np.sum(z) ** 2

    assert reaches(1e-8, ripples, CUBE, 600, seed=seed)


@pytest.mark.slow
def test_sub_vectors_find_the_few_variables_that_matter_among_many():
    def three_of_a_hundred(x):
        z = ROTATION @ (x[[7, 40, 93]] - OPTIMUM)
        return np.log1p(z**2 @ [1, 2, 3])

    assert reaches(0.01, three_of_a_hundred, [(-5, 5)] * 100, 200)


def test_the_memory_keeps_the_better_twin_and_drops_the_farthest_point():
    x, y = jnp.array([[0.5], [0.9], [0.51], [0.89], [0.3], [0.6]]), jnp.array([1, 5, 0, 6, 3, 2])
    told = observe(x, y, jnp.ones(6, bool))
    kept = jax.jit(memory.remember)(nothing_observed(x[0], 3, 0), told, 0.02)
    assert sorted(kept.x[:, 0].tolist()) == [0.3, 0.51, 0.6]


def test_restarts_leave_the_basin_of_x0():
    def basins(x):
        return min(np.sum((x + OPTIMUM) ** 2) + 1, np.sum((x - OPTIMUM) ** 2))

    result = minimize(basins, CUBE, max_evals=1000, target=1e-8, x0=-OPTIMUM + 0.1)
    assert result.success and result.ys[:40].min() == pytest.approx(1, abs=1e-2)


def test_a_smooth_minimum_is_left_soon_after_it_is_found():
    ys = minimize(lambda x: 7 + np.sum(np.cosh(ROTATION @ (x - OPTIMUM))), CUBE, max_evals=300).ys
    found = np.argmax(ys < 10 + 1e-12)
    assert 0 < found < 200 and np.max(ys[found : found + 50]) > 10.1


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_blurred_by_a_solvers_errors_is_left_too(seed):
    def blurred(x):
        return 1 + np.sum(np.cosh(x - OPTIMUM) - 1) + 1e-9 * np.sin(1e15 * (x @ [0.3, 0.5, 0.8]))

    there = minimize(blurred, CUBE, max_evals=500, seed=seed).ys < 1 + 1e-6
    assert 0 < np.max(np.convolve(there, np.ones(150))) < 150


def test_a_warm_start_carries_on_where_a_search_stopped():
    def valley(x):
        return np.sum((ROTATION @ (x - OPTIMUM)) ** 4 * [1, 10, 100])

    earlier = minimize(valley, CUBE, max_evals=100)
    later = minimize(valley, CUBE, max_evals=50, warm_start=(earlier.xs, earlier.ys))
    assert later.fun < earlier.fun / 100


def test_it_fits_the_gas_oil_kinetics():
    fit = KINETICS["gas_oil"]
    assert reaches(fit.minimum * (1 + 1e-4), fit.fun, fit.bounds, 200)


def test_batches_hold_distinct_points_and_save_rounds():
    optimizer, rounds = Optimizer(CUBE, max_evals=240, batch_size=8), 0
    while len(points := optimizer.ask()):
        assert len(np.unique(points, axis=0)) == len(points) <= 8
        optimizer.tell(points, np.sum(((points - OPTIMUM) @ ROTATION) ** 2 * [1, 10, 100], axis=1))
        rounds += 1
    assert rounds <= 31 and optimizer.result().fun < 1e-8


@pytest.mark.slow
def test_a_hundred_variables_with_a_capped_training_set():
    method, params = make_method("ceda-gp-plus", 100)
    state = jax.eval_shape(method.init, jax.random.key(0), params)
    assert state.search.run.whole.training.x.shape == (320, 100)
    centre, weights = np.linspace(-3, 4, 100), np.logspace(0, 4, 100)
    assert reaches(1e-8, lambda x: weights @ (x - centre) ** 2, [(-5, 5)] * 100, 1500)


def test_the_opening_measures_interaction():
    gaussian = adaptive.round_gaussian(jnp.full(4, 0.5), jnp.array(0.2))
    setup, noise = (
        make_setup(4, PlusConfig(), Parts()),
        np.random.default_rng(0).normal(size=(8, 4)),
    )
    x = opening.design(setup, gaussian, jnp.asarray(noise), jnp.int32(8))
    strata = np.floor(((x[5:] - 0.5) / (0.2 * 3**0.5) + 1) * 3 / 2)
    assert (np.sort(strata, axis=0).T == [0, 1, 2]).all()  # the rest is a Latin hypercube
    assert opening.interaction(jnp.sum(jnp.sin(9 * x), axis=1), 4) < 1e-12
    assert opening.interaction(jnp.sin(9 * jnp.sum(x, axis=1)), 4) > 0.2
    assert opening.interaction(jnp.full(7, jnp.inf), 4) == np.inf


def test_the_local_step_matches_scipy_on_a_face_of_the_box():
    gaussian = adaptive.round_gaussian(jnp.array([1.0, 0.5, 0.5]), jnp.array(0.2))

    def bowl(x):
        centre = np.broadcast_to([1.3, 0.4, 0.6], x.shape)
        return jnp.dot(((x - centre) @ ROTATION) ** 2, np.array([1.0, 2.0, 4.0]))

    step = jax.jit(lambda: local_step.minimise(lambda z: bowl(gaussian.colour(z)), gaussian, 5.0))
    oracle = scipy.optimize.minimize(bowl, gaussian.mean, bounds=[(0, 1)] * 3, tol=1e-14)
    assert oracle.x[0] == 1
    np.testing.assert_allclose(step(), oracle.x, atol=1e-5)


def test_steady_small_gains_do_not_buy_the_sub_vectors_a_whole_long_run():
    setup = make_setup(50, PlusConfig(), Parts())
    charge = jax.jit(lambda book: allocation.charged(setup, book, jnp.ones(()), 1, 1.0, True))
    book, theirs = allocation.start(setup, jnp.bool_(True), float), []
    for age in range(1000):
        theirs.append(bool(book.credit >= 1))
        book = book._replace(age=jnp.int32(age))
        book = charge(book) if theirs[-1] else book._replace(credit=book.credit + 0.06)
    assert all(theirs[:500]) and 0 < sum(theirs[500:]) <= 105
