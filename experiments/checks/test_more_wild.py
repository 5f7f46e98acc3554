"""The least-squares problems have the minima that Moré, Garbow and Hillstrom published."""

import pytest

from experiments.least_squares.catalogue import make_fit

MINIMA = {
    "linear_9": 36,
    "bard_3": 8.21487e-3,
    "kowalik_osborne_4": 3.07505e-4,
    "meyer_3": 87.9458,
    "watson_6": 2.28767e-3,
    "jennrich_sampson_2": 124.362,
    "brown_dennis_4": 85822.2,
    "osborne_1_5": 5.46489e-5,
    "osborne_2_11": 4.01377e-2,
    "heart_8": 0,
}


@pytest.mark.parametrize("name", MINIMA)
def test_the_minimum_is_the_published_one(name):
    fit = make_fit("Moré-Wild", name, 1)
    assert fit.sum_of_squares(fit.solution) == pytest.approx(MINIMA[name], rel=1e-5, abs=1e-20)
