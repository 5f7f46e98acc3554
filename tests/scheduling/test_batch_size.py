"""How `batch_size` reaches a method that has that setting."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import SQUARE, assert_same_history, sphere

from cedagp_jax import Optimizer, minimize
from cedagp_jax.evaluation.workers import Workers


def solve(max_evals=20, threads=1, **keywords):
    with ThreadPoolExecutor(threads) as workers:
        return minimize(sphere, SQUARE, max_evals=max_evals, workers=workers, **keywords)


def test_the_default_is_one_point_per_worker():
    assert len(Optimizer(SQUARE, max_evals=9).ask()) == 1
    assert len(Optimizer(SQUARE, max_evals=9, batch_size=4).ask()) == 4
    assert_same_history(solve(threads=4), solve(batch_size=4))
    assert not np.array_equal(solve(threads=4).xs, solve().xs)


def test_more_threads_than_the_largest_batch_get_the_largest_batch():
    assert_same_history(solve(threads=300), solve(batch_size=256))


@pytest.mark.parametrize(("given", "sizes"), [(None, [1, 4]), (2, [2])])
def test_workers_that_join_get_a_larger_batch_unless_one_was_given(
    tmp_path, monkeypatch, given, sizes
):
    def joining(self, *arguments):
        yield from evaluate(self, *arguments)
        self.count = 4

    evaluate, path = Workers.evaluate, tmp_path / "run.jsonl"
    with monkeypatch.context() as patch:
        patch.setattr(Workers, "evaluate", joining)
        grown = solve(checkpoint=path, batch_size=given)
    records = map(json.loads, path.read_text().splitlines())
    assert [record["batch_size"] for record in records if "batch_size" in record] == sizes
    np.testing.assert_array_equal(solve(30, checkpoint=path).xs[:20], grown.xs)


def test_other_workers_keep_the_batch_size_of_the_checkpoint(tmp_path):
    solve(10, threads=4, checkpoint=tmp_path / "run.jsonl")
    assert_same_history(solve(checkpoint=tmp_path / "run.jsonl"), solve(threads=4))


def test_a_new_batch_size_goes_on_from_a_warm_start(tmp_path):
    old = solve(10, threads=4, checkpoint=tmp_path / "run.jsonl")
    solve(15, batch_size=2, checkpoint=tmp_path / "run.jsonl")
    expected = solve(10, batch_size=2, warm_start=(old.xs, old.ys))
    assert_same_history(solve(checkpoint=tmp_path / "run.jsonl"), expected)
