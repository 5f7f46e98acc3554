"""The report's pictures. Users' text stands beside them, where a browser has every font for it."""

import base64
import io
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from cedagp_jax.analysis.findings import Findings
from cedagp_jax.cli.report_markup import Markup, tag
from cedagp_jax.plot import axes, runs

_WIDE = (9.0, 3.8)  # inches
_NARROW = (3.9, 3.4)
_DOTS = 160  # an inch, which is sharp on a dense screen
_STYLE: Any = ["default", {"font.size": 9.5, "axes.spines.top": False, "axes.spines.right": False}]


@matplotlib.style.context(_STYLE)
def progress(run: Findings) -> Markup:
    wide, narrow = (Figure(size, layout="constrained") for size in (_WIDE, _NARROW))
    for figure in wide, narrow:
        runs.progress(run, figure.subplots())
    return _picture(wide, narrow, "The values against the number of evaluations")


@matplotlib.style.context(_STYLE)
def residuals(values: np.ndarray) -> Markup:
    wide, narrow = (Figure((width, 2.2), layout="constrained") for width, _ in (_WIDE, _NARROW))
    scale = axes.linear_scale(min(values.min(), 0), max(values.max(), 0))
    for figure in wide, narrow:
        ax = figure.subplots()
        scale.apply(ax.yaxis)
        axes.Scale(1, len(values), whole=True).apply(ax.xaxis)
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.plot(np.arange(len(values)) + 1, scale(values), ".", ms=6 if len(values) < 500 else 1)
        ax.set(xlabel="place among the residuals", ylabel=scale.label("residual"))
    return _picture(wide, narrow, "The residuals at the best point")


@matplotlib.style.context(_STYLE)
def variables(run: Findings, chosen: Sequence[int]) -> Markup:
    return tag("div", *_panels(run, chosen), kind="panels")


def _panels(run: Findings, chosen: Sequence[int]) -> Iterator[Markup]:
    scale = axes.coarse_value_scale(run)
    for i in chosen:
        figure = Figure(runs.PANEL, layout="constrained")
        label = runs.draw_variable(figure.subplots(), run, i, scale).label(run.names[i])
        image = tag("img", src=_address(figure), alt=f"The value against {run.names[i]}")
        yield tag("figure", tag("figcaption", tag("bdi", label)), image)


def _picture(wide: Figure, narrow: Figure, description: str) -> Markup:
    for_phones = tag("source", media="(max-width: 36rem)", srcset=_address(narrow))
    return tag("picture", for_phones, tag("img", src=_address(wide), alt=description))


def _address(figure: Figure) -> str:
    """As pixels, so that the size of the page does not grow with the run."""
    figure.savefig(file := io.BytesIO(), format="png", dpi=_DOTS, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
