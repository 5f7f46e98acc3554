"""Standard errors against the exact Jacobian, and each reason for giving none."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, least_squares

from cedagp_jax import Optimizer

T = np.linspace(0, 4, 30)
NOISE = 0.02 * np.random.default_rng(0).normal(size=len(T))
DATA = 2 * np.exp(-0.7 * T) + 1 + NOISE
BOX = [(0.1, 5)] * 3


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - DATA


def solved(residuals, start):
    """The minimum, and its covariance by SciPy's differences."""
    found = least_squares(residuals, start, jac="3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15)
    variance = 2 * found.cost / (len(found.fun) - len(start))
    return found.x, variance * np.linalg.pinv(found.jac.T @ found.jac)


def around(x, count=24):
    """Points at all the distances from `x` at which a descent leaves some."""
    sizes = np.append(0, np.geomspace(1e-4, 0.1, count))[:, None]
    return x + sizes * np.random.default_rng(1).normal(size=(count + 1, len(x)))


def judged(residuals, xs, bounds=BOX, **keywords):
    """The result of these evaluations alone. No search is compiled."""
    known = xs, np.array([residuals(x) for x in xs])
    return Optimizer(bounds, max_evals=1, residuals=True, warm_start=known, **keywords).result()


BEST, COVARIANCE = solved(decay, [2, 1, 1])


@pytest.mark.parametrize("log_scale", [False, True])
def test_errors_and_correlations_are_those_of_the_exact_jacobian(log_scale):
    result, errors = judged(decay, around(BEST), log_scale=log_scale), np.diag(COVARIANCE) ** 0.5
    assert result.caveats == [""] * 3
    np.testing.assert_allclose(result.standard_errors, errors, rtol=1e-3)
    np.testing.assert_allclose(
        result.correlations, COVARIANCE / np.outer(errors, errors), atol=1e-3
    )


def test_a_heap_of_points_that_differ_by_rounding_does_not_mislead():
    def printed(p):
        return np.round(decay(p) + DATA, 5) - DATA

    heap = BEST + 1e-6 * np.random.default_rng(2).normal(size=(200, 3))
    result = judged(printed, np.vstack([around(BEST), heap]))
    np.testing.assert_allclose(result.standard_errors, np.diag(COVARIANCE) ** 0.5, rtol=0.02)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_product_is_not_identified_and_the_other_parameter_keeps_its_error(noise):
    def height_and_rate(p):
        return p[0] * np.exp(-p[1] * T) - 2 * np.exp(-0.7 * T) - noise * NOISE

    (height, rate), covariance = solved(height_and_rate, [2, 1])
    result = judged(lambda p: height_and_rate([p[0] * p[1], p[2]]), around([height / 2, 2, rate]))
    assert result.caveats == ["not identified", "not identified", ""]
    assert np.isnan(result.standard_errors[:2]).all() and np.isnan(result.correlations[0]).all()
    assert result.standard_errors[2] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.01, abs=1e-12)


@pytest.mark.parametrize(
    ("bounds", "keywords", "caveat"),
    [
        ((2, 5), {}, "on its lower bound"),
        ((2, 2), {}, "fixed by its bounds or the equalities"),
        ((1, 5), {"integrality": [0, 0, 1]}, "a whole number"),
    ],
)
def test_the_others_errors_are_given_a_parameter_that_is_held(bounds, keywords, caveat):
    x, covariance = solved(lambda p: decay([*p, 2]), [2, 1])
    xs = np.column_stack([around(x), np.full(25, 2)])
    result = judged(decay, xs, [(0.1, 20), (0.1, 20), bounds], **keywords)
    assert result.caveats == ["", "", caveat] and np.isnan(result.standard_errors[2])
    np.testing.assert_allclose(result.covariance[:2, :2], covariance, rtol=0.01)


def test_a_linear_equality_ties_the_errors_together():
    x, covariance = solved(lambda p: decay([*p, 3 - p[0]]), [2, 1])
    xs = np.column_stack([around(x), 3 - around(x)[:, 0]])
    result = judged(decay, xs, constraints=LinearConstraint([[1, 0, 1]], 3, 3))
    np.testing.assert_allclose(result.standard_errors, np.diag(covariance)[[0, 1, 0]] ** 0.5, 1e-3)
    assert result.correlations[0, 2] == pytest.approx(-1)


@pytest.mark.parametrize(
    ("residuals", "xs", "caveat"),
    [
        (decay, around(BEST)[:4], "too few evaluations near the best point"),
        (
            decay,
            BEST + np.outer(np.arange(20), [1e-3] * 3),
            "too few evaluations near the best point",
        ),
        (decay, around(BEST + 0.5)[:12], "not at a minimum"),
        (lambda p: p - 1, around(np.ones(3)), "no more residuals than parameters"),
        (lambda p: DATA, around(BEST), "not identified"),
        (lambda p: DATA * (np.abs(p - BEST).max() > 0.05), around(BEST), "not identified"),
        (lambda p: np.nan * DATA, around(BEST), "no feasible fit"),
    ],
)
def test_there_is_a_reason_in_place_of_a_doubtful_number(residuals, xs, caveat):
    result = judged(residuals, xs)
    assert result.caveats == [caveat] * 3 and np.isnan(result.covariance).all()
