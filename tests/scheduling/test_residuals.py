"""Fits: how residuals get from the objective to the method, the result and the files."""

import dataclasses
import json
import shutil
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import FIXTURES, QUICK, SQUARE, Recorded, assert_same_history, sphere

from cedagp_jax import (
    Optimizer,
    limits,
    load_sweep,
    make_method,
    minimize,
    read_history,
    run,
    sweep,
)
from cedagp_jax.algorithms import Batch
from cedagp_jax.algorithms.plus.method import Plus, PlusDiagnostics
from cedagp_jax.algorithms.plus.settings import Parts
from cedagp_jax.scheduling import placement
from cedagp_jax.sweeps.objective import one_vector

TIMES = np.linspace(0, 2, 7)
FIT = {"bounds": SQUARE, "residuals": True}


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) - 0.7 * np.exp(-0.4 * TIMES)


def first(returned, **keywords):
    return minimize(lambda x: returned, max_evals=1, **FIT, **keywords)


@pytest.mark.real_plus
def test_a_fit_finds_its_parameters_and_resumes_bit_for_bit(tmp_path):
    whole = minimize(decay, max_evals=60, **FIT)
    np.testing.assert_allclose(whole.x, [0.7, 0.4], atol=1e-2)
    np.testing.assert_array_equal(whole.residuals, decay(whole.x))
    np.testing.assert_array_equal(whole.ys, [np.sum(decay(x) ** 2) for x in whole.xs])
    fun, path = Recorded(decay), tmp_path / "fit.jsonl"
    for budget in (1, 20, 60):
        resumed = minimize(fun, max_evals=budget, checkpoint=path, **FIT)
    assert_same_history(resumed, whole)
    assert len(fun.calls) == 60
    np.testing.assert_array_equal(read_history(path, residuals=True)[2], list(map(decay, whole.xs)))
    with Optimizer(max_evals=20, **FIT) as optimizer:
        while len(points := optimizer.ask()):
            optimizer.tell(points, np.array(list(map(decay, points))))
        np.testing.assert_array_equal(optimizer.result().xs, whole.xs[:20])


@pytest.mark.parametrize(
    ("returned", "residuals"),
    [
        (3, [3]),
        (np.float32([[1, 2], [3, 4]]).T, [1, 3, 2, 4]),
        ([1j, 2], [0, 1, 2, 0]),
        (np.array([[3 - 4j]], "complex64"), [3, -4]),
        ([np.ones(2), [[2], [3]], 4, np.empty(0)], [1, 1, 2, 3, 4]),
        ([Fraction(1, 2), 2], [0.5, 2]),
        (np.ma.array([1, 2]), [1, 2]),
    ],
)
def test_any_real_array_is_flattened(returned, residuals):
    result = first(returned)
    assert result.residuals.tolist() == residuals and result.fun == np.dot(residuals, residuals)


@pytest.mark.parametrize("returned", [None, [], "12", [1, None], [[1, 2], ["3"]], {"a": 1}])
def test_anything_else_is_refused(returned):
    with pytest.raises(ValueError, match="must return an array of residuals"):
        first(returned, on_error="skip")


@pytest.mark.parametrize(
    ("returned", "failure"),
    [
        ([1, np.inf, np.nan], "residual 3 of 3 was nan"),
        ([1, -np.inf], "residual 2 of 2 was -inf"),
        ([1, 1e200], "residual 2 of 2 was 1e+200, so the sum of squares overflowed"),
        (np.ma.array([1, 2], mask=[1, 0]), "residual 1 of 2 was nan"),
        ([np.ones(2), np.ma.array([1, 2], mask=[0, 1])], "residual 4 of 4 was nan"),
    ],
)
def test_a_failure_names_its_residual(returned, failure):
    result = first(returned)
    assert failure in result.message and result.nfail == 1 and result.residuals.shape == (0,)


def test_a_buffer_that_the_objective_reuses_is_copied(cheap_method):
    buffer = np.empty(7)
    result = minimize(lambda x: np.add(decay(x), 0, out=buffer), max_evals=9, **FIT)
    np.testing.assert_array_equal(result.residuals, decay(result.x))


