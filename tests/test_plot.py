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
