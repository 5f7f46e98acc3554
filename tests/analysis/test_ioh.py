"""`write_ioh`, read back as IOHprofiler's format lays it out."""

import json

import numpy as np
import pytest
from own_parts import bowl, climber
from support import SQUARE

from cedagp_jax import sweep, write_ioh


def read(path):
    index = json.loads(path.read_text("utf-8"))
    (scenario,) = index["scenarios"]
    blocks = (path.parent / scenario["path"]).read_text().split("evaluations raw_y\n")[1:]
    return index, scenario, [np.loadtxt(block.splitlines(), ndmin=2) for block in blocks]


def test_each_contender_is_an_algorithm_with_every_gain_and_its_last_evaluation(tmp_path):
    runs = sweep(bowl, SQUARE, climber(), [3, 8], grid={"step.learning_rate": [-1, -0.5]})
    results = {"a/b": runs, "plain": [[np.nan, 5, 7, 2, 2, 4], [1]]}
    files = write_ioh(results, tmp_path, function="../bowl", function_id=4, optimum=[0, -1])
    assert len(files) == 3 and {file.parent.parent for file in files} == {tmp_path}
    index, scenario, blocks = read(files[1])
    assert index["algorithm"]["name"] == "a/b, step.learning_rate=-0.5"
    assert (index["function_id"], scenario["dimension"]) == (4, 2)
    for row, (entry, block) in enumerate(zip(scenario["runs"], blocks, strict=True)):
        steps = block[np.searchsorted(block[:, 0], np.arange(1, 61), side="right") - 1, 1]
        np.testing.assert_array_equal(steps, runs.curves[1, row] + row)
        assert (entry["instance"], entry["evals"], block[-1, 0]) == ([3, 8][row], 60, 60)
        assert entry["best"]["x"] == runs.x[1, row].tolist()
    assert read(files[2])[2][0].tolist() == [[2, 5], [4, 2], [6, 2]]


@pytest.mark.parametrize(
    ("results", "dim", "cause"),
    [
        ({"new": [[1]], "old": [[2]]}, 2, "is taken"),
        ({"a b": [[1]], "a/b": [[2]]}, 2, "is taken"),
        ({"new": [[1]]}, None, "dim must be"),
        ({"new": [[1], [np.nan]]}, 2, "run 1 of 'new' has no finite value"),
    ],
)
def test_a_refusal_writes_nothing(results, dim, cause, tmp_path):
    write_ioh({"old": [[1]]}, tmp_path, dim=2)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match=cause):
        write_ioh(results, tmp_path, dim=dim)
    assert sorted(tmp_path.rglob("*")) == before