def test_wrong_arguments_say_what_would_do():
    with pytest.raises(ValueError, match="one real number.*several objectives"):
        minimize(decay, SQUARE, x0=[0, 0], max_evals=1)
    with pytest.raises(ValueError, match="'eda' does not support residuals; 'ceda-gp-plus' does"):
        first([1], **QUICK)
    with pytest.raises(ValueError, match="need use_gp=True"):
        first([1], options={"use_gp": False})
    for returned in (np.ones(2), ([1, 2], [1, 2]), [1, 2, 3]):
        with pytest.raises(ValueError, match="must return a pair"):
            first(returned, expensive_constraints=1)
    assert first(np.nan, expensive_constraints=1).nfail == 1


def test_the_method_gets_the_sum_then_constraints_then_padded_residuals(cheap_method):
    def fun(x):
        return (decay(x), x[0] - 0.5) if x[1] < 0.5 else np.nan

    problem = {"constraints": LinearConstraint([[1, 1]], ub=1), "expensive_constraints": 1}
    result = minimize(fun, max_evals=30, warm_start=([[0, 0]], [[5, -1]]), **problem, **FIT)
    (method,) = cheap_method
    rows = np.vstack([method.given.y, method.told])
    assert (method.method.parts.constraints, method.method.parts.residuals) == (
        2,
        128,
    ) and result.nfail
    assert rows[0, 0] == 5 and np.isnan(rows[0, 3:]).all()
    for x, row in zip(result.xs[1:], rows[1:], strict=False):
        expected = [np.sum(decay(x) ** 2), x[0] - 0.5, x.sum() - 1, *decay(x), *[0] * 121]
        assert np.allclose(row, expected, atol=1e-8) if x[1] < 0.5 else np.isnan(row[0])
    assert [placement.padded_width(m) for m in (128, 129, 5000)] == [128, 256, 5120]


def test_probes_widen_until_one_succeeds_and_resume_within_a_round(cheap_method, tmp_path):
    def edge(x):
        return decay(x / 20) if x[0] >= 17 else np.nan

    keywords = {
        "bounds": [(-20, 20), (-20, 20)],
        "integrality": [True, False],
        "constraints": LinearConstraint([[0, 1]], lb=0),
        "residuals": True,
    }
    whole = minimize(edge, max_evals=60, batch_size=3, **keywords)
    probes = whole.xs[: len(cheap_method[0].given.x)]
    assert np.abs(probes[:3, 0]).max() <= 10 and len(probes) % 3 == 0
    assert probes[:-3, 0].max() < 17 <= probes[-3:, 0].max()
    assert np.all(probes[:, 0] % 1 == 0) and probes[:, 1].min() >= -1e-9
    fun, keywords["checkpoint"] = Recorded(edge), tmp_path / "fit.jsonl"
    minimize(fun, max_evals=1, batch_size=3, **keywords)
    for budget in (len(probes) - 2, len(probes) - 1, 60):
        resumed = minimize(fun, max_evals=budget, **keywords)
    assert_same_history(resumed, whole)
    assert len(fun.calls) == 60


def test_a_fit_that_always_fails_ends():
    grid = minimize(lambda x: np.nan, max_evals=50, integrality=True, **FIT)
    assert grid.nfev == 9 and "the grid is exhausted" in grid.message
    noisy = minimize(lambda x: np.nan, max_evals=5, noisy=True, **FIT)
    assert noisy.nfail == 5 and np.isnan(noisy.recommended_x).all()


def test_a_changed_length_is_an_error_that_loses_no_other_evaluation(cheap_method, tmp_path):
    together, lengths = threading.Barrier(4), [5, 7, 5, 7]

    def fun(x):
        if not x.any():
            return np.ones(7)
        together.wait(30)
        return np.ones(lengths.pop())

    path = tmp_path / "fit.jsonl"
    with (
        ThreadPoolExecutor(4) as threads,
        pytest.raises(ValueError, match="gave 5, and earlier evaluations have 7"),
    ):
        keywords = {"workers": threads, "on_error": "skip", "checkpoint": path}
        minimize(fun, x0=[0, 0], max_evals=9, **keywords, **FIT)
    assert read_history(path, residuals=True)[2].shape == (3, 7)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="the warm start has 2, and earlier evaluations have 7"):
        first([1], checkpoint=path, warm_start=([[1, 1]], [[1, 2]]))
    with pytest.raises(ValueError, match="it has residuals = True"):
        minimize(sphere, SQUARE, max_evals=9, checkpoint=path)
    assert path.read_bytes() == before


