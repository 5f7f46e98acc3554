"""`patience` and `retries`, against counts that are kept outside the optimiser."""

import json
import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from support import QUICK, SQUARE, Recorded, assert_same_history, sphere

from cedagp_jax import minimize, scipy_method
from cedagp_jax.records.trials import Trial, Trials
from cedagp_jax.scheduling.loop import Stagnation

NAN = math.nan


def run(fun, max_evals=60, **keywords):
    return minimize(fun, SQUARE, max_evals=max_evals, **QUICK, **keywords)


def scripted(*values):
    """Gives the `values` in turn, and then the last for ever."""
    rest = iter(values)
    return Recorded(lambda x: next(rest, values[-1]))


@pytest.mark.parametrize(
    ("values", "min_gain", "stop"),
    [
        ([5], 0, 4),
        ([5, 6, 6, 4, 4], 0, 7),
        ([5, 4.9, 4.8, 4.7], 0.5, 4),
        ([5, 4.75, 4.5, 4.25, 4], 0.5, 7),  # small steps add up, and exactly min_gain is too little
        ([NAN, NAN, 5, NAN, -math.inf, NAN, 1], 0, 6),
    ],
)
def test_a_run_stops_after_so_many_evaluations_without_a_gain(values, min_gain, stop):
    result = run(fun := scripted(*values), patience=3, min_gain=min_gain)
    assert result.nfev == len(fun.calls) == stop
    assert result.success and "stagnated" in result.message


def test_stagnation_is_no_success_short_of_a_target_or_without_a_value():
    assert not run(scripted(5), patience=3, target=1).success
    assert "every evaluation failed" in run(scripted(NAN), patience=3).message


def test_a_warm_start_sets_the_value_to_beat_and_uses_no_patience():
    known = np.linspace(-1, 1, 10).reshape(5, 2), [1, 7, 7, 7, 7]
    assert run(scripted(5, 4, 3, 2), patience=3, warm_start=known).nfev == 3


def test_a_resumed_run_stagnates_where_an_unbroken_one_does(tmp_path):
    rule = {"patience": 60, "min_gain": 1e-3}
    whole, saved = run(sphere, 900, **rule), {"checkpoint": tmp_path / "run.jsonl"}
    assert 90 < whole.nfev < 900
    run(sphere, whole.nfev - 10, **rule, **saved)
    assert_same_history(run(sphere, 900, **rule, **saved), whole)
    assert run(sphere, 900, **rule, **saved).nfev == whole.nfev
    assert run(sphere, 900, patience=61, min_gain=1e-3, **saved).nfev > whole.nfev


def test_the_count_heeds_feasibility_but_not_the_finishing_order_and_looks_once():
    def expected():
        feasible, bar, since = False, math.inf, 0
        for old in history:
            (excess,) = old.constraints
            if excess <= 0 and (not feasible or old.y < bar - 0.1):
                feasible, bar, since = True, old.y, 0
            elif not feasible and excess < bar:
                bar, since = excess, 0
            else:
                since += 1
        return since

    rng, history, stagnation = np.random.default_rng(0), Trials(1, 1), Stagnation(0.1)
    looked = []
    problem = SimpleNamespace(violation=lambda x, g: looked.append(x) or max(g[0], 0))
    for i in np.argsort(np.arange(200) + rng.exponential(8, 200)).tolist():
        y, excess = rng.normal(-i / 50), rng.normal(3 - i / 30)
        history.add(Trial(i + 1, np.array([i])).answered(y, excess))
        assert stagnation.since_gain(history, problem) == expected()
    assert len(looked) == 200


def test_scipy_passes_the_options_on():
    options = {"max_evals": 60, "patience": 3, "retries": 1, **QUICK}
    found = scipy.optimize.minimize(
        scripted(NAN, 5), [0, 0], method=scipy_method, bounds=SQUARE, options=options
    )
    assert (found.nfev, found.nretry, found.status) == (4, 1, 0)


class Flaky:
    """At each point it raises, then gives NaN, and then the sphere."""

    def __init__(self):
        self.calls = Counter()

    def __call__(self, x):
        self.calls[x.tobytes()] += 1
        if self.calls[x.tobytes()] == 1:
            raise ConnectionError("no licence")
        return NAN if self.calls[x.tobytes()] == 2 else sphere(x)


def test_failures_that_pass_leave_the_run_as_it_was_and_are_all_counted(tmp_path):
    fun, path = Flaky(), tmp_path / "run.jsonl"
    run(fun, 20, retries=5, checkpoint=path)
    with ThreadPoolExecutor(3) as threads:
        result = run(fun, retries=2, checkpoint=path, workers=threads)
    assert_same_history(result, run(sphere))
    assert (result.nfev, result.nfail, result.nretry) == (60, 0, 120)
    assert fun.calls.total() == 180
    assert json.loads(path.read_text().splitlines()[-1])["retried"] == [
        {"failure": "ConnectionError: no licence"},
        {"failure": "the value was nan"},
    ]


def test_the_last_attempt_decides():
    result = run(fun := Flaky(), 5, retries=1)
    assert (result.nfail, result.nretry, fun.calls.total()) == (5, 5, 10)
    with pytest.raises(ZeroDivisionError):
        run(broken := Recorded(lambda x: 1 // 0), retries=2)
    assert len(broken.calls) == 3
    assert run(broken, 2, retries=2, on_error="skip").nfail == 2


@pytest.mark.parametrize(
    ("fun", "error"),
    [(scripted("1"), ValueError), (Recorded(sphere, 1, KeyboardInterrupt()), KeyboardInterrupt)],
)
def test_a_wrong_kind_of_value_and_ctrl_c_are_not_retried(fun, error):
    with pytest.raises(error):
        run(fun, retries=3)
    assert len(fun.calls) == 1


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"patience": 0}, "patience must be a whole number"),
        ({"patience": 5, "min_gain": -1}, "min_gain must be"),
        ({"patience": 5, "min_gain": NAN}, "min_gain must be"),
        ({"min_gain": 0.1}, "needs patience"),
        ({"retries": True}, "retries must be a whole number"),
    ],
)
def test_bad_settings_are_refused_before_any_call(keywords, complaint):
    with pytest.raises(ValueError, match=complaint):
        run(fun := Recorded(), **keywords)
    assert not fun.calls
