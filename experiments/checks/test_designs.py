"""The design problems that the experiments solve."""

import pytest

from experiments.parts.constrained import confirmed_best
from experiments.parts.designs import DESIGNS


@pytest.mark.parametrize("name", DESIGNS)
def test_scipy_confirms_the_best_known_designs(name):
    assert confirmed_best(DESIGNS[name]) == pytest.approx(DESIGNS[name].best, rel=3e-5)
