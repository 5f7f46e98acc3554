"""Any optax optimiser fits the GP, and only a fit that has converged has a derivative."""

import functools

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from own_parts import SMALL, Blend, bowl
from scipy.optimize import rosen, rosen_der
from support import SQUARE

from cedagp_jax import make_method, run, sweep
from cedagp_jax.surrogates import core, fitting, gp, gp_fit, kernels

RNG = np.random.default_rng(4)
X, X_NEW = RNG.normal(size=(25, 2)), RNG.normal(size=(6, 2))
Y = np.sin(2 * X[:, 0]) + X[:, 1] + 0.2 * RNG.normal(size=25)
THETA = gp.Hyperparameters(np.float64(1.7), np.array([0.9, 1.6]), np.float64(0.05))
SCHEDULE = optax.warmup_cosine_decay_schedule(0.0, 0.1, 20, 600)
OPTIMIZERS = {
    "adam": optax.adam(0.05),
    "lbfgs": optax.lbfgs(),
    "schedule": optax.chain(optax.clip(1.0), optax.adam(SCHEDULE)),
}


def fit(**settings):
    return jax.jit(lambda: gp_fit.fit(X, Y, full_output=True, **settings))()


@pytest.fixture(scope="module")
def usual():
    return fit()


def test_the_curve_is_equation_6_from_the_start_to_the_end(usual):
    theta, (converged, steps, curve) = usual
    assert converged and np.isfinite(curve[:steps]).all() and np.isnan(curve[steps:]).all()
    assert curve[steps - 1] == pytest.approx(gp.log_likelihood(theta, X, Y)) and curve[0] < curve[9]


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimiser_finds_the_same_optimum(name, usual):
    theta, info = fit(optimizer=OPTIMIZERS[name], steps=600)
    assert info.converged and not np.allclose(
        info.log_likelihoods[:9], usual[1].log_likelihoods[:9]
    )
    np.testing.assert_allclose(np.hstack(theta), np.hstack(usual[0]), rtol=1e-4)


def test_learning_rate_scales_the_updates_of_any_optimiser():
    scaled = fit(optimizer=optax.adam(0.1), learning_rate=0.5, steps=8)[1]
    slower = fit(optimizer=optax.adam(0.05), steps=8)[1]
    np.testing.assert_allclose(scaled.log_likelihoods, slower.log_likelihoods)
    assert not scaled.converged


@pytest.mark.slow
def test_a_converged_adam_fit_has_the_true_derivative_and_a_stopped_one_has_none():
    @jax.jit
    @jax.value_and_grad
    def held_out(numbers, steps):
        pull, share = numbers

        def kernel(a, b):
            return kernels.whole_and_parts(a, b, share)

        how = {"optimizer": optax.adam(0.05), "kernel": kernel, "steps": steps}
        theta = gp_fit.fit(X, Y, gp_fit.Priors(pull), **how)
        return jnp.sum(gp.predict(gp.condition(theta, X, Y, kernel), X_NEW).mean ** 2)

    at = np.array([1.0, 0.3])
    nudges = 1e-3 * np.eye(2)
    differences = [(held_out(at + h, 900)[0] - held_out(at - h, 900)[0]) / 2e-3 for h in nudges]
    np.testing.assert_allclose(held_out(at, 900)[1], differences, rtol=1e-4)
    value, slopes = held_out(at, 15)
    assert np.isfinite(value) and np.isnan(slopes).all()


def test_the_steps_are_those_of_a_plain_optax_loop_and_the_best_is_kept():
    def loss(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), x

    adam, path = optax.adam(0.3), [np.array([0.5, -0.5, 0.2])]
    state = adam.init(path[0])
    for _ in range(11):
        with jax.numpy_dtype_promotion("standard"):
            update, state = adam.update(rosen_der(path[-1]), state)
        path.append(path[-1] + np.asarray(update))
    descent = fitting.descend(adam, loss, jnp.asarray(path[0]), 12, 0.0, record=lambda x: x[0])
    np.testing.assert_allclose(descent.curve, np.array(path)[:, 0])
    assert descent.best.loss == pytest.approx(min(map(rosen, path))) != rosen(path[-1])


def test_the_default_leaves_a_concave_start_and_retreats_from_nan():
    def loss(x):
        return jnp.where(x[0] < 0.2, -jnp.exp(-(x[0] ** 2)), jnp.nan), ()

    best = fitting.descend(fitting.lbfgs(), loss, jnp.array([-1.7]), 60, 1e-8).best
    assert abs(best.theta[0]) < 1e-6


