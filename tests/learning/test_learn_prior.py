"""`learn_prior`: the runs that it reads, what it reports and refuses, and its file."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import QUICK

from cedagp_jax import (
    Choice,
    Optimizer,
    Problem,
    Real,
    learn_prior,
    load_prior,
    make_method,
    minimize,
    sweep,
)
from cedagp_jax.learning.earlier_runs import read_runs
from cedagp_jax.surrogates import prior_gp

BOX = [(-1, 1), (0, 10)]
RNG = np.random.default_rng(0)


def bowl(x, centre=0.0):
    return (x[..., 0] - centre) ** 2 + (x[..., 1] / 5 - x[..., 0] - 1.3) ** 2


def history(count):
    """Each run has its own length, centre, scale and offset, and a failure."""
    xs = RNG.uniform(*np.transpose(BOX), (count, 2))
    ys = 10 ** RNG.uniform(-6, 6) * (bowl(xs, RNG.uniform(0, 0.4)) - 30 * RNG.random())
    ys[np.argmax(ys)] = np.nan
    return xs, ys


RUNS = [history(count) for count in range(20, 50, 2)]


@pytest.fixture(scope="module")
def prior():
    return learn_prior(RUNS, BOX, steps=300)


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(one, other)


def test_it_predicts_a_new_member_from_five_points(prior):
    assert prior.held_out_loss < prior.plain_loss - 0.5 and prior.curve[-1] < prior.curve[0]
    unit = np.random.default_rng(1).random((105, 2))
    ys = 7 * bowl(unit * [2, 10] - [1, 0], 0.2) - 100
    posterior = prior_gp.condition(prior.gp, unit[:5], ys[:5], warp=prior_gp.OutputWarp.LINEAR)
    predicted = posterior.unwarp(prior_gp.predict(prior.gp, posterior, unit[5:]).mean)
    assert np.corrcoef(predicted, ys[5:])[0, 1] > 0.97


def test_every_form_of_a_run_is_read_alike(tmp_path):
    problem = Problem(lambda x: -bowl(x), BOX, maximize=True)
    found = minimize(problem, max_evals=40, checkpoint=tmp_path / "run.jsonl", **QUICK)
    rows = [
        f"{y!r};{b!r};{a!r}" for (a, b), y in zip(found.xs.tolist(), found.ys.tolist(), strict=True)
    ]
    (tmp_path / "run.csv").write_text("\n".join(["value;x[1];x[0]", *rows]))
    plain = Problem(None, BOX)
    expected = read_runs([(found.xs, -found.ys)], plain)
    assert expected.y[0, 0] == -found.fun
    np.testing.assert_allclose(expected.x[0, 0], (found.x + [1, 0]) / [2, 10])
    for given in found, tmp_path / "run.jsonl", [str(tmp_path / "run.jsonl")]:
        assert_same(read_runs(given, plain), expected)
    for given in [(found.xs.tolist(), found.ys)], [tmp_path / "run.csv"]:
        assert_same(read_runs(given, problem), expected)


def test_a_sweep_of_a_named_space_is_read_by_name(tmp_path):
    def cost(x):
        return x["rate"] + jnp.array([2.0, 0, 1])[x["kind"]]

    space = {"rate": Real(1e-3, 1, log=True), "kind": Choice([0, 1, 2])}
    runs = sweep(
        lambda x: cost(x | {"kind": 1}),
        {"rate": space["rate"]},
        seeds=3,
        max_evals=40,
        keep_points=True,
        **QUICK,
    )
    runs.save(tmp_path / "runs.npz")
    problem = Problem(None, {"rate": space["rate"]})
    read = read_runs(runs, problem)
    assert_same(read_runs([tmp_path / "runs.npz"], problem), read)
    np.testing.assert_allclose(read.x[:, 0, 0], 1 + np.log10(runs.x["rate"]) / 3, atol=1e-12)
    with pytest.raises(ValueError, match="keep_points=True"):
        read_runs(dataclasses.replace(runs, xs=None), problem)
    points = [{"kind": kind, "rate": 1.0} for kind in (0, 1, 2)]
    flags = read_runs([(points, [3, 1, 2])], Problem(None, space)).x[0, :, 1:]
    assert flags.argmax(axis=1).tolist() == [1, 2, 0]


def test_a_broken_constraint_is_a_failure_and_a_heap_is_one_point():
    xs = np.array([[0, 1], [0, 1.001], [0.5, 2], [0.5, 4], [1, 9]])
    ys = np.c_[[2, 1, 0, 3, 4], [-1, -1, 1, 0, -1]]
    read = read_runs([(xs, ys)], Problem(None, BOX, expensive_constraints=1))
    assert read.y.tolist() == [[1, 3, 4, np.inf]]


def test_what_is_left_out_is_said():
    xs, ys = RUNS[0]
    with pytest.warns(UserWarning, match="1 runs lack 3 different values"):
        assert len(read_runs([RUNS[0], (xs, 0 * ys)], Problem(None, BOX)).x) == 1
    with pytest.warns(UserWarning, match=f"{np.sum(xs[:, 1] > 8)} points lie outside"):
        read_runs([RUNS[0]], Problem(None, [(-1, 1), (0, 8)]))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"runs": []}, "nothing to learn from"),
        ({"runs": None}, "a sweep or a list of runs"),
        ({"runs": RUNS[0]}, r"runs\[0\] must be a result"),
        ({"runs": [RUNS[0], (RUNS[1][0], RUNS[0][1])]}, r"runs\[1\] needs points"),
        ({"runs": [(RUNS[0][0], np.full(20, np.nan))]}, "nothing to learn from"),
        ({"bounds": BOX[:1]}, "there are 1 variables"),
        ({"bounds": [(5, 6)] * 2}, "no point within the bounds"),
        ({"bounds": Problem(None, [(None, None)] * 2, x0=[1, 1])}, "finite bounds"),
        ({"steps": 0}, "steps must be"),
        ({"held_out": 1}, "held_out must be"),
        ({"optimizer": optax.adam}, "optimizer must be"),
        ({"network": jnp.sin}, "at least 3 numbers"),
        ({"network": 7}, "network must map"),
        ({"loss": lambda gp, x, y, used: y}, "loss of each run must have shape"),
        ({"loss": lambda gp, x, y, used: jnp.nan * x[0, 0]}, "not finite by step 5"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        learn_prior(**{"runs": RUNS, "bounds": BOX, "steps": 5} | keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": BOX * 2}, "learned for 2 variables, not 4"),
        ({"bounds": [(-1, 1), (0, 11)]}, r"bounds = \[0.0, 10.0\] for x\[1\], but .* 11"),
        ({"bounds": {"a": BOX[0], "b": BOX[1]}}, "name = 'x.0.'"),
        ({"integrality": [False, True]}, "integrality = False"),
        ({"method": "eda"}, "no surrogate"),
        ({"options": {"use_gp": False}}, "needs use_gp"),
        ({"prior": "prior.npz"}, "must come from learn_prior or load_prior"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused_before_any_call(prior, keywords, message):
    given = {"bounds": BOX, "max_evals": 5, "prior": prior} | keywords
    for driver in (
        Optimizer,
        lambda **k: minimize(pytest.fail, **k),
        lambda **k: sweep(pytest.fail, **k),
    ):
        with pytest.raises(ValueError, match=message):
            driver(**given)


def test_a_pair_takes_a_prior_of_its_own_size(prior):
    pair = make_method("eda-gp", 2, **QUICK["options"])
    first = Optimizer(BOX, max_evals=30, method=pair, prior=prior).ask()[0]
    assert any(np.allclose(first, xs[np.nanargmin(ys)]) for xs, ys in RUNS)
    with pytest.raises(ValueError, match="learned for 2 variables, not 3"):
        make_method("ceda-gp-plus", 3, prior=prior)


def test_it_is_saved_whole_and_a_damaged_file_is_refused(prior, tmp_path):
    prior.save(file := tmp_path / "prior.npz")
    assert_same(load_prior(file), prior)
    assert_same(pickle.loads(pickle.dumps(prior)), prior)
    assert repr(load_prior(file)) == repr(prior) and "held-out loss" in repr(prior)
    file.write_bytes(file.read_bytes()[:-200])
    with pytest.raises(ValueError, match="cut short or damaged"):
        load_prior(file)


@pytest.mark.slow
def test_the_network_the_optimizer_and_the_loss_are_replaced(tmp_path, capsys):
    def mlp(width):
        return eqx.nn.MLP(2, 5, width, 1, key=jax.random.key(width))

    def size(gp, x, y, used):
        return jnp.sum(gp.network.layers[0].weight ** 2)

    how = {"optimizer": optax.sgd(0.25), "loss": size, "held_out": 0, "progress": True}
    once = learn_prior(RUNS, BOX, network=mlp(4), steps=1, **how)
    twice = learn_prior(RUNS, BOX, start=once, steps=1, **how)
    np.testing.assert_allclose(twice.gp.network.layers[0].weight, mlp(4).layers[0].weight / 4)
    assert "1/1" in capsys.readouterr().err and twice.held_out_loss is None

    twice.save(file := tmp_path / "own.npz")
    with pytest.raises(ValueError, match="a network of your own"):
        load_prior(file)
    with pytest.raises(ValueError, match=r"layers.0.bias has \(6,\), not \(4,\)"):
        load_prior(file, mlp(6))
    loaded = load_prior(file, mlp(4))
    assert_same(loaded, twice)
    assert minimize(bowl, BOX, max_evals=60, prior=loaded).fun < 1e-6
