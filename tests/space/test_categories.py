"""Categories: one code in the space, and for a method a flag for each choice."""

import itertools

import jax.numpy as jnp
import numpy as np

from cedagp_jax import Choice, Integer, Problem

PROBLEM = Problem(None, [Integer(0, 2), Choice(range(3)), Choice(range(4))])
REGION = PROBLEM.region
ONE_HOT = REGION.one_hot
GRID = ONE_HOT.grid(REGION.grid)
FLAGS = range(1, 4), range(4, 8)


def point(flags):
    return REGION.point(ONE_HOT.collapse(np.asarray(flags)))


def test_the_method_and_the_space_both_choose_the_highest_flag():
    units = np.random.default_rng(0).uniform(size=(50, 8))
    for unit, snapped in zip(units, np.array(GRID.snap(jnp.array(units))), strict=True):
        assert point(unit)[1:].tolist() == [np.argmax(unit[flags]) for flags in FLAGS]
        np.testing.assert_allclose(ONE_HOT.expand(REGION.to_unit(point(unit))), snapped)


def test_a_walk_visits_each_combination_once_and_any_choice_is_one_step_away():
    walk = list(map(tuple, PROBLEM.repair.walk(np.zeros(3))))
    assert sorted(walk) == list(itertools.product(range(3), range(3), range(4)))
    assert {(0, 1, 0), (0, 2, 0), (0, 0, 1), (0, 0, 2), (0, 0, 3)} < set(walk[:7])


def test_a_line_sets_a_flag_by_clearing_the_other():
    start = jnp.array(ONE_HOT.expand(REGION.to_unit(np.zeros(3))))
    for flag, t, expected in (6, 0.75, [0, 2]), (3, 0.75, [2, 0]), (1, 0.25, [0, 0]):
        moved = np.array(GRID.moved(start, jnp.array(flag), jnp.array(t)))
        np.testing.assert_array_equal(moved, GRID.snap(moved[None])[0])
        assert point(moved)[1:].tolist() == expected
