"""Noisy objectives: what is recommended, and what is paid for."""

import numpy as np
import pytest
from cheap_method import LocalSearch
from support import SQUARE, Recorded, assert_same_history, sphere, work

from cedagp_jax import Optimizer, minimize
from cedagp_jax.algorithms.plus.recommendation import Recommendation, better
from cedagp_jax.analysis.findings import findings_of
from cedagp_jax.cli import main


def noisy_sphere(seed):
    rng = np.random.default_rng(seed)
    return Recorded(lambda x: sphere(x) + 0.05 * rng.normal())


def test_the_recommendation_is_closer_than_the_luckiest_observation():
    runs = [minimize(noisy_sphere(s), SQUARE, max_evals=100, noisy=True, seed=s) for s in range(3)]
    errors = np.median([[sphere(run.recommended_x), sphere(run.x)] for run in runs], axis=0)
    assert errors[0] < min(errors[1], 0.005)
    for run in runs:
        assert run.fun == run.ys.min() < -0.05
        assert abs(run.estimated_fun - sphere(run.recommended_x)) < 3 * run.standard_error < 0.05
        assert np.std(run.xs[-20:], axis=0).min() > 0.01  # it has not collapsed


def test_the_recommendation_holds_with_eight_points_pending():
    optimizer = Optimizer(SQUARE, max_evals=150, noisy=True)
    work(optimizer, 150, [], noisy_sphere(0), 8)
    run = optimizer.result()
    assert sphere(run.recommended_x) < 0.005
    assert abs(run.estimated_fun - sphere(run.recommended_x)) < 3 * run.standard_error < 0.05


@pytest.mark.slow
def test_a_noisy_run_leaves_a_poor_basin_and_keeps_the_better_one():
    rng = np.random.default_rng(0)

    def basins(x):
        return min(10 * sphere(x), 10 * np.sum((x + 0.7) ** 2) + 1) + 0.05 * rng.normal()

    result = minimize(basins, SQUARE, max_evals=700, noisy=True, x0=[-0.7, -0.7])
    assert np.median(result.ys[50:100]) > 1 and sphere(result.recommended_x) < 0.005
    assert abs(result.estimated_fun) < 0.05


def test_glitches_are_disbelieved():
    rng = np.random.default_rng(0)

    def glitchy(x):
        return sphere(x) + 1e-6 * rng.normal() + (rng.random() < 0.1) * rng.normal()

    result = minimize(glitchy, SQUARE, max_evals=150, noisy=True)
    assert result.fun < -0.5 and sphere(result.recommended_x) < 1e-5
    assert abs(result.estimated_fun) < 1e-4


def test_a_young_run_must_win_by_a_wide_margin():
    incumbent = Recommendation(0.0, 1.0, 0.02, 0.1)
    lucky, deep = incumbent._replace(x=1.0, value=0.9), incumbent._replace(x=2.0, value=0.5)
    cases = [(lucky, False), (lucky, True), (deep, False)]
    assert [better(incumbent, *case).x for case in cases] == [0, 1, 2]


def test_a_resumed_noisy_run_recommends_the_same(tmp_path):
    whole, fun = minimize(noisy_sphere(0), SQUARE, max_evals=24, noisy=True), noisy_sphere(0)
    for max_evals in (13, 24, 24):
        resumed = minimize(
            fun, SQUARE, max_evals=max_evals, noisy=True, checkpoint=tmp_path / "run"
        )
    assert len(fun.calls) == 24
    assert_same_history(resumed, whole)
    assert resumed.estimated_fun == whole.estimated_fun


def test_a_noisy_run_that_always_fails_recommends_nothing():
    result = minimize(lambda x: np.nan, SQUARE, max_evals=12, noisy=True)
    assert not result.success and np.isnan([*result.recommended_x, result.estimated_fun]).all()


def test_under_noise_a_repeat_is_paid_for_and_replayed(cheap_method, monkeypatch, tmp_path):
    same = np.arange(2), np.zeros((2, 2)), np.zeros((2, 0))
    monkeypatch.setattr(LocalSearch, "ask", lambda self, pending: same)
    values = iter(range(9))
    for max_evals in (3, 6):
        arguments = {"max_evals": max_evals, "noisy": True, "checkpoint": tmp_path / "run"}
        result = minimize(lambda x: next(values), SQUARE, **arguments)
    assert result.ys.tolist() == cheap_method[-1].told == [0, 1, 2, 3, 4, 5]


def test_the_checkpoint_keeps_the_recommendation_for_the_report(tmp_path):
    path = tmp_path / "run.jsonl"
    result = minimize(noisy_sphere(0), SQUARE, max_evals=24, noisy=True, checkpoint=path)
    np.testing.assert_array_equal(findings_of(path).recommended, result.recommended_x)
    written = path.read_bytes()
    minimize(sphere, SQUARE, max_evals=24, noisy=True, checkpoint=path)
    assert path.read_bytes() == written and main(["report", str(path)]) == 0
    (page,) = tmp_path.glob("*.html")
    assert f"estimated at {result.estimated_fun:.6g}" in page.read_text("utf-8")
