"""Looking into a result: its model, length scales, records and tables."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from own_parts import SMALL, bowl, climber
from scipy.optimize import OptimizeResult
from support import QUICK, SQUARE, sphere

from cedagp_jax import MinimizeResult, Optimizer, load_sweep, minimize, run, sweep
from cedagp_jax.uncertainty.model import Model

RANDOM = np.random.default_rng(0)
# A rate over six decades, a length in the thousands, and a pinned variable.
BOX = {"bounds": [(1e-6, 1), (1000, 5000), (7, 7)], "log_scale": [True, False, False]}
HELD_OUT = np.c_[10 ** RANDOM.uniform(-6, 0, 300), RANDOM.uniform(1000, 5000, 300), [7] * 300]
UNIT, UNIT_HELD_OUT = RANDOM.random((60, 3)), RANDOM.random((300, 3))


def hills(x, xp=np):
    return 1e5 + 300 * (xp.sin(xp.log10(x[..., 0])) + (x[..., 1] / 2000 - 1) ** 2)


def wave(x):
    return np.sin(3 * x[..., 0]) + x[..., 1] * x[..., 2]


def within_two(prediction, y):
    return np.mean(np.abs(prediction.mean - y) <= 2 * prediction.std)


def test_the_model_predicts_in_the_users_units_with_or_without_64_bits():
    with jax.enable_x64(False):
        result = minimize(hills, **BOX, max_evals=57, **QUICK)
        prediction = result.model.predict(HELD_OUT)
    assert np.median(np.abs(prediction.mean - hills(HELD_OUT))) < 3 > np.median(prediction.std)
    assert within_two(prediction, hills(HELD_OUT)) > 0.85
    one = result.model.predict(result.x)
    assert one.mean.shape == () and one.mean == pytest.approx(result.fun, abs=0.1)
    copy = pickle.loads(written := pickle.dumps(result))
    assert b"cedagp_jax." not in written and copy.model.predict(result.x) == one
    assert isinstance(copy, MinimizeResult | OptimizeResult) and "model" not in copy
    for x, cause in ([1, 2], "shape"), (HELD_OUT[:, :1], "shape"), ([0, 1000, 7], "positive"):
        with pytest.raises(ValueError, match=cause):
            result.model.predict(x)


def test_an_optimizers_model_follows_what_it_is_told():
    optimizer = Optimizer(**BOX, max_evals=57, **QUICK)
    xs = optimizer.ask()
    with pytest.raises(ValueError, match="needs 3 finite values, and there are 0"):
        optimizer.model.predict(xs)
    optimizer.tell(xs[:8], hills(xs[:8]))
    before = optimizer.model.predict(xs[8:]).std
    optimizer.tell(xs[8:], hills(xs[8:]))
    assert np.all(optimizer.model.predict(xs[8:]).std < before)


def test_failures_and_penalties_are_left_out_of_the_model():
    y = wave(UNIT)
    spoiled = Model(UNIT, np.r_[np.nan, np.inf, 1e300, 1e12, y[4:]]).predict(UNIT_HELD_OUT)
    np.testing.assert_allclose(spoiled, Model(UNIT[4:], y[4:]).predict(UNIT_HELD_OUT))


def test_noise_that_only_a_crowd_of_points_shows_is_in_the_deviation():
    random = np.random.default_rng(1)
    crowd, more = 0.5 + 1e-4 * random.normal(size=(2, 44, 3))
    x = np.r_[UNIT[:20], crowd]
    prediction = Model(x, wave(x) + 1e-3 * random.normal(size=64)).predict(more)
    assert prediction.std == pytest.approx(np.full(44, 1e-3), rel=0.4)
    assert prediction.mean == pytest.approx(wave(more), abs=6e-4)


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e300])
def test_the_model_takes_any_scale_of_values(scale):
    usual, scaled = (Model(UNIT, s * wave(UNIT)).predict(UNIT_HELD_OUT) for s in (1.0, scale))
    np.testing.assert_allclose(scaled.mean, scale * usual.mean, atol=1e-3 * scale)
    assert np.all(scaled.std <= 2 * scale * usual.std + 1e-9)


@pytest.fixture(scope="module")
def swept():
    def record(state):
        lengths = state.model.fitted.theta.lengths
        return {"lengths": lengths * state.model.inputs.spread, "best": state.best.y[0]}

    how = {"options": SMALL, "grid": {"beta": [0, 1]}, "keep_points": True, "record": record}
    return sweep(lambda x: hills(x, jnp), method="eda-gp", seeds=[4, 9], **BOX, **how)


def test_a_sweep_records_length_scales_in_the_users_units_and_saves_all(swept, tmp_path):
    assert swept.length_scales.shape == (2, 2, 9, 3) and np.isnan(swept.length_scales[..., 2]).all()
    np.testing.assert_allclose(swept.length_scales[..., :2], swept.recorded["lengths"] * [6, 4000])
    np.testing.assert_array_equal(swept.recorded["best"][..., -1], swept.fun)
    swept.save(tmp_path / "runs.npz")
    loaded = load_sweep(tmp_path / "runs.npz")
    for name in "length_scales", "recorded", "log_scale":
        np.testing.assert_equal(getattr(loaded, name), getattr(swept, name))


@pytest.mark.slow
def test_plus_finds_the_longest_length_scale_where_a_variable_is_inert():
    runs = sweep(lambda x: bowl(x[:1]), SQUARE, "ceda-gp-plus", 3, max_evals=16)
    active, inert = runs.length_scales[:, -1].T
    assert np.all(inert > 2 * active)


def test_each_run_of_a_sweep_has_its_model(swept):
    every, one = swept.model.predict(HELD_OUT), swept.model[1, 0].predict(HELD_OUT)
    assert every.mean.shape == (2, 2, 300) and within_two(every, hills(HELD_OUT)) > 0.85
    np.testing.assert_array_equal(every.mean[1, 0], one.mean)
    assert one.mean.tolist() != every.mean[1, 1].tolist()
    with pytest.raises(ValueError, match="keep_points=True"):
        _ = sweep(bowl, SQUARE, climber(), 1).model


def test_a_record_sees_a_changed_global_and_a_bad_one_is_named(tmp_path):
    held = {"factor": 1.0}

    def recorded(**more):
        return sweep(bowl, SQUARE, climber(), 1, record=record, **more).recorded

    def record(state):
        return held["factor"] * state["y"]

    first = recorded(checkpoint=tmp_path)
    held["factor"] = 2.0
    np.testing.assert_array_equal(recorded(), 2 * first)
    with pytest.raises(ValueError, match="record has changed"):
        recorded(checkpoint=tmp_path)
    for bad in "y", lambda state: float(state["y"]), lambda state: state["key"]:
        with pytest.raises(ValueError, match="record must be"):
            sweep(bowl, SQUARE, climber(), 1, record=bad)


def test_a_sweeps_long_tables_agree_with_its_arrays(swept):
    rows = pd.DataFrame(swept.table("evaluation"))
    assert len(rows) == swept.nfev.sum()
    np.testing.assert_allclose(rows.y, hills(rows[["x[0]", "x[1]", "x[2]"]].to_numpy()))
    runs = pd.DataFrame(swept.table()).set_index(["beta", "seed"])
    assert rows.groupby(["beta", "seed"]).y.min().equals(runs.fun.rename("y"))
    rounds = pd.DataFrame(swept.table("round")).set_index(["beta", "seed", "round"])
    assert rounds.best.equals(rounds["recorded['best']"].rename("best"))
    assert rounds.loc[(1, 9, 3), "length_scales[1]"] == swept.length_scales[1, 1, 3, 1]
    assert rounds.loc[(0, 4, 2), "diagnostics.spread"] == swept.diagnostics.spread[0, 0, 2]


def test_the_tables_of_minimize_and_run():
    result = minimize(sphere, SQUARE, max_evals=9, warm_start=([[0, 1]], [0.58]), **QUICK)
    rows = pd.DataFrame(result.table())
    assert list(rows) == ["evaluation", "given", "x[0]", "x[1]", "y"]
    assert rows.iloc[0].tolist() == [1, True, 0, 1, 0.58] and rows.given.sum() == 1
    keys = jax.random.split(jax.random.key(0), 3)
    rows = pd.DataFrame(jax.vmap(lambda key: run(*climber(), bowl, key, 9))(keys).table())
    assert rows.groupby("run").evaluation.max().tolist() == [9] * 3
    np.testing.assert_allclose(rows.y, (rows["x[0]"] - 0.3) ** 2 + (rows["x[1]"] - 0.3) ** 2)
