"""Negative log-likelihoods of statsmodels' time-series models, on the data that come with it."""

import importlib
from typing import Any

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem


def _data(name: str, column: str) -> np.ndarray:
    dataset = importlib.import_module(f"statsmodels.datasets.{name}")
    return dataset.load_pandas().data[column].to_numpy(float)


def _likelihood(model: Any, bounds: list[tuple[float, float]]) -> Problem:
    """The variables are the model's own unconstrained parameters."""

    def misfit(x: np.ndarray) -> float:
        try:
            return -model.loglike(model.transform_params(x))
        except np.linalg.LinAlgError:
            return np.nan

    return Problem(misfit, moved(bounds))


def sunspots() -> Problem:
    """ARMA(5, 3) for the root of the yearly count."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    roots = np.sqrt(_data("sunspots", "SUNACTIVITY"))
    model = SARIMAX(roots - roots.mean(), order=(5, 0, 3), concentrate_scale=True)
    return _likelihood(model, [(-3, 3)] * 8)


def business_cycle() -> Problem:
    """A local linear trend and a damped cycle, for US output."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    output = 100 * np.log(_data("macrodata", "realgdp"))
    parts = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
    model = UnobservedComponents(output, "lltrend", cycle_period_bounds=(6, 48), **parts)
    return _likelihood(model, [(-0.5, 1.5)] * 4 + [(-4, 4)] * 2)


def interest_regimes() -> Problem:
    """Three regimes of the US bill rate, each with its own mean and variance."""
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    model = MarkovRegression(_data("macrodata", "tbilrate"), 3, switching_variance=True)
    return _likelihood(model, [(-6, 6)] * 6 + [(0, 12)] * 3 + [(1, 4)] * 3)


def output_and_prices() -> Problem:
    """A vector autoregression of US growth and inflation, with two lags."""
    from statsmodels.tsa.statespace.varmax import VARMAX

    levels = np.transpose([_data("macrodata", column) for column in ("realgdp", "cpi")])
    growth = 100 * np.diff(np.log(levels), axis=0)
    model = VARMAX(growth, order=(2, 0))
    return _likelihood(model, [(-1, 2)] * 2 + [(-2, 2)] * 8 + [(0.5, 2), (-1, 1), (0.5, 2)])


PROBLEMS = {
    build.__name__: build
    for build in (sunspots, business_cycle, interest_regimes, output_and_prices)
}
