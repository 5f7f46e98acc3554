"""Each plot draws the numbers that it was given."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

from cedagp_jax import make_method, plot
from cedagp_jax.surrogates.gp import Prediction


@pytest.fixture
def ax():
    return Figure().subplots()


def test_gp_bands_span_two_deviations(ax):
    x = np.linspace(0, 1, 5)
    assert plot.gp_bands(x, Prediction(3 * x, np.full(5, 0.5)), ax, data=([0.2], [9.0])) is ax
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.abs(band[:, 1] - 3 * band[:, 0]), 1)
    assert ax.lines[1].get_xydata().tolist() == [[0.2, 9.0]]


def test_a_fit_shows_its_curve_in_order_and_its_residuals_below():
    measured, simulated = [[1, 10], [2, 20], [3, 30]], [[1.5, 9], [2, 22], [3, 30]]
    top, bottom = plot.fit([2, 0, 1], measured, simulated, Figure().subplots(2), labels="a$")
    assert top.lines[1].get_xydata().tolist() == [[0, 22], [1, 30], [2, 9]]
    assert [line.get_ydata().tolist() for line in bottom.lines[:2]] == [[0.5, 0, 0], [-1, 2, 0]]
    assert [text.get_text() for text in top.get_legend().get_texts()] == ["a", "$"]
    with pytest.raises(ValueError, match=r"shape \(2, 3\), not \(3, 2\)"):
        plot.fit([2, 0, 1], measured, np.transpose(simulated))


def test_predictions_go_on_the_vertical_axis(ax):
    plot.predicted_against_exact([1.0, 2.0], [3.0, 5.0], ax)
    assert ax.collections[0].get_offsets().tolist() == [[3, 1], [5, 2]]


def test_populations_are_drawn_in_the_users_units(ax):
    method, params = make_method("ceda-gp", 2, population=20, elites=2, training_size=20)
    state = jax.jit(method.init)(jax.random.key(0), params)
    plot.populations(method, state, [(10, 20), (-1, 1)], ax)
    expected = np.array([10, -1]) + np.array([10, 2]) * np.asarray(state.pending.x[:20])
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected)
    assert [patch.center for patch in ax.patches] == [(15, 0)] * 2
    with pytest.raises(ValueError, match="two variables"):
        plot.populations(make_method("ceda-gp", 3)[0], state, [(0, 1)] * 3, ax)
