"""`learn_settings`: it learns, its options are taken everywhere, and its parts are right."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from cedagp_jax import Learned, learn_settings, load_learned, make_method, minimize, run, sweep
from cedagp_jax.learning import learn
from cedagp_jax.learning.coordinates import make_coordinates
from cedagp_jax.learning.learn import Records
from cedagp_jax.surrogates.kernels import squared_distances, whole_and_parts
from cedagp_jax.sweeps import chunks

pytestmark = pytest.mark.slow

BOX, SMALL = [(-1, 1)] * 4, {"population": 20, "elites": 2}
MEMBERS = np.random.default_rng(0).uniform(-0.8, 0.8, (30, 4))
EDA = {"method": "eda", "per_seed": MEMBERS[:10], "max_evals": 400}


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def decades(method, max_evals, options, fun=bowl):
    """The median error on members that were not learned from."""
    given = {"per_seed": MEMBERS[10:], "max_evals": max_evals, "options": options}
    return np.log10(np.median(sweep(fun, BOX, method, 20, **given).fun))


@pytest.mark.parametrize("offset", [0.0, -50.0])
def test_a_setting_leaves_zero_and_wins_on_other_members_whatever_the_optimum(offset):
    start = SMALL | {"anchoring": 0.0}

    def raised(x, centre):
        return bowl(x, centre) + offset

    learned = learn_settings(raised, BOX, **EDA, settings=["anchoring"], options=start)
    assert decades("eda", 400, learned.options) < decades("eda", 400, start) - 0.3
    assert learned.options.keys() == start.keys() and learned.options["population"] == 20
    assert learned.curve.shape == (40,) and learned.curve[-5:].max() < learned.curve[:5].mean()
    assert learned.path["anchoring"].shape == (41,) and learned.path["anchoring"][0] == 0
    assert learned.before.shape == (24,) and np.mean(learned.after < learned.before) > 0.6


def test_the_default_method_recovers_from_a_bad_start_with_one_compile():
    start, programs = {"first_step": 0.01}, chunks._jitted.cache_info().misses
    given = {"per_seed": MEMBERS[:10], "max_evals": 20, "options": start, "steps": 20, "runs": 8}
    learned = learn_settings(bowl, BOX, settings="first_step", **given)
    assert chunks._jitted.cache_info().misses == programs + 1
    before, after = (decades("ceda-gp-plus", 20, o) for o in (start, learned.options))
    assert after < before - 0.3


def test_keywords_of_a_users_score_and_kernel_are_learned_and_bound():
    def misled(mean, std, alpha, beta, lure=4.0):
        return mean - lure * std

    def rational(a, b, power):
        return (1 + squared_distances(a, b)) ** -power

    start = SMALL | {"score": misled, "kernel": functools.partial(rational, power=1.0)}
    start |= {"training_size": 20, "interval": 3}
    given = {"per_seed": MEMBERS[:10], "max_evals": 110, "options": start, "steps": 20, "runs": 8}
    learned = learn_settings(bowl, BOX, "eda-gp", settings=["score.lure", "kernel.power"], **given)
    assert learned.options["score"].keywords["lure"] < 2
    assert learned.options["kernel"].keywords["power"] != 1
    assert np.median(learned.after) < np.median(learned.before) / 2
    found = minimize(lambda x: x @ x, BOX, method="eda-gp", max_evals=110, options=learned.options)
    assert found.fun < 0.05


def test_a_keyword_may_be_traced_in_the_pure_functions():
    def last_level(lure):
        def score(mean, std, alpha, beta):
            return mean - lure * std

        settings = SMALL | {"score": score, "training_size": 20}
        method, params = make_method("eda-gp", 4, **settings)
        return jnp.min(run(method, params, lambda x: bowl(x, 0.3), jax.random.key(0), 74).ys)

    sober, misled = jax.jit(jax.vmap(last_level))(jnp.array([0.0, 1e3]))
    assert sober < misled


def test_the_seed_decides_all_and_vmap_and_the_optimizer_are_used():
    def path(**keywords):
        given = {"settings": ["anchoring", "shrinkage"], "options": SMALL, "steps": 3, "runs": 8}
        return learn_settings(bowl, BOX, **EDA, **given, **keywords).path["anchoring"]

    usual = path()
    assert path().tolist() == usual.tolist() != path(seed=1).tolist()
    np.testing.assert_allclose(path(vectorize=True), usual, rtol=1e-4)
    # Adam's first step is as long as its rate.
    first, second = np.arcsinh(path(optimizer=optax.adam(0.1))[:2] / 0.15)
    assert abs(second - first) == pytest.approx(0.1, rel=1e-4)


def test_a_setting_without_effect_is_kept_and_said_to_be():
    with pytest.warns(UserWarning, match="nothing was learned.*temperature"):
        learned = learn_settings(bowl, BOX, **EDA, settings=["temperature"], options=SMALL, steps=2)
    assert learned.options["temperature"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"settings": []}, "must list the names"),
        ({"settings": None}, "must list the names"),
        ({"settings": ["anchorin"]}, "did you mean 'anchoring'"),
        ({"settings": ["population"]}, "population is no continuous setting"),
        ({"settings": ["beta", "beta"]}, "beta twice"),
        ({"settings": ["score.weight"]}, "unknown continuous setting"),
        ({"runs": 6}, "multiple of 4"),
        ({"steps": 0}, "steps must be"),
        ({"optimizer": optax.adam}, "optimizer must be"),
        ({"optimizer": optax.sgd(np.nan)}, "update 1 is not finite"),
        ({"per_seed": MEMBERS[:0]}, "a row for each problem"),
        ({"per_seed": (MEMBERS, MEMBERS[:3])}, "needs 30 rows"),
        ({"per_seed": np.full((3, 4), np.nan)}, "no finite value"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        learn_settings(bowl, BOX, **EDA | {"settings": ["anchoring"], "options": SMALL} | keywords)


def test_the_nudges_recover_the_slope_of_a_quadratic():
    nudges, slope = learn.perturbations(np.random.default_rng(0), 2000, 3), np.array([1.0, -2, 0])
    losses = 0.5 * nudges @ slope + 9 * np.sum(0.5 * nudges, axis=2) ** 2
    np.testing.assert_allclose(learn.antithetic_gradient(losses, nudges, 0.5), slope, atol=0.1)


def test_losses_are_decades_above_the_lowest_value_met_with_failures_last():
    records = Records(2, np.dtype(float))
    records.decades(0, -7 + np.array([1e-9, 2e-9]))
    losses = records.decades(0, -7 + np.array([1e-4, 1e-2, 10, np.inf]))
    np.testing.assert_allclose(losses - losses[0], [0, 2, 5, 6], atol=1e-4)
    assert not records.decades(1, np.full(4, np.inf)).any()
    assert not records.decades(1, np.full(4, 0.1)).any()
    assert np.isfinite(records.decades(1, np.array([-1e308, 1e308]))).all()


def test_coordinates_start_at_the_start_and_keep_settings_legal():
    method, params = make_method("ceda-gp-plus", 2, beta=-0.4, allowance=0.0)
    coordinates = make_coordinates(["beta", "allowance", "reach"], method, params)
    start, low = np.array(list(coordinates.values(coordinates.start - [[0], [99]]).values())).T
    np.testing.assert_allclose(start, [-0.4, 0, 2.7])
    assert low[0] < -1 and low[1] == 0 and low[2] > 0


def test_wide_first_steps_leave_a_plateau():
    def ellipsoid(x, centre):
        return jnp.logspace(0, 3, 4) @ (x - centre) ** 2

    usual = {"population": 60, "elites": 6, "generations": 25}
    start = usual | {"anchoring": 0.05, "shrinkage": 0.5}
    given = {"per_seed": MEMBERS[:10], "settings": ["anchoring", "shrinkage"], "options": start}
    learned = learn_settings(ellipsoid, BOX, "eda", **given).options
    bad, good, found = (decades("eda", None, o, ellipsoid) for o in (start, usual, learned))
    assert bad > good + 4 and found < good + 0.5


def test_what_is_learned_is_saved_with_the_keywords_of_its_parts(tmp_path):
    def score(mean, std, alpha, beta, lure):
        return mean - lure * std

    parts = {
        "kernel": functools.partial(whole_and_parts, share=0.4),
        "score": functools.partial(score, lure=0.1),
    }
    plain = {"beta": 0.1 + 0.2, "population": np.int64(20), "preset": "plain", "exchange": False}
    ends = np.array([np.inf, 1.0])
    learned = Learned(plain | parts, ends[1:], {"score.lure": np.array([1, 0.1])}, ends, -ends)
    learned.save(file := tmp_path / "learned.npz")
    with pytest.raises(ValueError, match="your own score"):
        load_learned(file)
    loaded = load_learned(file, {"score": score})
    for name, part in parts.items():
        found = loaded.options.pop(name)
        assert (found.func, found.keywords) == (part.func, part.keywords)
    assert loaded.options == plain and loaded.options["exchange"] is False
    np.testing.assert_equal(dataclasses.astuple(loaded)[1:], dataclasses.astuple(learned)[1:])
