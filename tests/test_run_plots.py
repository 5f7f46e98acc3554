"""The plots of a run draw its numbers where they can be seen, and users' text as text."""

import io

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from saved_runs import closing_in, evaluation, numbered, save
from scipy.optimize import OptimizeResult

from cedagp_jax import plot

POINTS = closing_in(60, 2)
BOWL = (POINTS - 0.3) ** 2 @ [0.2, 1]


def drawn(ax):
    return {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


def test_progress_follows_the_best_feasible_value(tmp_path):
    outputs = [(1, 2), (7, -1), (2, 1), (4, 0)]
    rows = [evaluation(i, [0], y, constraints=[g]) for i, (y, g) in enumerate(outputs, start=1)]
    rows.append(evaluation(5, [0], "lost"))
    path = save(tmp_path / "run", [[0, 1]], rows, expensive_constraints=[[None, 0]])
    lines = drawn(plot.progress(path, Figure().subplots()))
    assert lines["best so far"][1:] == [[2, 7], [3, 7], [4, 4], [5, 4]]
    assert lines["infeasible"] == [[1, 1], [3, 2]] and lines["best"] == [[4, 4]]
    assert [x for x, _ in lines["failed"]] == [5]


def test_variables_have_their_own_scales_and_the_pinned_have_no_panel(tmp_path):
    rows = numbered([[5, 0.1, 1], [5, 10, 2]], [4, 3])
    kinds = {"log_scale": [False, True, False], "integrality": [False, False, True]}
    path = save(tmp_path / "run", [[5, 5], [1e-3, 1e3], [1, 2]], rows, **kinds)
    rate, count = plot.variables(path, Figure().subplots(1, 3), names=["a", "b", "c"])
    assert (rate.get_xlabel(), rate.get_xscale(), drawn(rate)["best"]) == ("b", "log", [[10, 3]])
    assert count.get_xlabel() == "c" and all(tick % 1 == 0 for tick in count.get_xticks())
    with pytest.raises(ValueError, match="axes for 2 variables, not 1"):
        plot.variables(path, [rate])


@pytest.mark.parametrize(
    "ys",
    [
        BOWL - 3.2,
        BOWL + 1e9,
        BOWL * 1e-305,
        np.where(np.arange(60) < 5, 1e300, BOWL - 1),
        np.linspace(-1.7, 1.7, 60) * 1e308,
        10 ** np.linspace(308, -250, 60),
    ],
)
def test_values_of_any_size_are_spread_over_the_axes(ys):
    axes, run = Figure().subplots(3), OptimizeResult(xs=POINTS, ys=ys)
    plot.progress(run, axes[0])
    plot.variables(run, axes[1:])
    for ax in axes[:2]:
        points = np.vstack([line.get_xydata() for line in ax.lines if line.get_marker() == "o"])
        heights = (ax.transData - ax.transAxes).transform(points)[:, 1]
        assert len(heights) == np.sum(ys != 1e300) and heights.min() >= 0 and heights.max() <= 1
        assert len(np.unique(np.round(heights, 1))) >= 5
        assert len({label.get_text() for label in ax.get_yticklabels()}) >= 2


def test_names_stay_text():
    names, run = [r"$\unknown$ <b>", "α_1 \x07 $x$"], OptimizeResult(xs=POINTS, ys=BOWL)
    axes = Figure().subplots(3)
    plot.variables(run, axes[:2], names=names)
    bars = plot.importance(run, axes[2], names=names)
    assert bars.patches[0].get_width() > 0.6 > bars.patches[1].get_width()
    assert [label.get_text() for label in bars.get_yticklabels()] == [r"α_1 \x07 $x$", names[0]]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        bars.figure.savefig(file := io.StringIO(), format="svg")
    assert file.getvalue().count(r">$\unknown$ &lt;b&gt;<") == 2
    assert file.getvalue().count(r">α_1 \x07 $x$<") == 2


def test_importance_draws_no_bar_when_it_cannot_tell():
    ax = plot.importance(OptimizeResult(xs=POINTS[:5], ys=BOWL[:5]), Figure().subplots())
    assert not ax.patches and "cannot tell" in ax.texts[0].get_text()
