"""Categories: a flag for each choice, of which one is set."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from cedagp_jax.space.problem import make_problem

FLAGS = range(1, 4), range(4, 8)


@pytest.fixture(scope="module")
def problem():
    """An integer from 0 to 2, and categories of three and four choices."""
    return make_problem([(0, 2), *[(0, 1)] * 7], integrality=True, categories=FLAGS)


def choices(x):
    assert all(sorted(x[flags]) == [0] * (len(flags) - 1) + [1] for flags in FLAGS)
    return tuple(int(np.argmax(x[flags])) for flags in FLAGS)


def test_the_method_and_the_space_both_choose_the_highest_flag(problem):
    region, units = problem.region, np.random.default_rng(0).uniform(size=(50, 8))
    for unit, snapped in zip(units, np.array(region.grid.snap(jnp.array(units))), strict=True):
        assert choices(region.point(unit)) == tuple(np.argmax(unit[flags]) for flags in FLAGS)
        np.testing.assert_allclose(region.to_unit(region.point(unit)), snapped)


def test_a_walk_visits_each_combination_once_and_any_choice_is_one_step_away(problem):
    start = np.array([0, 1, 0, 0, 1, 0, 0, 0.0])
    walk = [(x[0], *choices(x)) for x in problem.repair.walk(start)]
    assert sorted(walk) == list(itertools.product(range(3), range(3), range(4)))
    assert {(0, 1, 0), (0, 2, 0), (0, 0, 1), (0, 0, 2), (0, 0, 3)} < set(walk[:7])


def test_a_line_sets_a_flag_by_clearing_the_other(problem):
    region = problem.region
    start = jnp.array(region.to_unit(np.array([0, 1, 0, 0, 1, 0, 0, 0.0])))
    for flag, t, expected in (6, 0.75, (0, 2)), (3, 0.75, (2, 0)), (1, 0.25, (0, 0)):
        moved = np.array(region.grid.moved(start, jnp.array(flag), jnp.array(t)))
        np.testing.assert_array_equal(moved, region.grid.snap(moved[None])[0])
        assert choices(region.point(moved)) == expected
