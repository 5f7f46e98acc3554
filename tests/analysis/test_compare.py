"""`compare` and `share_of_targets`, on made-up curves and against counting by hand."""

import itertools
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import binom, mannwhitneyu, wilcoxon

from cedagp_jax import compare, plot, share_of_targets
from cedagp_jax.sweeps.result import SweepResult

NAN = np.nan
# Small samples can be counted by hand.
pytestmark = pytest.mark.filterwarnings("ignore:no verdict is possible")


def made(curves, seeds=None, **grid):
    """A sweep with these `curves`, or with these values after one evaluation."""
    curves = np.array(curves, float)
    curves = curves[:, None] if curves.ndim == 1 else curves
    axes = grid | {"seed": range(curves.shape[-2]) if seeds is None else seeds}
    axes = {name: np.array(labels) for name, labels in axes.items()}
    return SweepResult("made", axes, None, curves[..., -1], None, None, curves, *[None] * 4)


def row(first, second, **arguments):
    table = compare({"a": first, "b": second}, **arguments)
    return {name: column.item() for name, column in table.items()}


def wins(first, second):
    first, second = (np.nan_to_num(each, nan=1e300) for each in (first, second))
    return np.mean([(a < b) + (a == b) / 2 for a in first for b in second])


def test_shared_seeds_are_paired_by_name_and_others_are_not():
    rng = np.random.default_rng(0)
    a = rng.uniform(0, 100, 12)  # the instances differ far more than the methods
    b = a + rng.uniform(-0.1, 1, 12)
    found = row(made(a), made(b[::-1], seeds=range(11, -1, -1)))
    assert found["paired"] and found["verdict"] == "better"
    assert (found["p"], found["effect"]) == pytest.approx((wilcoxon(a, b).pvalue, np.mean(a < b)))
    assert (found["median_first"], found["median_second"]) == (np.median(a), np.median(b))
    assert row(made(b), made(a))["verdict"] == "worse"
    for found in row(made(a), made(b, range(20, 32))), row(made(a), made(b), paired=False):
        assert not found["paired"] and found["verdict"] == "unclear"
        expected = mannwhitneyu(a, b).pvalue, wins(a, b)
        assert (found["p"], found["effect"]) == pytest.approx(expected)
    fewer = row(made(a), made(b[:7]), paired=True)
    assert (fewer["runs_first"], fewer["median_first"]) == (7, np.median(a[:7]))
    assert fewer["p"] == pytest.approx(wilcoxon(a[:7], b[:7]).pvalue)


def test_paired_ties_and_failures_agree_with_flipping_every_sign():
    a = [1, 2, 5, NAN, 3, 4, 9, 0, NAN]
    b = [2, 3, 5, NAN, NAN, NAN, 7, 3, 1]
    ranks = np.array([1.5, 1.5, 6, 6, -3, 4, -6])  # by hand: a lone failure is the largest gap
    sums = [abs(ranks @ signs) for signs in itertools.product((-1, 1), repeat=7)]
    found = row(made(a), made(b))
    assert found["p"] == pytest.approx(np.mean(np.array(sums) >= ranks.sum()))
    assert found["effect"] == pytest.approx(6 / 9)


@pytest.mark.parametrize(("a", "b"), [([0, 0, 0], [NAN] * 3), ([1, 1, 2, NAN], [2, 3, NAN, NAN])])
def test_unpaired_ties_and_failures_agree_with_trying_every_split(a, b):
    pooled = np.array(a + b)
    splits = map(list, itertools.combinations(range(len(pooled)), len(a)))
    effects = np.array([wins(pooled[split], np.delete(pooled, split)) for split in splits])
    found = row(made(a), made(b), paired=False)
    assert found["effect"] == pytest.approx(wins(a, b))
    assert found["p"] == pytest.approx(2 * np.mean(effects >= wins(a, b)))


