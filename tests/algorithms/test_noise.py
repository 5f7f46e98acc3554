"""Noisy objectives: what is recommended, and what is paid for."""

import numpy as np
from support import SQUARE, Recorded, assert_same_history, sphere

from cedagp_jax import minimize
from cedagp_jax.drivers.placement import EngineeringProposer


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


def test_under_noise_a_repeat_is_paid_for_and_replayed(monkeypatch, tmp_path):
    told = []

    def stay(self, *arguments):
        self.points = np.zeros((2, 2))

    monkeypatch.setattr(EngineeringProposer, "__init__", stay)
    monkeypatch.setattr(EngineeringProposer, "advance", lambda self, values: told.extend(values))
    monkeypatch.setattr(EngineeringProposer, "recommend", lambda self: (None, np.nan, np.nan))
    values = iter(range(9))
    for max_evals in (3, 6):
        told.clear()
        arguments = {"max_evals": max_evals, "noisy": True, "checkpoint": tmp_path / "run"}
        result = minimize(lambda x: next(values), SQUARE, **arguments)
    assert result.ys.tolist() == told == [0, 1, 2, 3, 4, 5]
