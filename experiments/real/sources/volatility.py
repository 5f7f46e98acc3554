"""Negative log-likelihoods of arch's volatility models, on the daily prices that come with it."""

import importlib
from typing import Any

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem

_DAYS = 1500


def _likelihood(prices: str, column: str, bounds: list, **kind: Any) -> Problem:
    """The variables are the mean return, the volatility's parameters and the distribution's."""
    from arch import arch_model

    closes = importlib.import_module(f"arch.data.{prices}").load()[column].dropna().to_numpy()
    returns = 100 * np.diff(np.log(closes))[-_DAYS:]
    model = arch_model(returns, **kind)
    process = model.volatility
    before = process.backcast(returns), process.variance_bounds(returns)

    def misfit(x: np.ndarray) -> float:
        (mean,), own, shape = np.split(x, [1, 1 + process.num_params])
        variances = process.compute_variance(own, returns - mean, np.zeros(_DAYS), *before)
        return -model.distribution.loglikelihood(shape, returns - mean, variances)

    return Problem(misfit, bounds)


def stocks() -> Problem:
    """GJR-GARCH with skewed Student errors, for the S&P 500."""
    (mean, skew) = moved([(-0.5, 0.5), (-0.7, 0.7)], 0.2)
    bounds = [mean, (1e-3, 0.5), (0, 0.5), (0, 0.6), (0, 0.99), (2.5, 30), skew]
    return _likelihood("sp500", "Adj Close", bounds, o=1, dist="skewt")


def oil() -> Problem:
    """EGARCH(2, 1, 1) with generalised errors, for West Texas crude."""
    bounds = [*moved([(-0.5, 0.5)] * 5), (0, 0.999), (1.01, 3)]
    return _likelihood("wti", "DCOILWTICO", bounds, vol="EGARCH", p=2, o=1, dist="ged")


PROBLEMS = {"stocks": stocks, "oil": oil}
