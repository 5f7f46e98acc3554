"""Plots. Each function draws on the axes it is given, or on new ones, and returns them."""

from collections.abc import Mapping

import numpy as np

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError('plots need matplotlib: install the extra, pip install ".[plot]"') from error

from cedagp_jax.drivers.sweep_result import SweepResult

__all__ = ["convergence"]


def convergence(
    results: SweepResult | Mapping[str, SweepResult], ax: Axes | None = None, *, optimum: float = 0
) -> Axes:
    """The median of best value − `optimum` against exact evaluations, with a quartile band."""
    ax = _axes(ax)
    labelled = results if isinstance(results, Mapping) else {results.method: results}
    errors = {k: r.curves.reshape(-1, r.curves.shape[-1]) - optimum for k, r in labelled.items()}
    everything = np.concatenate([error.ravel() for error in errors.values()])
    logarithmic = not np.any(everything < 0) and np.any(everything > 0)
    floor = np.min(everything[everything > 0]) if logarithmic else -np.inf
    for label, error in errors.items():
        low, median, high = np.maximum(np.quantile(error, (0.25, 0.5, 0.75), axis=0), floor)
        evaluations = np.arange(1, len(median) + 1)
        (line,) = ax.plot(evaluations, median, label=label)
        ax.fill_between(evaluations, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="exact evaluations", ylabel="best error" if optimum else "best value")
    ax.set_yscale("log" if logarithmic else "linear")
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]
