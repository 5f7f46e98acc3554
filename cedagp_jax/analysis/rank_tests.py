"""Ranks of samples in which lower is better: two-sided tests, Holm's correction, and quantiles."""

import math
from typing import NamedTuple

import numpy as np

_MOST_SPLITS = 20_000  # covers eight runs against eight


class RankTest(NamedTuple):
    """`effect` is the chance that the first sample wins, with a tie as half a win.

    `ahead` says whether the test's statistic leans toward the first sample.
    """

    p: float
    effect: float
    ahead: bool


def unpaired_test(first: np.ndarray, second: np.ndarray) -> RankTest:
    """Mann and Whitney's test. A failed run is +inf, and so ties with other failures."""
    from scipy import stats  # slow to import

    pooled = stats.rankdata(np.concatenate([first, second]))
    distinct = len(np.unique(pooled))
    if distinct == 1:
        return RankTest(1.0, 0.5, False)
    # With ties SciPy approximates, which would find three runs against three significant.
    count_all = distinct < len(pooled) and math.comb(len(pooled), len(first)) <= _MOST_SPLITS
    method = stats.PermutationMethod(n_resamples=_MOST_SPLITS) if count_all else "auto"
    test = stats.mannwhitneyu(pooled[len(first) :], pooled[: len(first)], method=method)
    effect = float(test.statistic) / (len(first) * len(second))
    return RankTest(float(test.pvalue), effect, effect > 0.5)


def paired_test(first: np.ndarray, second: np.ndarray) -> RankTest:
    """Wilcoxon's signed-rank test of the untied pairs. A lone +inf is the largest difference."""
    from scipy import stats

    untied = first != second
    gains = second[untied] - first[untied]
    ranks = np.sign(gains) * stats.rankdata(np.abs(gains))
    p = float(stats.wilcoxon(ranks).pvalue) if len(ranks) > 1 else 1.0
    effect = float(np.mean(first < second) + np.mean(~untied) / 2)
    return RankTest(p, effect, bool(ranks.sum() > 0))


def least_p(first: int, second: int, paired: bool) -> float:
    """The smallest p-value that samples of these sizes can give."""
    return 2 / (2**first if paired else math.comb(first + second, first))


def quartiles(values: np.ndarray) -> np.ndarray:
    """The three quartiles (3, ...) of `values` (n, ...). A failure, NaN or +inf, counts as +inf."""
    ranked = np.sort(np.where(np.isnan(values), np.inf, values), axis=0)
    places = np.array([0.25, 0.5, 0.75]) * (len(values) - 1)
    below = ranked[np.floor(places).astype(int)]
    above = ranked[np.ceil(places).astype(int)]
    shares = (places % 1).reshape(-1, *[1] * (values.ndim - 1))
    return (1 - shares) * below + shares * np.where(shares > 0, above, 0)


def median_interval(values: np.ndarray, level: float) -> tuple[float, float]:
    """Order statistics that miss the true median with a chance of at most `level`.

    They assume nothing of the distribution. Too few `values` give (−inf, inf).
    """
    from scipy import stats

    n = len(values)
    outside = int(np.sum(2 * stats.binom.cdf(np.arange(n), n, 0.5) <= level))
    ranked = np.r_[-np.inf, np.sort(values), np.inf]
    return float(ranked[outside]), float(ranked[-1 - outside])


def holm(p_values: list[float]) -> np.ndarray:
    """p-values corrected for multiple comparisons by Holm's step-down rule."""
    order = np.argsort(p_values)
    corrected = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)[np.argsort(order)]
