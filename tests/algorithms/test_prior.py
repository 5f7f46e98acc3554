"""A prior as a part of the searches, under strict promotion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cedagp_jax import learn_prior, make_method, minimize, run, sweep
from cedagp_jax.algorithms.plus.proposals import Phase

pytestmark = pytest.mark.slow

BOX = [(0, 1)] * 4
RNG = np.random.default_rng(0)
MIXING = np.linalg.qr(RNG.normal(size=(4, 4)))[0] * [1, 3, 10, 30]
CENTRES = np.array([0.2, 0.8, 0.75, 0.25]) + 0.04 * RNG.normal(size=(28, 4))
EARLIER, UNSEEN = CENTRES[:20], CENTRES[20:]
SMALL = {"population": 30, "elites": 3, "training_size": 40, "interval": 3}


def residuals(x, centre):
    return jnp.arcsinh((x - centre) @ MIXING)


def valley(x, centre):
    return jnp.sum(residuals(x, centre) ** 2)


@pytest.fixture(scope="module")
def prior():
    runs = sweep(valley, BOX, "ceda-gp-plus", 20, per_seed=EARLIER, max_evals=80, keep_points=True)
    return learn_prior(runs, BOX, steps=1500)


def searched(centres, method="ceda-gp-plus", fun=valley, **keywords):
    return sweep(fun, BOX, method, len(centres), per_seed=centres, **{"max_evals": 80} | keywords)


def decades(runs, evaluations):
    return np.log10(runs.curves[:, evaluations - 1]).mean()


def test_it_gains_on_unseen_members_and_then_yields(prior):
    led, plain = searched(UNSEEN, prior=prior), searched(UNSEEN)
    assert decades(led, 20) < decades(plain, 50)
    assert decades(led, 80) < min(decades(plain, 80), decades(led, 35) - 2)
    assert np.all(led.diagnostics.phase[:, :15] == Phase.PRIOR)
    assert not np.isin(led.diagnostics.phase[:, 33:50], [Phase.PRIOR, Phase.OPENING]).any()


def test_after_a_wrong_prior_comes_the_run_without_any(prior):
    led, plain = searched(1 - UNSEEN, prior=prior), searched(1 - UNSEEN)
    delays = np.sum(led.diagnostics.phase == Phase.PRIOR, axis=1)
    found_out = np.flatnonzero(delays <= 20)
    assert len(found_out) >= 6
    for row in found_out:
        np.testing.assert_allclose(led.ys[row, delays[row] :][:20], plain.ys[row, :20], rtol=1e-6)


def test_scale_offset_and_direction_do_not_matter(prior):
    def moved(x, row):
        return row[4] * valley(x, row[:4]) + row[5]

    rows = np.c_[UNSEEN[[0, 0, 0]], [-1, -1e-9, -1e7], [0, 3e-8, -1e9]]
    given = {"per_seed": rows, "max_evals": 12, "keep_points": True, "maximize": True}
    runs = sweep(moved, BOX, seeds=[5] * 3, prior=prior, vectorize=True, **given)
    assert runs.method == "ceda-gp-plus"
    np.testing.assert_allclose(runs.xs[1:], runs.xs[[0, 0]], atol=1e-6)


def test_batches_in_32_bits_with_failures_and_a_constraint(prior):
    def limited(x, centre):
        return jnp.where(x[1] > 0.9, jnp.nan, valley(x, centre)), centre[0] - 0.01 - x[0]

    how = {"dtype": "float32", "options": {"batch_size": 4}, "expensive_constraints": 1}
    runs = searched(UNSEEN, fun=limited, prior=prior, keep_points=True, **how)
    plain = searched(UNSEEN, fun=limited, **how)
    assert decades(runs, 32) < decades(plain, 32) - 1 and np.median(runs.fun) < 1e-4
    # The limit passes by the optimum, and is no reason to drop the prior.
    assert np.all(runs.diagnostics.phase[:, :5] == Phase.PRIOR)
    assert all(len(np.unique(xs[:24], axis=0)) == 24 for xs in runs.xs)


def test_a_fit_descends_from_the_best_of_the_optima(prior):
    runs = searched(UNSEEN, fun=residuals, residuals=True, prior=prior, max_evals=30)
    assert np.all(np.sum(runs.diagnostics.phase == Phase.PRIOR, axis=1) == 6)
    assert np.all(runs.diagnostics.phase[:, 8] == Phase.DESCENT) and np.median(runs.fun) < 1e-10


def test_minimize_resumes_with_the_same_prior_only(prior, tmp_path):
    given = {"args": (UNSEEN[0],), "prior": prior, "checkpoint": tmp_path / "run.jsonl"}
    whole = minimize(valley, BOX, max_evals=25, args=(UNSEEN[0],), prior=prior)
    minimize(valley, BOX, max_evals=12, **given)
    assert minimize(valley, BOX, max_evals=25, **given).ys.tolist() == whole.ys.tolist()
    assert whole.fun < 0.01
    other = jax.tree.map(lambda leaf: 0.99 * leaf, prior)
    with pytest.raises(ValueError, match="prior"):
        minimize(valley, BOX, max_evals=30, **given | {"prior": other})


def test_the_papers_gp_takes_the_learned_mean_while_it_explains_the_values(prior):
    how = {"method": "ceda-gp", "options": SMALL, "max_evals": 150}
    right, wrong = (
        searched(centres, prior=prior, record=lambda state: state.model.trend.weight, **how)
        for centres in (UNSEEN, 1 - UNSEEN)
    )
    assert np.mean(right.recorded[:, 0] > 0) > 0.7 and np.mean(wrong.recorded[:, 0] > 0) < 0.3
    assert decades(right, 150) < decades(searched(UNSEEN, **how), 150) - 0.5


def test_relaxed_generations_have_a_derivative_in_the_weights(prior):
    small = SMALL | {"generations": 2, "noise_floor": 1e-3, "prior": prior}
    method, params = make_method("eda-gp", 4, relaxed=True, **small)
    direction = jax.tree.map(jnp.sin, params.prior.network)

    def outcome(step):
        network = jax.tree.map(lambda w, d: w + step * d, params.prior.network, direction)
        moved = params._replace(prior=params.prior._replace(network=network))
        ys = run(method, moved, lambda x: valley(x, UNSEEN[0]), jax.random.key(0)).ys
        return ys[-1]

    along = jax.jit(lambda step: jax.jvp(outcome, (step,), (1.0,)))
    (_, slope), (ahead, _), (behind, _) = np.array([along(step) for step in (0.0, 1e-6, -1e-6)])
    assert abs(slope) > 1e-4 and slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-3)
