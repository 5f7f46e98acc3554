"""The ask/tell object."""

import pickle

import jax
import numpy as np
import pytest
from support import QUICK, SQUARE, assert_same_history, sphere

from cedagp_jax import Optimizer, minimize

SEARCH = {"bounds": SQUARE, "max_evals": 70, **QUICK}


def finish(optimizer):
    while len(points := optimizer.ask()):
        optimizer.tell(points, [sphere(x) for x in points])
    return optimizer.result()


@pytest.mark.parametrize("x0", [None, [0.5, 0.5]])
def test_results_in_any_order_give_the_history_of_minimize(x0):
    optimizer, draw = Optimizer(**SEARCH, x0=x0), np.random.default_rng(0)
    while len(points := optimizer.ask()):
        x = draw.choice(points)
        optimizer.tell(x, sphere(x))
    assert_same_history(optimizer.result(), minimize(sphere, **SEARCH, x0=x0))


def test_a_checkpoint_saves_it_between_ask_and_tell(tmp_path):
    def reopened():
        return Optimizer(**SEARCH, checkpoint=tmp_path / "lab.jsonl")

    while True:
        with reopened() as optimizer:
            points = optimizer.ask()[::-2]
        if not len(points):
            break
        with reopened() as optimizer:
            optimizer.tell(points, [sphere(x) for x in points])
    assert_same_history(optimizer.result(), minimize(sphere, **SEARCH))


@pytest.mark.real_plus
def test_a_pickled_copy_goes_on_in_64_bits():
    optimizer = Optimizer(**SEARCH)
    optimizer.ask()
    with jax.enable_x64(False):
        copy = pickle.loads(pickle.dumps(optimizer))
    assert_same_history(finish(copy), finish(optimizer))


def test_a_point_may_come_back_rounded():
    optimizer = Optimizer(**SEARCH)
    x = optimizer.ask()[3]
    optimizer.tell([float(f"{value:g}") for value in x], 1.0)
    np.testing.assert_array_equal(optimizer.result().x, x)


def test_a_refused_tell_takes_nothing():
    optimizer = Optimizer(**SEARCH)
    first, second, *_ = optimizer.ask()
    optimizer.tell(first, np.nan)
    for x, y, complaint in [
        ([second, first], [1, 2], "already has a value"),
        ([second, second], [1, 2], "not waiting"),
        ([second, [0, 0]], [1, 2], "not waiting"),
        ([second], [1, 2], "one value for each point"),
        (second[:1], 1, "one value for each point"),
        (second, None, "None"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            optimizer.tell(x, y)
    result = optimizer.result()
    assert (result.nfev, result.nfail, result.success) == (1, 1, False)


def test_a_closed_checkpoint_takes_no_more(tmp_path):
    with Optimizer(**SEARCH, checkpoint=tmp_path / "lab.jsonl") as optimizer:
        x = optimizer.ask()[0]
    with pytest.raises(ValueError, match="closed"):
        optimizer.tell(x, 1.0)
