"""`Optimizer` in other people's loops: any point, at any time."""

import json
import pickle
import shutil

import jax
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.spatial.distance import pdist
from support import FIXTURES, QUICK, SQUARE, assert_same_history, sphere, work

from cedagp_jax import Optimizer, minimize, read_history
from cedagp_jax.analysis.findings import findings_of
from cedagp_jax.scheduling.proposer import Proposer

CUBE = [(-1, 1)] * 3


def cube(max_evals=100, **keywords):
    return Optimizer(CUBE, max_evals=max_evals, **keywords)


@pytest.mark.real_plus
def test_a_point_that_nobody_asked_for_is_used_and_kept(tmp_path):
    def needle(x):
        return min(sphere(x - 0.5) - 1, 0) if sphere(x - 0.5) < 0.04 else sphere(x + 1)

    path, tip = tmp_path / "run.jsonl", [0.85, 0.75, 0.82]
    with cube(checkpoint=path) as optimizer:
        for _ in range(25):
            optimizer.tell(x := optimizer.ask()[0], needle(x))
        assert optimizer.result().fun >= 0
        waiting = optimizer.ask()
        optimizer.tell(tip, needle(np.array(tip)))
    assert read_history(path)[0][-1].tolist() == tip
    with cube(checkpoint=path) as optimizer:
        np.testing.assert_array_equal(optimizer.ask(), waiting)
        while len(points := optimizer.ask()):
            optimizer.tell(points[0], needle(points[0]))
        assert optimizer.result().nfev == 100 and optimizer.result().fun < -1 + 1e-4


def test_points_told_before_any_ask_are_a_warm_start():
    xs = np.random.default_rng(0).uniform(-1, 1, (5, 3))
    ys, told = list(map(sphere, xs)), cube()
    told.tell(xs, ys)
    np.testing.assert_array_equal(told.ask(), cube(warm_start=(xs, ys)).ask())


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.real_plus
def test_a_loop_that_rounds_finds_the_best_of_its_grid_and_compiles_nothing_more(seed, caplog):
    centre, told = np.random.default_rng(seed).uniform(-4, 4, 3), []
    minimize(sphere, CUBE, max_evals=3)
    optimizer = Optimizer([(-5, 5)] * 3, max_evals=80, seed=seed)
    with jax.log_compiles():
        while len(points := optimizer.ask()):
            told.append(x := np.round(points[0], 2))
            optimizer.tell(x, np.sum((x - centre) ** 2))
    assert not caplog.records
    assert np.round(centre, 2).tolist() in np.array(told[:50]).tolist()
    assert len(told) == 80 and len(np.unique(told, axis=0)) >= 77
    np.testing.assert_array_equal(optimizer.result().xs, told)


def test_a_rounded_x0_is_not_asked_for_again(tmp_path):
    search = {"x0": [0.123456, 0.2, 0.3], "checkpoint": tmp_path / "run.jsonl"}
    with cube(**search) as optimizer:
        optimizer.tell(np.round(optimizer.ask()[0], 2), 1.0)
    with cube(**search) as optimizer:
        assert not np.allclose(optimizer.ask(), search["x0"], atol=0.01)


def test_nudged_points_settle_their_own_and_a_far_one_none():
    optimizer = cube()
    a, b, c, d = optimizer.ask(4)
    optimizer.tell([0.97 * c, np.round(a, 1), [1, -1, 1]], [1, 2, 3])
    np.testing.assert_array_equal(optimizer.ask(), [b, d])
    optimizer.tell([-1, -1, -1], 4, asked=d)
    np.testing.assert_array_equal(optimizer.ask(), [b])
    assert optimizer.result().ys.tolist() == [2, 1, 4, 3]
    assert optimizer.result().x.tolist() == (0.97 * c).tolist()


@pytest.mark.real_plus
def test_ten_asks_before_any_tell_are_distinct_and_spread():
    random, closest = np.random.default_rng(0), []
    uniform = np.median([pdist(random.uniform(-1, 1, (10, 3))).min() for _ in range(1000)])
    for seed in range(5):
        optimizer = cube(seed=seed)
        points = np.concatenate([optimizer.ask(1) for _ in range(10)])
        assert points.shape == (10, 3) and (np.ptp(points, axis=0) > 0.8).all()
        closest.append(pdist(points).min())
    assert min(closest) > 0.6 * uniform


@pytest.mark.real_plus
def test_new_points_keep_away_from_pending_ones_late_in_a_run():
    work(optimizer := cube(), 24, [])
    best, new = optimizer.result().x, optimizer.ask(12)
    assert pdist(new).min() > 0.1 * np.linalg.norm(new - best, axis=1).min() > 0


def test_pending_points_use_the_budget_until_they_are_given_up():
    optimizer = cube(max_evals=5)
    points = optimizer.ask(9)
    assert len(points) == 5 and optimizer.ask(1).shape == optimizer.ask(0).shape == (0, 3)
    optimizer.give_up(points[:2])
    np.testing.assert_array_equal(optimizer.ask(), points[2:])
    others = optimizer.ask(9)
    assert len(others) == 2 and pdist(np.vstack([points, others])).min() > 0.01
    optimizer.tell(points[0], 1.0)  # it came after all
    assert optimizer.result().nfev == 1 and len(optimizer.ask()) == 4


