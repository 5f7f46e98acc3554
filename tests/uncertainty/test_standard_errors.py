"""Standard errors against the exact Jacobian, and each reason for giving none."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, curve_fit, least_squares

from cedagp_jax import Optimizer, minimize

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
    xs = np.column_stack([around(x), np.full(25, 2.0)])
    if bounds == (2, 5):  # only points off the bound show how hard the data press it
        xs[1::3, 2] += np.geomspace(1e-4, 0.1, 8)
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


def line_through(a):
    """Residuals whose best intercept is `a`, their minimum, and `curve_fit`'s errors."""
    data = 2 * T + 50 * NOISE
    data += a - np.polyfit(T, data, 1)[1]
    best, covariance = curve_fit(lambda t, a, b: a + b * t, T, data)
    return lambda p: p[0] + p[1] * T - data, best, np.diag(covariance) ** 0.5


@pytest.mark.parametrize(
    ("a", "bounds", "keywords"),
    [
        (1e-4, (None, None), {"x0": [1e-2, 1]}),
        (1e-4, (1e-9, 10), {"log_scale": [True, False]}),
        (0.5, (0, 1e7), {}),
        (-0.05, (0, 10), {}),
        (-0.05, (1e-9, 10), {"log_scale": [True, False]}),
    ],
)
def test_a_parameter_far_below_its_error_is_not_held(a, bounds, keywords):
    line, _, errors = line_through(a)
    result = minimize(line, [bounds, (0.1, 10)], max_evals=40, residuals=True, **keywords)
    assert result.caveats == ["on its lower bound" * (a < 0), ""] and result.success
    np.testing.assert_allclose(result.standard_errors[a < 0 :], errors[a < 0 :], rtol=0.01)


def test_without_a_point_off_its_bound_nothing_shows_whether_a_parameter_is_held():
    xs = np.column_stack([around(solved(lambda p: decay([*p, 2]), [2, 1])[0]), np.full(25, 2)])
    caveats = judged(decay, xs, [(0.1, 20), (0.1, 20), (2, 5)]).caveats
    assert caveats == [*["too few evaluations near the best point"] * 2, "on its lower bound"]


def test_a_parameter_without_effect_leaves_the_others_their_errors():
    xs = around(np.append(BEST, 1.0), 30)
    result = judged(lambda p: decay(p[:3]), xs, [(None, None)] * 4, x0=xs[0])
    assert result.caveats == ["", "", "", "not identified"]
    np.testing.assert_allclose(result.covariance[:3, :3], COVARIANCE, rtol=0.01)


def test_residuals_without_weight_do_not_count():
    weights = np.arange(len(T)) % 3 == 0
    x, covariance = solved(lambda p: decay(p)[weights], [2, 1, 1])
    result = judged(lambda p: weights * decay(p), around(x))
    np.testing.assert_allclose(result.covariance, covariance, rtol=0.01)
    assert result.degrees_of_freedom == 7


@pytest.mark.parametrize("absolute", [False, True])
def test_known_sigmas_give_absolute_errors_on_request(absolute):
    def model(t, *p):
        return decay(p) + DATA

    covariance = curve_fit(model, T, DATA, BEST, np.full(30, 0.2), absolute)[1]
    result = judged(lambda p: decay(p) / 0.2, around(BEST), absolute_sigma=absolute)
    np.testing.assert_allclose(result.covariance, covariance, rtol=0.01)
    assert result.reduced_chi_square == pytest.approx(np.sum(decay(BEST) ** 2) / 0.04 / 27)


def test_a_fit_that_is_not_at_a_minimum_is_no_success():
    result = judged(decay, around(BEST + 0.5)[:12])
    assert not result.success and result.message.endswith("not at a minimum")
    assert "do not show whether" in judged(decay, around(BEST)[:4]).message
    assert judged(decay, around(BEST)).success


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_parabola_in_years_reaches_its_least_misfit(seed):
    years = np.arange(1990.0, 2030)
    data = 0.01 * (years - 2005) ** 2 + 3 + np.random.default_rng(seed).normal(0, 0.3, 40)
    least = np.polyfit(years - 2010, data, 2, full=True)[1][0]
    open_fit = {"bounds": [(None, None)] * 3, "x0": [1, 1, 1], "residuals": True}
    result = minimize(lambda p: np.polyval(p, years) - data, **open_fit, max_evals=70, seed=seed)
    assert result.fun < 1.001 * least and result.success
    errors = np.diag(np.polyfit(years, data, 2, cov=True)[1]) ** 0.5
    np.testing.assert_allclose(result.standard_errors, errors, rtol=0.01)


@pytest.mark.slow
def test_a_box_too_wide_to_resolve_the_minimum_is_no_success():
    years = np.arange(1990.0, 2020)
    data, box = 0.02 * (years - 2003) ** 2 + NOISE / 20, [(-1e9, 1e9)] * 3
    result = minimize(lambda p: np.polyval(p, years) - data, box, max_evals=40, residuals=True)
    assert result.fun > 10 * np.sum((NOISE / 20) ** 2) and not result.success


@pytest.mark.slow
@pytest.mark.parametrize("log_scale", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_search_finds_that_a_sum_is_not_identified(log_scale, seed):
    def both(p):
        return decay([p[0] + p[1], p[2], 1])

    arguments = {"max_evals": 60, "residuals": True, "log_scale": log_scale, "seed": seed}
    result = minimize(both, [(1e-3, 9)] * 3, **arguments)
    covariance = solved(lambda p: decay([*p, 1]), [2, 1])[1]
    assert result.caveats == ["not identified", "not identified", ""]
    assert result.standard_errors[2] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.01)
