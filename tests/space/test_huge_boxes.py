"""A guess gives the scale where the bounds are huge or open."""

import json
import pickle

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint
from support import QUICK, Recorded, assert_same_history, sphere

from cedagp_jax import Optimizer, minimize, scipy_method
from cedagp_jax.space.box import make_box
from cedagp_jax.space.problem import Problem

TIMES = np.linspace(0, 4, 20)
OPEN = (None, None)


def decay(x):
    with np.errstate(all="ignore"):
        return np.sum((x[0] * np.exp(-x[1] * TIMES) + x[2] - 2.5 * np.exp(-1.3 * TIMES) - 0.5) ** 2)


def reaches(target, fun, bounds, max_evals=300, **keywords):
    """With either of two seeds, so that no one run's luck decides."""
    keywords.update(max_evals=max_evals, target=target)
    return any(minimize(fun, bounds, seed=seed, **keywords).success for seed in (0, 1))


def region_of(bounds, x0, log_scale=None, integrality=None, constraints=None):
    keywords = {"log_scale": log_scale, "integrality": integrality, "constraints": constraints}
    return Problem(None, bounds, x0=x0, **keywords).region


@pytest.mark.parametrize(
    ("pair", "units", "log"),
    [
        ((0, 1e9), 1, False),
        ((-np.inf, np.inf), 1, False),
        ((0, None), [1e-12, 1, 1e3], False),
        ((0, None), [1e-12, 1, 1e3], True),
        ((0, 1), 1e-9, False),
    ],
)
def test_a_good_guess_is_improved_on(pair, units, log):
    x0 = np.multiply([2, 1, 1], units)
    assert reaches(1e-8, lambda x: decay(x / units), [pair] * 3, x0=x0, log_scale=log)


def test_a_large_offset_does_not_make_a_good_guess_look_like_an_accident():
    assert reaches(1e9 + 1e-4, lambda x: 1e9 + decay(x), [(0, 1e9)] * 3, x0=[2, 1, 1])


@pytest.mark.parametrize(
    ("pair", "x0", "unit"),
    [((0, 1e9), [1, 1, 1], 1e9), (OPEN, [1, 1, 1], 1e9), (OPEN, [1e-12, 1, 0], 1)],
)
def test_a_poor_guess_is_no_trap(pair, x0, unit):
    assert reaches(1e-6, lambda x: sphere(x / unit), [pair] * 3, 400, x0=x0)


@pytest.mark.parametrize(("guess", "trials"), [(0, 0), (0.003, 0), (1e-6, 2), (1e-17, 1)])
def test_an_accident_near_zero_costs_two_evaluations_at_most(guess, trials):
    result = minimize(sphere, [(-5, 5)] * 2, x0=[guess, 1], max_evals=30, **QUICK)
    assert np.count_nonzero(np.abs(result.xs[:, 0] - guess) < 1e-4) == 1 + trials


def test_an_ordinary_box_is_mapped_as_without_a_guess():
    bounds, log = [(-600, 600), (0, 100), (1e-9, 1e9)], [False, False, True]
    assert region_of(bounds, [0, 0.5, 1], log).guess is None
    mixed, units = region_of([*bounds, OPEN], [0, 0.5, 1, 1], [*log, False]), np.full(4, 0.37)
    np.testing.assert_array_equal(
        mixed.point(units)[:3], make_box(bounds, log).from_unit(units[:3])
    )


@pytest.mark.parametrize(
    ("pair", "guess", "log"),
    [
        (OPEN, 0, False),
        (OPEN, 1e300, False),
        ((0, 1.7e308), 1e-90, False),
        ((None, -3), -3, False),
        (OPEN, 1e-300, True),
    ],
)
def test_the_map_is_finite_monotone_and_exact_at_the_faces(pair, guess, log):
    region, units = region_of([pair], [guess], log), np.linspace(0, 1, 101)[:, None]
    xs = region.unit_map.from_unit(units)
    assert np.isfinite(xs).all() and (np.diff(xs[:, 0]) > 0).all()
    assert (xs[0], xs[-1]) == (region.box.lower, region.box.upper)
    np.testing.assert_allclose(region.to_unit(xs), units, atol=1e-9)


def test_the_method_and_the_host_round_open_integers_alike():
    region = region_of([OPEN, (0, None), (0, 9), OPEN], [40, 7, 1, 1], [0, 1, 0, 0], [1, 1, 1, 0])
    units = np.random.default_rng(0).random((200, 4))
    points = np.array([region.point(unit) for unit in units])
    np.testing.assert_allclose(jax.jit(region.grid.snap)(units), region.to_unit(points))
    edges = region.to_unit(np.array([[39.5, 6.5, 0.5, 1], [40.5, 7.5, 1.5, 1]]))
    cells = region.grid.cells(region.to_unit(region.guess.centre))
    np.testing.assert_allclose(cells, edges[1] - edges[0])
    assert not (points[:, :3] % 1).any() and points[:, 1].min() >= 1


