"""Plots of sweeps."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cedagp_jax.analysis import contenders
from cedagp_jax.analysis.contenders import Results
from cedagp_jax.analysis.rank_tests import quartiles
from cedagp_jax.plot.axes import axes_or_new


def convergence(results: Results, ax: Axes | None = None, *, optimum: ArrayLike = 0) -> Axes:
    """The median of best value − `optimum` against exact evaluations, with a quartile band.

    `results` are as for `compare`, with a line for each contender. Each seed may have its optimum.
    Sweeps that maximise show their own values, unless an optimum is given.
    """
    field = contenders.contenders(results)
    errors = contenders.errors(field, optimum)
    rising = not np.any(optimum) and any(each.sign < 0 for each in field.values())
    ax = axes_or_new(ax)
    everything = np.concatenate([error.ravel() for error in errors.values()])
    logarithmic = not rising and not np.any(everything < 0) and np.any(everything > 0)
    floor = np.min(everything[everything > 0]) if logarithmic else -np.inf
    for label, error in errors.items():
        low, median, high = -quartiles(error) if rising else np.maximum(quartiles(error), floor)
        evaluations = np.arange(1, len(median) + 1)
        (line,) = ax.plot(evaluations, median, label=label)
        ax.fill_between(evaluations, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="exact evaluations", ylabel="best error" if np.any(optimum) else "best value")
    ax.set_yscale("log" if logarithmic else "linear")
    ax.legend()
    return ax


def share_of_targets(
    results: Results,
    ax: Axes | None = None,
    *,
    optimum: ArrayLike | None = None,
    targets: ArrayLike | None = None,
) -> Axes:
    """The curves of `cedagp_jax.share_of_targets`, each up to its own budget."""
    shares = contenders.share_of_targets(results, optimum=optimum, targets=targets)
    ax = axes_or_new(ax)
    for label, share in shares.items():
        ax.step(np.arange(1, len(share) + 1), share, where="post", label=label)
    ax.set(xlabel="exact evaluations", ylabel="share of targets reached")
    ax.set(xscale="log", ylim=(0, 1.02))
    ax.legend()
    return ax