@pytest.mark.parametrize("paired", [False, True])
def test_runs_that_all_failed_or_all_reached_the_target_tie(paired):
    tiny, small, failed = made(np.arange(20) * 1e-15), made(np.full(20, 1e-9)), made([NAN] * 20)
    for found in row(failed, failed, paired=paired), row(tiny, small, paired=paired, target=1e-8):
        assert (found["p"], found["effect"], found["verdict"]) == (1, 0.5, "unclear")
    assert row(tiny, small, paired=paired)["verdict"] == "better"
    found = row(failed, small, paired=paired)
    assert (found["verdict"], found["effect"], found["median_first"]) == ("worse", 0, np.inf)


def test_runs_are_compared_after_equally_many_evaluations():
    slow, quick = made([[NAN, 5, 4, 0]] * 8), made([[9, 6, 3]] * 8)
    assert (row(slow, quick)["budget"], row(slow, quick)["verdict"]) == (3, "worse")
    assert [row(slow, quick, budget=n)["verdict"] for n in (1, 2)] == ["worse", "better"]


def test_each_point_of_a_grid_contends_and_holm_corrects_the_table():
    values = np.zeros((2, 2, 7, 1))
    for at, losses in {(0, 1): 7, (1, 0): 6, (1, 1): 4}.items():
        values[at][:losses, 0] = np.arange(1, losses + 1)
    swept = made(values, beta=[-1.0, 0.5], alpha=[0.1, 0.1 + 0.2])
    table = compare(swept, baseline="made, beta=-1, alpha=0.1")
    assert table["first"][:2].tolist() == ["made, beta=-1, alpha=0.3", "made, beta=0.5, alpha=0.1"]
    np.testing.assert_allclose(table["p"], [2 / 2**7, 2 / 2**6, 2 / 2**4])
    np.testing.assert_allclose(table["p_holm"], [3 / 64, 2 / 32, 1 / 8])
    assert table["verdict"].tolist() == ["worse", "unclear", "unclear"]
    assert len(compare(swept)["p"]) == 6
    twins = compare({"a": made([0] * 6), "b": made([1] * 6), "c": made([1] * 6)}, level=0.1)
    np.testing.assert_allclose(twins["p_holm"], [3 / 32, 3 / 32, 1])
    assert twins["verdict"].tolist() == ["better", "better", "unclear"]


PAIR = {"a": made([1, 2, 3]), "b": made([[3, 2]] * 3)}