@pytest.mark.slow
def test_an_equality_in_an_open_box():
    total = LinearConstraint([1, 1, 1], 10, 10)
    fun = Recorded(lambda x: x**2 @ [1, 2, 2])
    assert reaches(50 + 1e-4, fun, [(0, None)] * 3, 150, x0=[2, 4, 4], constraints=total)
    assert np.allclose(np.sum(fun.calls, axis=1), 10) and np.min(fun.calls) >= 0


def test_an_unbounded_objective_is_no_success():
    def solve(**keywords):
        return minimize(lambda x: -x[1], [(0, 1), OPEN], x0=[0, 1], max_evals=300, **keywords)

    assert not (result := solve()).success and "x[1] ran out to" in result.message
    assert solve(target=-1e17).success


def test_a_guess_that_is_never_bettered_is_pointed_out():
    result = minimize(sphere, [(0, 1e9)] * 2, x0=[0.3, 0.3], max_evals=40, **QUICK)
    assert result.success and "no point was better than x0" in result.message


def test_scipy_needs_no_bounds():
    options = {"max_evals": 300, "target": 1e-6}
    assert scipy.optimize.minimize(sphere, [1, 0, 2], method=scipy_method, options=options).success


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": None}, r"x\[1\] must be finite.* x0"),
        ({"x0": [0, np.inf]}, r"x\[1\] = inf"),
        ({"x0": [0, 0], "log_scale": [0, 1]}, r"x\[1\] = 0.0, but it must be positive"),
        ({"bounds": [(0, 1), (np.inf, None)]}, r"x\[1\] hold no finite number"),
        ({"bounds": [(0, 1), (np.nan, None)]}, r"x\[1\] hold no finite number"),
        ({"bounds": [(0, 1), (-1, None)], "log_scale": [0, 1]}, r"x\[1\] must be positive"),
    ],
)
def test_what_cannot_be_open_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Optimizer(**{"bounds": [(0, 1), (0, None)], "x0": [0, 1], "max_evals": 5, **arguments})


@pytest.mark.parametrize("bounds", [[(0, 1e9), (-5, 5)], [OPEN, (0, None)]])
def test_a_run_resumed_at_any_point_is_the_unbroken_run(bounds, tmp_path):
    path, search = tmp_path / "run.jsonl", {"bounds": bounds, "x0": [1, 1e-7], **QUICK}
    for max_evals in (1, 2, 3, 4, 5, 6, 40, 70):
        resumed = minimize(sphere, max_evals=max_evals, checkpoint=path, **search)
    assert_same_history(resumed, minimize(sphere, max_evals=70, **search))
    assert "Infinity" not in path.read_text()
    optimizer = Optimizer(max_evals=70, **search)
    while len(points := (optimizer := pickle.loads(pickle.dumps(optimizer))).ask()):
        optimizer.tell(points, [sphere(x) for x in points])
    assert_same_history(optimizer.result(), resumed)


def test_resuming_with_no_guess_keeps_the_scales_and_another_guess_replaces_them(tmp_path):
    path, fun = tmp_path / "run.jsonl", Recorded()
    search = {"bounds": [(0, 1e9)] * 2, "checkpoint": path, **QUICK}
    minimize(fun, max_evals=20, x0=[1, 1], **search)
    unbroken = minimize(sphere, max_evals=40, x0=[1, 1], **{**search, "checkpoint": None})
    assert_same_history(minimize(fun, max_evals=40, **search), unbroken)
    minimize(fun, max_evals=60, x0=[0.5, 0.25], **search)
    assert len(np.unique(fun.calls, axis=0)) == len(fun.calls) == 60
    starts = [row for row in map(json.loads, path.read_text().splitlines()) if "scales" in row]
    assert [start["scales"] for start in starts] == [[1, 1], [0.5, 0.25]]


def test_a_checkpoint_that_was_stuck_on_its_guess_takes_up_the_scales(tmp_path):
    """Releases that knew no scales wrote what a warm start at the guess writes."""
    search = {"bounds": [(0, 1e9)] * 2, "checkpoint": tmp_path / "run.jsonl", **QUICK}
    stuck = minimize(sphere, max_evals=20, warm_start=([[1, 1]], [sphere(np.ones(2))]), **search)
    assert minimize(sphere, max_evals=150, x0=[1, 1], **search).fun < stuck.fun