def test_tell_takes_nothing_if_one_length_differs():
    optimizer = Optimizer(max_evals=9, batch_size=2, **FIT)
    points = optimizer.ask()
    with pytest.raises(ValueError, match="gave 3, and earlier evaluations have 2"):
        optimizer.tell(points, [[1, 2], [1, 2, 3]])
    np.testing.assert_array_equal(optimizer.ask(), points)
    optimizer.tell(points, [np.nan, [1, 2, 3]])
    assert optimizer.result().fun == 14


@pytest.mark.parametrize("form", ["residuals", "both", "sums"])
def test_each_form_of_warm_start(form, cheap_method):
    xs = np.array([[0.7, 0.4], [0.5, 0.5], [0, 0]])
    residuals = np.array([decay(xs[0]), decay(xs[1]), [np.nan] * 7])
    ys = np.sum(residuals**2, axis=1)
    given = {"residuals": (xs, residuals), "both": (xs, ys, residuals), "sums": (xs, ys)}[form]
    result = minimize(decay, max_evals=3, warm_start=given, **FIT)
    np.testing.assert_array_equal(result.ys[:3], ys)
    np.testing.assert_array_equal(result.residuals, [np.nan if form == "sums" else 0] * 7)
    assert len(cheap_method[0].given.x) == 3 + (form == "sums")  # only then is a probe needed


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        (([2.5], [[1, 2]]), "has the value 2.5, but the squares of its residuals add up to 5"),
        (([5], [[1, np.nan]]), "add up to nan"),
        (([np.nan], [[1, 2]]), "add up to 5"),
        (([-1],), "a sum of squares"),
        (([5], [1, 2]), r"residuals of shape \(1, m\), not \(2,\)"),
    ],
)
def test_a_warm_start_that_contradicts_itself_is_refused(given, complaint):
    with pytest.raises(ValueError, match=complaint):
        first([1, 2], warm_start=([[0, 0]], *given))


def test_of_a_huge_warm_start_the_method_gets_the_best(cheap_method, monkeypatch):
    monkeypatch.setattr(placement, "_MOST_KNOWN", 300 * 128)
    xs = np.random.default_rng(0).uniform(-1, 1, (1000, 2))
    result = minimize(decay, max_evals=1, warm_start=(xs, list(map(decay, xs))), **FIT)
    np.testing.assert_array_equal(
        np.sort(cheap_method[0].given.y[:, 0]), np.sort(result.ys[:-1])[:300]
    )


def test_a_fit_past_the_limits_is_refused_at_its_first_evaluation(tmp_path):
    with pytest.raises(ValueError, match="too many residuals: 200,001"):
        first(np.ones(limits.MAX_RESIDUALS + 1))
    fun, path = Recorded(lambda x: np.ones(100_000)), tmp_path / "fit.jsonl"
    for _ in range(2):
        with pytest.raises(ValueError, match="801 × 100,000; .* may come to 800"):
            minimize(fun, max_evals=801, checkpoint=path, **FIT)
    assert minimize(fun, max_evals=1, checkpoint=path, **FIT).fun == 100_000
    assert len(fun.calls) == 1


def test_only_a_fit_writes_residuals(tmp_path):
    first([1.0, -2.0], checkpoint=tmp_path / "fit.jsonl")
    header, *_, record = map(json.loads, (tmp_path / "fit.jsonl").read_text().splitlines())
    assert header["version"] == 1 and header["run"]["residuals"] is True
    assert record["y"] == 5 and record["residuals"] == "AAAAAAAA8D8AAAAAAAAAwA=="
    minimize(sphere, SQUARE, x0=[0, 0], max_evals=1, checkpoint=tmp_path / "plain.jsonl")
    assert "residuals" not in (tmp_path / "plain.jsonl").read_text()
    with pytest.raises(ValueError, match="holds no residuals"):
        read_history(tmp_path / "plain.jsonl", residuals=True)


def test_a_stored_fit_opens_and_continues_without_paying_again(cheap_method, tmp_path):
    """It holds 12 evaluations of `decay`, which failed where x[0] < -0.5. Never rewrite it."""
    path = shutil.copyfile(FIXTURES / "fit_checkpoint_v1.jsonl", tmp_path / "fit.jsonl")
    xs, ys, residuals = read_history(path, residuals=True)
    expected = np.where(xs[:, :1] < -0.5, np.nan, list(map(decay, xs)))
    assert residuals.shape == (12, 7) and np.isnan(ys).any()
    np.testing.assert_allclose(residuals, expected, atol=1e-15)
    fun = Recorded(decay)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*as a warm start", RuntimeWarning)
        result = minimize(fun, max_evals=15, checkpoint=path, **FIT)
    np.testing.assert_array_equal(result.xs, np.vstack([xs, *fun.calls]))
    assert len(fun.calls) == 3
    np.testing.assert_array_equal(cheap_method[-1].given.y[:, 1:8], residuals)


