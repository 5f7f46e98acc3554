"""Names, `maximize`, keys, aux, `x0`, integers and constraints in compiled runs."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evosax.algorithms import Sep_CMA_ES
from scipy.optimize import LinearConstraint
from support import QUICK, SQUARE

import cedagp_jax
from cedagp_jax import Choice, Integer, Problem, Real, compare, load_sweep, plot, sweep

BOUNDS = {"w": Real(-1, 1, shape=2), "deep": {"rate": Real(0.01, 100, log=True)}}
X0 = {"w": np.array([0.1, -0.7]), "deep": {"rate": 30.0}}


def height(x):
    gap = jnp.sum((x["w"] - 0.3) ** 2, axis=-1)
    return 5 - gap - jnp.log(x["deep"]["rate"]) ** 2, {"gap": gap, "twice": 2 * x["w"]}


HILL = Problem(height, BOUNDS, x0=X0, maximize=True, has_aux=True)


def climbed(problem=HILL, seeds=6, **more):
    how = {"options": QUICK["options"], "max_evals": 140, "keep_points": True}
    return sweep(problem, "eda", seeds, **how, **more)


@pytest.fixture(scope="module")
def runs():
    return climbed(grid={"anchoring": [1.0, 0.0]})


def test_values_keep_their_sign_and_points_their_structure(runs):
    ys, auxs = height(runs.xs)
    np.testing.assert_allclose(runs.ys, ys)
    np.testing.assert_allclose(runs.fun, height(runs.x)[0])
    np.testing.assert_equal(runs.curves, np.maximum.accumulate(runs.ys, axis=-1))
    jax.tree.map(np.testing.assert_allclose, (runs.auxs, runs.aux), (auxs, height(runs.x)[1]))
    assert runs.x["w"].shape == (2, 6, 2) and np.median(runs.fun) > 4.95


def test_x0_is_the_first_evaluation_exactly_and_only_once(runs):
    assert np.all(runs.xs["w"][..., 0, :] == X0["w"]) and np.all(runs.nfev == 140)
    assert np.all(np.sum(runs.xs["deep"]["rate"] == 30, axis=-1) == 1)


def test_tables_models_and_comparisons_follow(runs, tmp_path):
    table = runs.table("evaluation")
    np.testing.assert_equal(table["deep.rate"], runs.xs["deep"]["rate"].ravel())
    np.testing.assert_equal(table["aux['gap']"], runs.auxs["gap"].ravel())
    np.testing.assert_equal(runs.table()["w[1]"], runs.x["w"][..., 1].ravel())
    assert runs.model[0, 0].predict(X0).mean == pytest.approx(runs.ys[0, 0, 0], rel=0.01)
    high, low = (dataclasses.replace(runs, curves=runs.curves - drop) for drop in (0, 1))
    found = compare({"high": high, "low": low}, baseline="low, anchoring=1", level=0.2)
    assert found["verdict"][0] == "better" and found["q1_first"][0] < found["median_first"][0]
    assert found["median_first"][0] == np.median(runs.fun[0])
    assert plot.convergence(runs).lines[0].get_ydata()[-1] == pytest.approx(np.median(runs.fun[0]))
    shares = cedagp_jax.share_of_targets(runs, optimum=5, targets=[0.01])["eda, anchoring=1"]
    assert shares[-1] == np.mean(runs.fun[0] >= 4.99)
    assert len(cedagp_jax.write_ioh(runs, tmp_path, optimum=5)) == 2
    with pytest.raises(ValueError, match="some of the sweeps maximise"):
        compare({"a": runs, "b": dataclasses.replace(runs, maximize=False)})


def test_it_is_saved_pickled_and_resumed_whole(runs, tmp_path):
    runs.save(tmp_path / "runs.npz")
    kept = {"grid": {"anchoring": [0.0, 1.0]}, "checkpoint": tmp_path / "runs"}
    climbed(seeds=2, **kept)
    resumed = climbed(**kept)
    copies = load_sweep(tmp_path / "runs.npz"), pickle.loads(pickle.dumps(runs))
    for one, other in *((runs, copy) for copy in copies), (resumed, load_sweep(tmp_path / "runs")):
        np.testing.assert_equal(vars(other), {name: vars(one)[name] for name in vars(other)})
    np.testing.assert_equal(resumed.ys[::-1], runs.ys)
    with pytest.raises(ValueError, match="x0"):
        climbed(x0=X0 | {"w": np.zeros(2)}, **kept)


def lottery(key, x):
    noise = jax.random.normal(key)
    return jnp.sum((x - 0.3) ** 2) + noise, noise


def true_values(x):
    return np.sum((x - 0.3) ** 2, axis=-1)


@pytest.mark.parametrize("method", ["eda", "evosax", pytest.param(None, marks=pytest.mark.slow)])
def test_a_keyed_run_is_scored_on_fresh_keys_and_so_not_on_its_luck(method):
    how = QUICK if method == "eda" else {"vectorize": True}
    if method is None:
        how["options"] = {"training_size": 40}
    if method == "evosax":
        how["method"] = cedagp_jax.from_evosax(
            Sep_CMA_ES(10, {"a": jnp.zeros(()), "b": jnp.zeros((1, 1))})
        )
    problem = Problem(lottery, SQUARE, keyed=True, has_aux=True)
    runs = sweep(problem, seeds=12, max_evals=200, fresh_keys=100, keep_points=True, **how)
    assert len(np.unique(runs.auxs)) == runs.auxs.size and runs.auxs.std() == pytest.approx(1, 0.1)
    assert np.all(runs.ys.min(axis=1) < -1) and np.all(runs.nfev == 200)
    misses = (runs.fun - true_values(runs.x)) / runs.standard_error
    assert abs(misses.mean()) < 0.8 and 0.4 < misses.std() < 1.8
    np.testing.assert_allclose(runs.fun, true_values(runs.x) + runs.aux, atol=1e-12)
    np.testing.assert_allclose(runs.standard_error, 0.1, rtol=0.3)
    assert np.nanmin(runs.curves) > -0.4 and np.array_equal(runs.curves[:, -1], runs.fun)
    evaluated = (runs.xs == runs.x[:, None]).all(axis=2).any(axis=1)
    assert np.all(evaluated == (method != "evosax"))  # a strategy recommends its mean


@pytest.mark.slow
def test_plus_takes_integers_choices_and_constraints_in_32_bits_under_vmap():
    def cost(x):
        value = (x["n"] - 13) ** 2 / 50 + x["f"](x["t"]) + x["c"]
        return jnp.where(x["t"] > 2.9, jnp.nan, value), 1 - x["t"]

    bounds = {"n": Integer(3, 30, step=3), "t": (0, 3), "c": Choice([2.0, -1.0, 0.5])}
    bounds["f"] = Choice([jnp.exp, jnp.square])
    how = {"keep_points": True, "dtype": "float32", "vectorize": True}
    runs = sweep(cost, bounds, seeds=3, max_evals=120, expensive_constraints=1, **how)
    assert runs.method == "ceda-gp-plus" and set(runs.xs["n"].flat) <= set(range(3, 31, 3))
    assert list(runs.x["f"]) == [jnp.square] * 3 and runs.x["n"].tolist() == [12] * 3
    assert np.median(runs.fun) == pytest.approx(0.02, abs=0.01)
    np.testing.assert_allclose(runs.constraints[..., 0], 1 - runs.xs["t"], atol=1e-6)
    assert np.all(runs.maxcv == 0) and np.all(np.nanmin(runs.ys, axis=1) < runs.fun)
    np.testing.assert_equal(runs.nfail, np.sum(runs.xs["t"] > 2.9, axis=1))


def test_other_bounds_replace_a_problems_own_and_outputs_may_be_constants():
    problem = Problem(lambda key, x: (1, 3), SQUARE, keyed=True, has_aux=True)
    runs = sweep(problem, bounds={"a": (0, 1)}, seeds=1, max_evals=40, **QUICK)
    assert list(runs.x) == ["a"] and (runs.fun, runs.aux, runs.standard_error) == (1, 3, 0)


def test_settings_are_learned_for_a_problem():
    learned = cedagp_jax.learn_settings(
        HILL,
        "eda",
        options=QUICK["options"],
        max_evals=140,
        settings=["anchoring"],
        steps=1,
        runs=4,
    )
    assert np.all((learned.after > 4) & (learned.after <= 5))


@pytest.mark.parametrize(
    ("problem", "complaint"),
    [
        (Problem(lambda x: x, SQUARE), "several objectives are not supported"),
        (Problem(lambda x: (x[0], x[1]), SQUARE), "several objectives are not supported"),
        (Problem(jnp.sum, SQUARE, has_aux=True), "a pair, its value and aux"),
        (Problem(lambda x: (x[0], "ok"), SQUARE, has_aux=True), "pytree of arrays"),
        (Problem(jnp.sum, SQUARE, expensive_constraints=1), "a value and 1 of the expensive"),
        (Problem(lambda x: x, SQUARE, expensive_constraints=2), "a value and 2 of the expensive"),
        (Problem(jnp.sum, {"act": Choice(["relu", "tanh"])}), "trace the choices of act"),
        (Problem(jnp.sum, {"a": (0, None)}, x0={"a": 1}), "bounds of a must be finite"),
        (Problem(jnp.sum, SQUARE, constraints=LinearConstraint([1, 1], 0, 1)), "or use minimize"),
        (Problem(None, SQUARE), "fun must be a function"),
    ],
)
def test_what_a_sweep_cannot_do_is_refused(problem, complaint):
    with pytest.raises(ValueError, match=complaint):
        sweep(problem)


def test_the_papers_methods_refuse_integers():
    with pytest.raises(ValueError, match="'eda' does not support integ"):
        sweep(Problem(jnp.sum, Integer(0, 9, shape=2)), "eda")