def test_what_is_refused_changes_nothing():
    optimizer = cube()
    a, b = optimizer.ask(2)
    optimizer.tell(a, 1)
    for call, complaint in [
        (lambda: optimizer.tell([b, [0, 0, 1.5]], [1, 2]), r"x\[2\] = 1.5, outside its bounds"),
        (lambda: optimizer.tell([b, a], [1, 2]), "already has a value"),
        (lambda: optimizer.tell([b, b], [1, 2]), "already has a value"),
        (lambda: optimizer.tell([0, np.nan, 0], 1), "must be finite"),
        (lambda: optimizer.tell([0, 0, 0], 1, asked=a), "asked = .* is not waiting"),
        (lambda: optimizer.tell([0, 0, 0], 1, asked=[b, b]), "asked has 2 points"),
        (lambda: optimizer.give_up([b, a]), "is not waiting"),
        (lambda: optimizer.give_up(b[:2]), "3 variables"),
        (lambda: optimizer.ask(1.5), "n must be"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            call()
    assert optimizer.result().nfev == 1
    np.testing.assert_array_equal(optimizer.ask(), [b])


def test_the_papers_methods_say_that_they_go_in_rounds():
    optimizer = Optimizer(SQUARE, max_evals=9, **QUICK)
    points = optimizer.ask()
    for call in (lambda: optimizer.ask(1), lambda: optimizer.give_up(points[0])):
        with pytest.raises(ValueError, match="'ceda-gp-plus' does"):
            call()
    np.testing.assert_array_equal(optimizer.ask(), points)


def test_asking_for_one_at_a_time_is_the_run_of_minimize():
    optimizer = cube(max_evals=40)
    while len(points := optimizer.ask(1)):
        optimizer.tell(points[0], sphere(points[0]))
    expected = minimize(sphere, CUBE, max_evals=40)
    np.testing.assert_allclose(optimizer.result().xs, expected.xs, atol=1e-6)


@pytest.mark.real_plus
def test_a_reopened_or_pickled_search_goes_on_bit_for_bit_from_its_last_state(
    tmp_path, monkeypatch
):
    def counted(self, *told):
        heard.append(told)
        tell(self, *told)

    def rough(x):
        return np.sum(x**2 - np.cos(9 * np.cumsum(x)))

    work(unbroken := cube(400), 330, [], rough)
    path, out, heard, tell = tmp_path / "run.jsonl", [], [], Proposer.tell
    for count in (2, 298):
        with cube(400, checkpoint=path) as optimizer:
            work(optimizer, count, out, rough)
    with monkeypatch.context() as patch, cube(400, checkpoint=path) as optimizer:
        patch.setattr(Proposer, "tell", counted)
        np.testing.assert_array_equal(optimizer.ask(), out)
        work(optimizer, 30, out, rough)
    assert_same_history(optimizer.result(), unbroken.result())
    assert 30 <= len(heard) < 130
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(unbroken)).ask(3), unbroken.ask(3))


@pytest.mark.parametrize("loss", ["layout", "state", "asked"])
@pytest.mark.real_plus
def test_a_search_goes_on_when_its_state_or_events_are_of_no_use(loss, tmp_path, monkeypatch):
    path, out = tmp_path / "run.jsonl", []
    with cube(checkpoint=path) as optimizer:
        work(optimizer, 20, out)
    if loss == "layout":
        monkeypatch.setattr(Proposer, "layout", "of a later release")
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(line for line in lines if json.loads(line).get("kind") != loss))
    with cube(checkpoint=path) as optimizer:
        work(optimizer, 60, out)
        result = optimizer.result()
    assert len(np.unique(result.xs, axis=0)) == result.nfev == 80 and result.fun < 1e-4


@pytest.mark.real_plus
def test_eight_pending_points_do_not_end_a_run_that_still_gains():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]

    def valley(x):
        return 100 + [1, 1e3, 1e6] @ (rotation @ (x - 0.3)) ** 2

    for seed in range(3):
        work(optimizer := cube(250, seed=seed), 250, [], valley, width=8)
        assert optimizer.result().fun < 100 + 1e-7


def test_a_told_point_that_breaks_a_constraint_is_not_the_answer_of_the_checkpoint(tmp_path):
    ball, path = NonlinearConstraint(lambda x: x @ x, 0, 1), tmp_path / "run.jsonl"
    with cube(x0=[0, 0, 0], constraints=ball, checkpoint=path) as optimizer:
        optimizer.tell([[0, 0, 0], [1, 1, 1], [0.5, 0, 0]], [3, 1, 2])
        assert optimizer.result().fun == 2
    assert findings_of(path).best_so_far[-1] == 2


@pytest.mark.real_plus
def test_a_stored_stream_opens_whole_and_goes_on(tmp_path):
    """It has a rounded point, one that nobody asked for, one given up, and one that waits."""
    path = shutil.copy(FIXTURES / "stream_checkpoint_v1.jsonl", tmp_path)
    xs, ys = read_history(path)
    assert len(xs) == 12 and ys.tolist() == list(map(sphere, xs))
    with cube(checkpoint=path) as optimizer:
        (waiting,) = optimizer.ask()
        work(optimizer, 60, [waiting])
        result = optimizer.result()
    assert len(np.unique(result.xs, axis=0)) == result.nfev == 72 and result.fun < 1e-4


@pytest.mark.real_plus
def test_a_failure_at_a_point_of_ones_own_is_tried_again():
    optimizer, own = cube(), [0.31, 0.29, 0.3]
    work(optimizer, 5, [], width=1)
    optimizer.tell(own, np.nan)
    np.testing.assert_allclose(optimizer.ask(1)[0], own, atol=1e-9)