@pytest.fixture
def scattering(monkeypatch):
    """Random points for a method, whose diagnostics show the sum it was told, and the squares."""

    def ask(self, key, params):
        key, draw = jax.random.split(key)
        return key, Batch(jax.random.uniform(draw, (1, 2)), jnp.ones(1, bool))

    def tell(self, key, batch, y, params):
        return key, PlusDiagnostics(y[0, 0], jnp.sum(y[0, 1:] ** 2), 0, 0)

    monkeypatch.setattr(Plus, "init", lambda self, key, params: key)
    monkeypatch.setattr(Plus, "ask", ask)
    monkeypatch.setattr(Plus, "tell", tell)
    monkeypatch.setattr(Plus, "length_scales", lambda self, key, params: None)


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_sweep_keeps_the_residuals_of_each_best_point(elsewhere, scattering, tmp_path):
    def fun(x, spoil):
        return (x[0] * jnp.exp(-x[1] * TIMES) - 0.7 * np.exp(-0.4 * TIMES) + spoil)[:, None]

    keywords = {"seeds": 2, "per_seed": np.array([0, np.nan]), "max_evals": 40, "keep_points": True}
    with ThreadPoolExecutor(1) as threads:
        keywords |= {"executor": threads, "vectorize": True} if elsewhere else {}
        result = sweep(fun, **keywords, checkpoint=tmp_path / "runs", **FIT)
    assert result.method == "ceda-gp-plus" and result.nfail.tolist() == [0, 40]
    np.testing.assert_allclose(result.diagnostics[:2], [result.ys] * 2)
    np.testing.assert_allclose(result.residuals, [decay(result.x[0]), [np.nan] * 7], atol=1e-14)
    exact = [np.sum(decay(x) ** 2) for x in result.xs[0]]
    np.testing.assert_allclose(result.ys[0], exact, atol=1e-14)
    result.save(tmp_path / "fit.npz")
    for again in (load_sweep(tmp_path / "fit.npz"), load_sweep(tmp_path / "runs")):
        np.testing.assert_array_equal(again.residuals, result.residuals)
    assert load_sweep(FIXTURES / "sweep_v1.npz").residuals is None


@pytest.mark.parametrize(
    ("fun", "keywords", "complaint"),
    [
        (lambda x: x, {"method": "ceda-gp"}, "does not support residuals"),
        (lambda x: x, {"residuals": False}, "one number.*several objectives"),
        (lambda x: {"a": x}, {}, "residuals, but returned {'a'"),
        (lambda x: x[:0], {}, "array of residuals"),
        (lambda x: [x[0], None], {}, "array of residuals"),
        (lambda x: "text", {}, "array of residuals"),
        (lambda x: jnp.resize(x, 200_001), {}, "too many residuals"),
    ],
)
def test_a_sweep_refuses_what_is_no_fit(fun, keywords, complaint):
    with pytest.raises(ValueError, match=complaint):
        sweep(fun, **FIT | keywords)


def test_run_refuses_another_number_of_residuals(scattering):
    method, params = make_method("ceda-gp-plus", 2)
    method = dataclasses.replace(method, parts=Parts(residuals=7))
    with pytest.raises(ValueError, match="returned 2 residuals, for a method with 7"):
        jax.eval_shape(lambda key: run(method, params, lambda x: x, key), jax.random.key(0))


def test_a_sweep_joins_complex_and_ragged_residuals_as_minimize_does():
    joined = one_vector([(x := jnp.array([1.0, 3.0])) * (1 + 2j), x[0], [x[:1]]])
    assert joined.tolist() == [1, 2, 3, 6, 1, 1]


@pytest.mark.parametrize("data", [np.where(TIMES == 1, np.nan, 0), np.ma.masked_equal(TIMES, 1)])
def test_a_missing_measurement_stops_the_fit_and_is_named(data):
    result = minimize(lambda x: decay(x) - data, **FIT, max_evals=200)
    assert result.nfev <= 15 and not result.success
    assert "residual 4 of 7" in result.message and "leave it out" in result.message
    assert minimize(lambda x: np.nan * TIMES, **FIT, max_evals=20).nfev == 20
