"""Moving a point onto the grid and into the cheap constraints."""

import jax
import numpy as np
from scipy.optimize import LinearConstraint

from cedagp_jax.space.box import make_box
from cedagp_jax.space.constraints import make_cheap
from cedagp_jax.space.region import Region
from cedagp_jax.space.repair import Repair


def test_repair_keeps_an_equality_among_integers():
    coins = LinearConstraint([2, 3, 7], 40, 40)
    box = make_box([(0, 20)] * 3)
    region = Region(box, np.ones(3, bool), make_cheap(coins, box, box, box.lower))
    repair, units = Repair(region), np.random.default_rng(0).random((40, 2))
    points = np.array([repair.feasible(unit, repair.least_violating) for unit in units])
    assert np.all(points @ [2, 3, 7] == 40) and np.all(points % 1 == 0) and points.min() >= 0
    assert len(np.unique(points, axis=0)) > 10


def test_the_method_and_the_host_round_alike():
    box = make_box([(-3, 4), (1, 1000), (0, 1)], [False, True, False])
    region = Region(box, np.array([True, True, False]), make_cheap(None, box, box, box.lower))
    units = np.random.default_rng(0).random((200, 3))
    points = np.array([region.point(unit) for unit in units])
    np.testing.assert_allclose(jax.jit(region.grid.snap)(units), region.to_unit(points))
    assert set(points[:, 0]) == set(range(-3, 5))
