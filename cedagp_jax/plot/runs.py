"""Plots of one run of `minimize`, given as its result or as the path of its checkpoint."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from cedagp_jax.analysis.findings import Findings, Run, findings_of
from cedagp_jax.analysis.importance import CannotTell, importance_of
from cedagp_jax.plot.axes import (
    Scale,
    as_written,
    axes_or_new,
    coarse_value_scale,
    value_scale,
    variable_scale,
)
from cedagp_jax.records.text import shortened, visible
from cedagp_jax.space.space import Space

PANEL = (3.0, 2.3)  # inches
_CROWD = 2000  # points; more are drawn small, and as pixels in a vector file
# Few, since points of one colour are drawn many times faster than points of a colour each.
_SHADES = ("#9cc7e4", "#6baed6", "#4292c6", "#2171b5", "#08519c", "#08306b")
_LONGEST_NAME = 28
_LONGEST_CHOICE = 12
_ROOM_FOR_CHOICES = 30  # letters across a panel
_MOST_BARS = 20


def progress(run: Run, ax: Axes | None = None) -> Axes:
    """Each value, and the best feasible one so far, against the evaluations paid for."""
    run = findings_of(run)
    ax = axes_or_new(ax)
    scale = value_scale(run)
    Scale(0, max(run.paid.max(initial=0), 1), whole=True).apply(ax.xaxis)
    _draw_points(ax, run, run.paid, scale, ["C0"])
    if run.feasible.any():
        best = scale(np.minimum(run.best_so_far, scale.ceiling))
        best[run.best_so_far > scale.ceiling] = np.nan
        ax.step(run.paid, best, where="post", color="C1", linewidth=1.8, label="best so far")
    ax.set(xlabel="evaluations" + " (0: warm start)" * bool(run.given.any()))
    ax.set(ylabel=scale.label(value_name(run)))
    if len(run.xs):
        _legend(ax)
    return ax


def variables(
    run: Run, axes: Sequence[Axes] | None = None, *, names: Sequence[str] | None = None
) -> list[Axes]:
    """The value against each variable that is not pinned, on one axes each.

    Later points are darker. `names` are for all the variables, in the order of the bounds.
    """
    run = findings_of(run, names)
    free = run.problem.box.free.tolist()
    scale = coarse_value_scale(run)
    if not free:
        raise ValueError("the bounds pin every variable, so there is none to plot")
    panels = _new_panels(len(free)) if axes is None else np.ravel(np.asarray(axes)).tolist()
    if len(panels) < len(free):
        raise ValueError(f"variables needs axes for {len(free)} variables, not {len(panels)}")
    for i, ax in zip(free, panels, strict=False):
        label = draw_variable(ax, run, i, scale).label(shortened(run.names[i], _LONGEST_NAME))
        as_written(ax.set_xlabel(label))
    if axes is None and len(run.xs):
        handles, labels = panels[0].get_legend_handles_labels()
        columns = min(len(labels), 2 * _columns(len(free)))
        panels[0].figure.legend(
            handles, labels, loc="outside upper center", ncols=columns, frameon=False
        )
    return panels[: len(free)]


def importance(run: Run, ax: Axes | None = None, *, names: Sequence[str] | None = None) -> Axes:
    """The largest shares in the change of the value, with ranges; see docs/reference/results.md.

    If the evaluations cannot tell, the axes say why and have no bars.
    """
    run = findings_of(run, names)
    ax = axes_or_new(ax)
    try:
        found = importance_of(run)
    except CannotTell as reason:
        words = textwrap.fill(f"This run cannot tell which variables matter: {reason}.", 50)
        as_written(ax.text(0.5, 0.5, words, ha="center", va="center", transform=ax.transAxes))
        ax.set_axis_off()
        return ax
    share, low, high = (each[:_MOST_BARS] for each in found.shares[:3])
    places = np.arange(len(share))
    ax.barh(places, share, xerr=[share - low, high - share], error_kw={"linewidth": 1})
    shown = [shortened(run.names[i], _LONGEST_NAME) for i in found.variables[:_MOST_BARS]]
    ax.set_yticks(places, list(map(visible, shown)))
    for label in ax.get_yticklabels():
        as_written(label)
    ax.set(xlabel="share in the change of the value", xlim=(0, None), ylim=(len(share) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    if rest := len(found.variables) - len(share):
        ax.set_title(f"{rest} more have {1 - share.sum():.0%} in all", fontsize="medium")
    return ax


def draw_variable(ax: Axes, run: Findings, i: int, scale: Scale) -> Scale:
    """The values on `scale` against variable `i`, whose own scale is returned for its label."""
    across = variable_scale(run, i)
    across.apply(ax.xaxis, ticks=5)
    _name_the_codes(ax, run.problem.space, i)
    _draw_points(ax, run, across(run.xs[:, i]), scale, _SHADES)
    if run.recommended is not None:
        at = float(across(run.recommended[i]))
        ax.axvline(at, color="C2", linestyle="--", linewidth=1, label="recommended")
    ax.set(ylabel=scale.label(value_name(run)))
    return across


def value_name(run: Findings) -> str:
    return "sum of squares" if run.problem.residuals else "value"


def _name_the_codes(ax: Axes, space: Space, i: int) -> None:
    """Put choices, and the values of steps, in place of their counts."""
    owner = space.owners[i]
    if owner.steps:
        ax.xaxis.set_major_formatter(lambda count, _: f"{owner.number(count):g}")
    elif labels := [shortened(str(label), _LONGEST_CHOICE) for label in owner.labels]:
        crowded = len(labels) * max(map(len, labels)) > _ROOM_FOR_CHOICES
        # Matplotlib reads maths into the labels of ticks, whatever it is told of them later.
        ax.set_xticks(range(len(labels)), [visible(each).replace("$", r"\$") for each in labels])
        ax.set_xlim(-0.5, len(labels) - 0.5)
        ax.tick_params("x", labelrotation=90 * crowded)


def _draw_points(
    ax: Axes, run: Findings, x: np.ndarray, scale: Scale, shades: Sequence[str]
) -> None:
    """Every evaluation at its `x` (n,), marked by its kind. The feasible go through `shades`."""
    scale.apply(ax.yaxis)
    if run.failed.all():
        ax.set_yticks([])
        words = "every evaluation failed" if len(x) else "no evaluation yet"
        ax.text(0.5, 0.5, words, ha="center", transform=ax.transAxes)
    crowded = len(x) > _CROWD
    y = scale(run.values)
    on_scale = run.values <= scale.ceiling

    def mark(rows: np.ndarray, marker: str, label: str, heights: np.ndarray, **style: Any) -> None:
        if rows.any():
            style = {"ms": 1.7 if crowded else 3.5, "mew": 0.8, "rasterized": crowded, **style}
            ax.plot(x[rows], heights[rows], marker, label=label, **style)

    mark((run.violations > 0) & on_scale, "x", "infeasible", y, color="0.6")
    mark(np.isnan(run.violations) & on_scale, "+", "cannot be the answer", y, color="0.6")
    label = "feasible" if run.problem.constrained else "evaluation"
    stage = np.arange(len(x))
    for k, shade in enumerate(shades):
        rows = run.feasible & on_scale & (stage * len(shades) // max(len(x), 1) == k)
        mark(rows, "o", label, y, color=shade, mew=0, alpha=0.8)
        label = "" if rows.any() else label
    top = np.ones(len(x))
    edge = {"transform": ax.get_xaxis_transform(), "clip_on": False}
    mark(run.values > scale.ceiling, "^", "off the scale", top, color="C4", **edge)
    mark(run.failed, "|", "failed", top, color="C3", ms=7, **edge)
    if run.best is not None:
        extreme = "highest" if run.problem.maximize else "lowest"
        label = f"{extreme} observed" if run.problem.noisy else "best"
        label = label if run.feasible[run.best] else "least violating"
        ax.plot(x[run.best], y[run.best], "*", color="C1", ms=12, mec="k", mew=0.6, label=label)


def _legend(ax: Axes) -> None:
    """Above the axes, where it hides no point."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    columns = max(int(inches / 1.3), 1)
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.01)}
    ax.legend(ncols=columns, frameon=False, fontsize="small", handletextpad=0.4, **place)


def _columns(count: int) -> int:
    return min(count, max(3, math.isqrt(count)))


def _new_panels(count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    columns = _columns(count)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(PANEL[0] * columns, PANEL[1] * rows + 0.5), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(grid[place]) for place in range(count)]
