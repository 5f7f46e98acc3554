"""A warm start from before the bounds were narrowed."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import QUICK, SQUARE, assert_same_history, sphere

from cedagp_jax import Optimizer, minimize
from cedagp_jax.scheduling.placement import Placement
from cedagp_jax.scheduling.plan import make_plan
from cedagp_jax.space.problem import Problem

NARROW = [(0.5, 1), (-1, 1)]
OUTSIDE = [[0.3, 0.3]], [0.0]


def known(bounds, xs, log_scale=None, constraints=None):
    """What the method is given of points whose values are their places in the list."""
    problem = Problem(None, bounds, log_scale=log_scale, constraints=constraints)
    given = make_plan(problem, max_evals=1, warm_start=(xs, range(len(xs)))).given
    return Placement(problem, given.xs).known(*given, outside=True)


@pytest.mark.real_plus
def test_a_point_outside_informs_the_model_and_is_never_the_answer(tmp_path):
    bests, search = [], {"target": 0.01, "checkpoint": tmp_path / "run.jsonl"}
    first = minimize(
        sphere, NARROW, max_evals=30, warm_start=OUTSIDE, callback=bests.append, **search
    )
    assert not first.success and first.nfev == 30 and min(best.x[0] for best in bests) >= 0.5
    assert not np.array_equal(first.xs[1:], minimize(sphere, NARROW, max_evals=30).xs)
    resumed = minimize(sphere, NARROW, max_evals=80, **search)
    assert resumed.x == pytest.approx([0.5, 0.3], abs=1e-2) and resumed.xs[1:, 0].min() >= 0.5


def test_the_papers_methods_are_not_given_it():
    warm = minimize(sphere, NARROW, max_evals=40, warm_start=OUTSIDE, **QUICK)
    warm.xs, warm.ys = warm.xs[1:], warm.ys[1:]
    assert_same_history(warm, minimize(sphere, NARROW, max_evals=40, **QUICK))


def test_it_is_no_answer_even_if_there_is_no_other():
    untold = Optimizer(NARROW, max_evals=5, warm_start=OUTSIDE, **QUICK).result()
    assert np.isnan(untold.fun) and "failed" not in untold.message
    failed = minimize(lambda x: np.nan, NARROW, max_evals=5, warm_start=OUTSIDE, **QUICK)
    assert not failed.success and np.isnan(failed.x).all() and "was nan" in failed.message


def test_points_without_a_place_or_far_away_are_left_out():
    xs = [[2, 10, 7], [0, 1000, 7], [0, 10, 8], [0, 0, 7], [0, -1, 7], [1e300, 10, 7], [50, 10, 7]]
    given = known([(-1, 1), (1, 100), (7, 7)], xs, [False, True, False])
    np.testing.assert_allclose(given.x, [[1.5, 0.5], [0.5, 1.5]])
    assert given.y.tolist() == [0, 1]


def test_a_point_outside_by_one_rounding_is_outside_for_the_method_too():
    assert known(SQUARE, [[np.nextafter(1, 2), 1]]).x.tolist() > [[1, 1]]


def test_a_constraint_is_not_called_outside_the_bounds():
    def margin(x):
        assert np.abs(x).max() <= 1
        return x[0] + x[1]

    given = known(SQUARE, [[2, 0.5]], constraints=NonlinearConstraint(margin, -np.inf, 0))
    np.testing.assert_allclose(given.y, [[0, 2.5]])
