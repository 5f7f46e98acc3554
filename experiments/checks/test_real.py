"""The real problems that are written in this repository, each against an independent fact."""

import numpy as np
import pytest
from scipy import signal

from experiments.real import catalogue, scales
from experiments.real.sources import wakes
from experiments.real.sources.boxes import moved
from experiments.real.sources.own import column, iir_filter, lens, transfer, truss, wind_farm


def test_the_column_settles_where_its_steady_gains_say():
    # Luyben's tuning of the two loops.
    gains = np.array([0.375, 0, 0, -0.075, 0.375 / 8.29, 0, 0, -0.075 / 23.6])
    errors, valves = column.respond(gains)
    assert errors[:2, 0].tolist() == [1, 1]  # the dead time
    assert valves[-1] == pytest.approx(np.linalg.solve(column.GAINS, 1 - errors[-1]), abs=0.01)
    assert abs(errors[-1, 0]) < 0.05


def test_a_turbine_slows_only_the_one_behind_it_by_jensens_formula():
    speeds = wind_farm.speeds(np.array([0, 10, 20j]), np.zeros(1))
    assert speeds[0] == pytest.approx([1, 1 - (1 - 0.2**0.5) / 1.75**2, 1])


def test_the_published_truss_has_its_weight_and_nothing_to_spare():
    best = np.array([30.522, 0.1, 23.2, 15.223, 0.1, 0.551, 7.457, 21.036, 21.528, 0.1])
    assert truss.cost(best) == pytest.approx(5060.85, rel=2e-4)
    assert truss.cost(0.99 * best) > truss.cost(best)


def test_the_filter_responds_as_scipy_says():
    zeros, poles, gain = signal.ellip(8, 0.5, 40, 0.3, output="zpk")
    upper_zeros, upper_poles = zeros[zeros.imag > 0], poles[poles.imag > 0]
    x = np.concatenate([np.abs(upper_poles), np.angle(upper_poles), np.angle(upper_zeros)])
    expected = signal.freqz_zpk(zeros, poles, gain, np.pi * iir_filter.PASS)[1]
    assert gain * iir_filter.magnitude(x, iir_filter.PASS) == pytest.approx(np.abs(expected))


def test_a_ray_near_the_axis_crosses_it_at_the_focus():
    # A plano-convex lens, then two plates: each millimetre of glass counts as 1 / 1.62.
    focus = 1 / (0.62 * 0.03) - 7 / 1.62 - 2 - 5
    landed = lens.trace(np.array([0.03, 0, 0, 0, 0, 0, 2, 5, focus]), np.full(1, 0.01), np.zeros(1))
    assert abs(landed) < 1e-8


def test_gentle_thrust_changes_the_orbits_speed_by_what_it_spends():
    flight = np.array([2 * np.pi] + [0.01] * 10 + [0] * 10)
    radius = transfer.arrival(flight)[0]
    assert 1 - radius**-0.5 == pytest.approx(2 * np.pi * 0.01 * transfer.THRUST, rel=0.01)


def test_a_quarter_wave_stack_is_the_best_known_mirror():
    permittivities = np.resize([3.0, 2.0], 10)
    stack = np.concatenate([permittivities, 150 / np.sqrt(permittivities)])
    assert scales.decades("bragg20", catalogue.problem("bragg20").fun(stack)) == 3


def test_the_example_layout_of_sixteen_turbines_has_its_published_energy():
    rings = [radius * np.exp(2j * np.pi * np.arange(n) / n) for radius, n in [(650, 5), (1300, 10)]]
    assert wakes.energy(np.concatenate([[0], *rings])) == pytest.approx(366941.57116, rel=1e-7)


def test_a_moved_box_keeps_its_widths_and_the_point_to_keep():
    keep = np.linspace(0, 1, 40)
    lower, upper = np.transpose(moved([(0, 1)] * 40, keep=keep))
    assert upper - lower == pytest.approx(1) and np.all(np.abs(lower) >= 0.125)
    assert np.all((lower <= keep) & (keep <= upper))


def test_the_centre_of_a_box_gives_no_head_start():
    rows = scales.read()
    assert rows.keys() == catalogue.SOURCES.keys()
    assert max(scales.decades(name, float(row["centre"])) for name, row in rows.items()) < 0.1