@pytest.mark.parametrize(
    ("function", "results", "arguments", "cause"),
    [
        (compare, PAIR["a"], {}, "nothing to compare"),
        (compare, [*PAIR.values()], {}, "dict of sweeps, not list"),
        (compare, PAIR | {"c": np.ones(3)}, {}, r"\['c'\] must be a sweep"),
        (compare, PAIR, {"budget": 2}, "'a' had only 1 "),
        (compare, PAIR, {"budget": 0}, "budget must be"),
        (compare, PAIR, {"baseline": "c"}, "valid: a, b"),
        (compare, PAIR, {"level": 5}, "level must"),
        (compare, PAIR, {"target": NAN}, "target must"),
        (compare, PAIR, {"paired": "no"}, "paired must"),
        (compare, PAIR | {"c": made([1, 2])}, {}, "share only 2 of their seeds"),
        (compare, PAIR | {"c": made([1], [9])}, {"paired": True}, "share no seed"),
        (compare, PAIR | {"c": made([1, 1], [9, 9])}, {}, "'c' repeats a seed"),
        (compare, made(np.ones((2, 3, 1)), beta=[1, 1]), {}, "twice"),
        (share_of_targets, made([1, -2]), {}, "below 0: give its optimum"),
        (share_of_targets, PAIR, {"targets": []}, "targets must"),
        (share_of_targets, PAIR, {"optimum": [0, 0]}, "optimum has 2 values"),
        (share_of_targets, PAIR | {"c": made([1] * 3, [2, 1, 0])}, {"optimum": [0] * 3}, "order"),
    ],
)
def test_bad_input_names_its_cause(function, results, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        function(results, **arguments)


def test_the_share_of_targets_is_counted_and_drawn():
    swept = made([[[NAN, 11, 10.25], [-4, -5, -5]], [[NAN] * 3, [0, 0, -4.5]]], beta=[0, 1])
    arguments = {"optimum": [10, -5], "targets": [1, 0.1, 0.5]}
    expected = {"made, beta=0": np.array([1, 4, 5]) / 6, "made, beta=1": np.array([0, 0, 2]) / 6}
    shares = share_of_targets(swept, **arguments)
    ax = plot.share_of_targets(swept, Figure().subplots(), **arguments)
    for line, (label, share) in zip(ax.lines, expected.items(), strict=True):
        np.testing.assert_allclose(shares[label], share)
        np.testing.assert_allclose(line.get_xydata().T, [[1, 2, 3], share])
        assert line.get_label() == label
    usual = share_of_targets(made([[101, 100, 0.9, -1e-16]]))["made"]
    np.testing.assert_allclose(usual, np.array([0, 1, 11, 51]) / 51)


def test_too_few_runs_for_any_verdict_are_warned_of():
    def three(seeds):
        return {name: made(np.arange(seeds) * size + size) for size, name in enumerate("abc", 1)}

    with pytest.warns(UserWarning, match="no verdict is possible.*0.094"):
        assert set(compare(three(6))["verdict"]) == {"unclear"}
    with warnings.catch_warnings(action="error"):
        assert set(compare(three(7))["verdict"]) == {"better"}
        assert compare({"a": [[1]] * 4, "b": [[2]] * 4})["verdict"] == "better"


def test_quartiles_are_numpys_and_the_interval_is_the_narrowest_that_holds():
    a, b = np.random.default_rng(0).lognormal(size=(2, 20))
    found = row(made(a), made(np.r_[b[:14], [NAN] * 6]))
    assert [found["q1_first"], found["q3_first"]] == pytest.approx(np.quantile(a, [0.25, 0.75]))
    assert [found["low_first"], found["high_first"]] == np.sort(a)[[5, 14]].tolist()
    assert 2 * binom.cdf(5, 20, 0.5) <= 0.05 < 2 * binom.cdf(6, 20, 0.5)
    assert np.isfinite(found["q1_second"]) and found["q3_second"] == found["high_second"] == np.inf
    few = row(made(a[:5]), made(b[:5]))
    assert (few["low_first"], few["high_first"]) == (-np.inf, np.inf)


def test_plain_curves_stand_beside_sweeps():
    values = np.random.default_rng(1).lognormal(size=(2, 9, 5))
    best = np.minimum.accumulate(values, axis=-1)
    assert row(made(best[0]), values[1]) == row(made(best[0]), made(best[1]), paired=False)
    assert row(values[0], best[1].tolist(), paired=True) == row(made(best[0]), made(best[1]))
    assert row([[3, NAN, 1], [2]], [[5, 5, 5]])["median_first"] == 1.5
    np.testing.assert_equal(*(share_of_targets({"a": each}) for each in (values[0], made(best[0]))))
    with pytest.raises(ValueError, match="9 runs to pair with 3"):
        row(values[0], values[1, :3], paired=True)
    for bad in values[0, 0], values, "curves", [], [["1"]]:
        with pytest.raises(ValueError, match="a row for each run"):
            row(values[0], bad)


def test_convergence_has_a_line_for_each_contender_and_takes_an_optimum_for_each_seed():
    optima = np.array([10.0, 20, 30])
    errors = np.array([[[4, 2], [5, 3], [9, 1]], [[7, 7], [8, 6], [NAN, 5]]])
    results = {
        "m": made(errors + optima[:, None], beta=[0, 1]),
        "other": [[13, 11], [23], [33, 39]],
    }
    ax = plot.convergence(results, Figure().subplots(), optimum=optima)
    drawn = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert drawn == {"m, beta=0": [5, 2], "m, beta=1": [8, 6], "other": [3, 3]}


def test_no_verdict_contradicts_its_own_medians_or_effect():
    steps = np.arange(100.0)
    first = steps + np.where(steps < 55, -0.01, 1000)  # it wins most runs, and loses some by far
    found = row(made(first), made(steps))
    assert found["p"] < 0.01 and found["effect"] > 0.5 and found["median_first"] < 49.5
    assert found["verdict"] == row(made(steps), made(first))["verdict"] == "unclear"
