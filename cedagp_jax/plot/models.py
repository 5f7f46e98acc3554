"""Plots of models: a fit, a surrogate, and the populations that a method draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from numpy.typing import ArrayLike

from cedagp_jax.algorithms.paper.method import PaperMethod
from cedagp_jax.algorithms.paper.state import State
from cedagp_jax.algorithms.paper.sub_vectors import complete_vectors
from cedagp_jax.distributions.mixture import Mixture
from cedagp_jax.plot.axes import as_written, axes_or_new
from cedagp_jax.space.box import make_box
from cedagp_jax.surrogates.gp import Prediction


def fit(
    x: ArrayLike,
    measured: ArrayLike,
    simulated: ArrayLike,
    axes: Sequence[Axes] | None = None,
    *,
    labels: Sequence[str] | None = None,
    curve: tuple[ArrayLike, ArrayLike] | None = None,
) -> tuple[Axes, Axes]:
    """Measurements and a model at `x` (n,), and on a second axes, `simulated` − `measured`.

    Both are (n,), or (n, k) for k series with `labels`. `curve` is the model on a finer grid:
    (p,) abscissae, and (p,) or (p, k) values.
    """
    x = np.ravel(x)
    measured = np.asarray(measured, float)
    if measured.shape[:1] != x.shape or measured.ndim > 2 or np.size(simulated) != measured.size:
        raise ValueError(
            f"fit needs a measured and a simulated row for each of the {len(x)} x, "
            f"not shapes {measured.shape} and {np.shape(simulated)}"
        )
    if np.ndim(simulated) > 1 and np.shape(simulated)[0] != len(x):
        raise ValueError(f"simulated has shape {np.shape(simulated)}, not {measured.shape}")
    measured, simulated = (np.reshape(part, (len(x), -1)) for part in (measured, simulated))
    if labels is not None and len(labels) != measured.shape[1]:
        raise ValueError(f"fit got {len(labels)} labels for {measured.shape[1]} series")
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(2, sharex=True, height_ratios=(2, 1), layout="constrained")[1]
    top, bottom = axes
    fine, model = curve or (x, simulated)
    model = np.reshape(model, (np.size(fine), -1))
    fine = np.ravel(fine)
    order = np.argsort(fine)
    size = 5 if len(x) < 200 else 1
    lines = top.plot(fine[order], model[order])
    for line, series, modelled in zip(lines, measured.T, simulated.T, strict=True):
        for ax, values in (top, series), (bottom, modelled - series):
            ax.plot(x, values, "o", color=line.get_color(), fillstyle="none", markersize=size)
    bottom.axhline(0, color="grey", linewidth=0.8)
    top.set(ylabel="measured (○) and simulated")
    bottom.set(ylabel="residual")
    if labels is not None:
        for text in top.legend(lines, labels).get_texts():
            as_written(text)
    return top, bottom


def gp_bands(
    x: ArrayLike,
    prediction: Prediction,
    ax: Axes | None = None,
    *,
    data: tuple[ArrayLike, ArrayLike] | None = None,
) -> Axes:
    """A 1-D GP's mean and ±2σ̂ band at the points `x` (m,), and the `data` (x, y) behind it."""
    ax = axes_or_new(ax)
    x = np.ravel(x)
    mean, std = np.asarray(prediction)
    ax.fill_between(x, mean - 2 * std, mean + 2 * std, alpha=0.25, linewidth=0, label="±2σ̂")
    ax.plot(x, mean, label="ŷ")
    if data is not None:
        ax.plot(np.ravel(data[0]), data[1], "ko", fillstyle="none", markersize=5, label="data")
    ax.set(xlabel="x", ylabel="y")
    ax.legend()
    return ax


def predicted_against_exact(
    predicted: ArrayLike, exact: ArrayLike, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """Predictions (n,) against exact values (n,); a perfect model lies on the diagonal."""
    ax = axes_or_new(ax)
    ax.scatter(exact, predicted, s=10, alpha=0.6, label=label)
    low = float(np.nanmin(exact))
    ax.axline((low, low), slope=1, color="grey", linewidth=0.8)
    ax.set(xlabel="exact", ylabel="predicted")
    if label:
        ax.legend()
    return ax


def populations(method: PaperMethod, state: State, bounds: Any, ax: Axes | None = None) -> Axes:
    """Both populations and the mixture over the surrogate, for a paper method in two variables."""
    if not isinstance(method, PaperMethod) or method.dim != 2:
        raise ValueError("populations draws one of the paper's methods, on two variables")
    ax = axes_or_new(ax)
    box = make_box(bounds)
    second = np.asarray(state.pending.x[: method.config.population])
    first = np.empty((0, 2)) if state.sub is None else np.asarray(complete_vectors(state.sub))
    if state.model is not None:
        shown = np.vstack([second, first])
        margin = 0.1 * np.ptp(shown, axis=0)
        edges = np.clip([shown.min(axis=0) - margin, shown.max(axis=0) + margin], 0, 1)
        grid = np.stack(np.meshgrid(*np.linspace(edges[0], edges[1], 60).T), axis=-1)
        mean = np.reshape(method.predict(state, grid.reshape(-1, 2)).mean, (60, 60))
        # Levels at quantiles keep a steep valley readable.
        ranks = np.argsort(np.argsort(mean, axis=None)).reshape(mean.shape)
        x, y = np.moveaxis(box.from_unit(grid), -1, 0)
        ax.contourf(x, y, ranks, levels=12, cmap="Greys", alpha=0.5)
        ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    ax.plot(*box.from_unit(second).T, ".", ms=4, color="C0", label="population 2")
    if len(first):
        ax.plot(*box.from_unit(first).T, ".", ms=4, color="C1", label="population 1, selected")
    if isinstance(state.whole.fitted, Mixture):
        _draw_mixture(ax, state.whole.fitted, box.lower, box.upper - box.lower)
    ax.plot(*box.from_unit(np.asarray(state.best.x)).T, "r*", markersize=12, label="best")
    ax.set(xlabel="x[0]", ylabel="x[1]")
    ax.legend()
    return ax


def _draw_mixture(ax: Axes, mixture: Mixture, lower: np.ndarray, widths: np.ndarray) -> None:
    for index, (mean, covariance) in enumerate(
        zip(mixture.means, mixture.covariances, strict=True)
    ):
        variances, axes = np.linalg.eigh(np.asarray(covariance) * np.outer(widths, widths))
        width, height = 4 * np.sqrt(np.maximum(variances, 0))
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        centre = lower + widths * np.asarray(mean)
        label = None if index else "mixture, 2σ"
        ax.add_patch(
            Ellipse(
                tuple(centre), width, height, angle=angle, fill=False, color="C2", lw=2, label=label
            )
        )