def test_a_posterior_knows_its_kernel_wherever_it_goes_and_unpacks_to_five_fields():
    for kernel in kernels.matern52, Blend(0.3, jnp.ones(2)):
        posterior = gp.condition(THETA, X, Y, kernel)
        expected = gp.predict(gp.Posterior(*posterior), X_NEW, kernel)
        assert len(posterior) == len(posterior._fields) == 5
        assert not np.allclose(gp.predict(gp.Posterior(*posterior), X_NEW), expected, rtol=1e-2)
        copies = jax.jit(lambda same: same)(posterior), posterior._replace(jitters=1)
        for each in posterior, *copies, cloudpickle.loads(cloudpickle.dumps(posterior)):
            np.testing.assert_allclose(gp.predict(each, X_NEW), expected)
    assert gp.predict(posterior, X_NEW[2]).mean == pytest.approx(expected.mean[2])
    with pytest.raises(ValueError, match="must have shape"):
        gp.predict(posterior, X_NEW[:, :1])


def test_a_posterior_carries_a_traced_keyword_out_of_vmap():
    def condition(share):
        return gp.condition(THETA, X, Y, functools.partial(kernels.whole_and_parts, share=share))

    both = jax.jit(jax.vmap(condition))(jnp.array([0.0, 2.0]))
    means = jax.jit(jax.vmap(gp.predict, (0, None)))(both, X_NEW).mean
    np.testing.assert_allclose(means[1], gp.predict(condition(2.0), X_NEW).mean)


def test_a_mean_and_a_mask_give_the_limit_of_a_wide_prior_on_the_used_rows():
    used, ys = np.arange(25) >= 5, np.stack([Y, Y**2], axis=1)
    h, h_new = (np.c_[np.ones(len(x)), x] for x in (X, X_NEW))

    @jax.jit
    def ours(length):
        k = core.with_noise(kernels.matern52(X / length, X / length), 0.1, used)
        factor, cross = core.factorise(k, used, h), kernels.matern52(X / length, X_NEW / length)
        mean = h_new @ core.coefficients(factor, ys) + cross.T @ core.weights(factor, ys)
        misfits, log_determinant = core.likelihood_terms(k, ys, factor)
        return misfits @ np.array([1.0, 2.0]) + log_determinant, (
            mean,
            core.unexplained(factor, cross, 1, h_new),
        )

    def wide(length):
        x, features = np.r_[X[used], X_NEW] / length, np.r_[h[used], h_new]
        k = np.asarray(kernels.matern52(x, x)) + 1e6 * features @ features.T
        inverse = np.linalg.inv(k[:20, :20] + 0.1 * np.eye(20))
        loss = np.diag(ys[used].T @ inverse @ ys[used]) @ [1, 2] - np.linalg.slogdet(inverse)[1]
        solved = np.linalg.solve(k[:20, :20] + 0.1 * np.eye(20), k[:20, 20:]).T
        return loss, (solved @ ys[used], np.diag(k[20:, 20:] - solved @ k[:20, 20:]))

    slope, found = jax.grad(ours, has_aux=True)(1.3)
    assert slope == pytest.approx((wide(1.31)[0] - wide(1.29)[0]) / 0.02, rel=1e-3)
    for own, expected in zip(found, wide(1.3)[1], strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-4)


def test_the_optimiser_of_the_papers_gp_is_the_users():
    options = SMALL | {"optimizer": optax.sgd(1e-3)}
    runs = sweep(bowl, SQUARE, "eda-gp", 1, options=options, grid={"learning_rate": [1e-9, 1]})
    still, moved = runs.length_scales[:, 0, 0]
    first = sweep(bowl, SQUARE, "eda", 1, options=SMALL, keep_points=True).xs[0, :20]
    np.testing.assert_allclose(still, 2 * first.std(axis=0), rtol=1e-5)  # √(2d) deviations
    assert not np.allclose(moved, still, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("residuals", [0, 2])
def test_every_gp_of_plus_steps_with_the_users_optimiser_in_the_runs_dtype(residuals):
    sizes, lbfgs = set(), optax.lbfgs()

    def update(gradient, state, theta, **extra):
        sizes.add(optax.tree.size(theta))
        return lbfgs.update(gradient, state, theta, **extra)

    spy = optax.GradientTransformationExtraArgs(lbfgs.init, update)
    method, params = make_method("ceda-gp-plus", 2, optimizer=spy)
    method = method.with_parts(method.parts._replace(residuals=residuals))
    sizes.clear()
    single = optax.tree.cast(params, "float32")
    fun = (lambda x: x - 0.3) if residuals else bowl
    assert jax.eval_shape(lambda: run(method, single, fun, jax.random.key(0))).ys.dtype == "float32"
    assert sizes == {5, 21} | ({2} if residuals else set())
