"""Shares against known answers, from points that are as clustered as a search leaves them."""

import numpy as np
import pytest
from saved_runs import closing_in, numbered, save
from scipy.stats import spearmanr

from cedagp_jax.analysis import value_model
from cedagp_jax.analysis.findings import findings_of
from cedagp_jax.analysis.importance import CannotTell, importance_of
from cedagp_jax.records.checkpoint_format import Start
from cedagp_jax.space.guess import Guess

POINTS, BOX = closing_in(200, 3), [[0, 1]] * 3
BOWL = (POINTS - 0.3) ** 2 @ [0.2, 1, 0]


@pytest.fixture
def importance(tmp_path):
    def of(xs, ys, bounds=BOX, **more):
        path = save(tmp_path / "run", bounds, numbered(xs, ys), **more)
        return importance_of(findings_of(path))

    return of


def mean_change(fun, starts, variable, low, high):
    """Of the level that the manual defines, as one `variable` runs over a grid."""
    seen = fun(starts)
    gaps = seen - seen.min()
    knee = np.quantile(gaps[gaps > 0], 0.9, method="lower")
    moved = np.repeat(starts[None], 100, axis=0)
    moved[..., variable] = np.linspace(low, high, 100)[:, None]
    levels = np.log1p(np.clip(fun(moved) - seen.min(), 0, gaps.max()) / knee)
    return np.abs(levels - np.log1p(gaps / knee)).mean()


def test_an_inert_variable_gets_nothing_although_it_goes_with_low_values(importance):
    def fun(x):
        return np.sin(3 * (x[..., 1] - 0.3)) ** 2 * (1 + x[..., 0]) + (x[..., 0] - 0.3) ** 2

    assert spearmanr(np.abs(POINTS[:, 2] - 0.3), fun(POINTS))[0] > 0.9
    found = importance(POINTS, fun(POINTS))
    assert found.variables.tolist() == [1, 0, 2]
    changes = [
        mean_change(fun, POINTS[found.rows], i, *found.tried[at]) for at, i in enumerate([1, 0, 2])
    ]
    true = changes / np.sum(changes)
    assert found.shares.shares == pytest.approx(true, abs=0.03)
    assert (found.shares.low <= true).all() and (true <= found.shares.high).all()
    assert found.shares.high[2] < 0.1


def test_slopes_share_as_their_sizes_on_any_scale_and_beside_failures(importance):
    u = np.random.default_rng(0).random((50, 3))
    xs = np.column_stack([np.full(50, 7), np.floor(20 * u[:, 0]), 1e6 ** u[:, 1], u[:, 2]])
    ys = [*(1e300 * (5 + xs[:, 1] / 20 - 3 * u[:, 1]))[:-2], "failed", "failed"]
    scales = {"log_scale": [False, False, True, False], "integrality": [False, True, False, False]}
    found = importance(xs, ys, [[7, 7], [0, 19], [1, 1e6], [0, 1]], **scales)
    assert found.variables.tolist() == [2, 1, 3]
    assert found.shares.shares == pytest.approx([0.75, 0.25, 0], abs=0.03)


def test_a_stray_along_an_open_side_does_not_decide_the_shares(importance):
    xs = np.vstack([4 * np.random.default_rng(0).random((30, 2)), [[1, 1e12]]])
    start = Start(1, 1, Guess(np.ones(2), np.ones(2)))
    found = importance(xs, xs @ [3, 1], [[0, None]] * 2, start=start)
    assert found.variables.tolist() == [0, 1] and found.tried.max() <= 4


EQUALITY = {"inequalities": [], "equalities": [[[1, 1, 1], 1]], "nonlinear_limits": []}


@pytest.mark.parametrize(
    ("xs", "ys", "more", "reason"),
    [
        (POINTS, np.random.default_rng(0).normal(size=200), {}, "explains only"),
        (POINTS, 0 * BOWL, {}, "the value is the same"),
        (POINTS[:19], BOWL[:19], {}, "20 successful evaluations, and the run has 19"),
        (np.round(POINTS), BOWL, {}, "20 points that lie apart"),
        (POINTS[:, [0, 1, 1]], BOWL, {}, r"together with others: x\[1\], x\[2\]$"),
        (POINTS * [1, 0.01, 1], BOWL, {}, r"too little of the range has a value for x\[1\]$"),
        (POINTS, BOWL, {"constraints": EQUALITY}, "an equality"),
        (POINTS[:, :1], BOWL, {"bounds": [[0, 1]]}, "two free variables"),
    ],
)
def test_it_says_when_the_points_cannot_tell(importance, xs, ys, more, reason):
    with pytest.raises(CannotTell, match=reason):
        importance(xs, ys, **more)


def test_the_model_fits_the_used_rows_and_its_shortcut_agrees_with_the_long_way():
    random = np.random.default_rng(0)
    (x, other), used = random.random((2, 30, 3)), np.arange(30) >= 4
    y = np.where(used, np.sin(3 * x[:, 0] * x[:, 1]), 1e6)
    model = value_model.fit(x, y, used)
    np.testing.assert_allclose(model.predict(x[used]), y[used], atol=0.01)
    assert abs(model.weights.sum()) < 1e-6 * np.abs(model.weights).sum()  # the mean is at its best
    assert model.lengths[2] > 10 * model.lengths[:2].max()
    one_by_one = [model.predict(np.where(np.arange(3) == i, other, x)) for i in range(3)]
    np.testing.assert_allclose(model.exchanged(x, other), one_by_one, atol=1e-8)
