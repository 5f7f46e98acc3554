"""Saving a sweep, and resuming one from its checkpoint."""

import dataclasses
import json
import pickle
import subprocess
import sys
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import QUICK

from cedagp_jax import load_sweep, sweep
from cedagp_jax.records.sweep_checkpoint import claimed
from cedagp_jax.sweeps import chunks

WEIGHTS = np.array([1.0, 2.0])
ROWS = np.array([0.1, np.nan, 0.3, 0.4, 0.5])  # every evaluation of seed 1 fails


def bowl(x, row, weights=WEIGHTS):
    return jnp.sum(weights * (x - row) ** 2)


def go(seeds=(0, 1, 2), **changes):
    arguments = QUICK | {"fun": bowl, "bounds": [(-1, 1)] * 2, "max_evals": 84, "keep_points": True}
    arguments |= {"seeds": seeds, "per_seed": ROWS[list(seeds)], "grid": {"anchoring": [0.5, 1]}}
    return sweep(**arguments | changes)


def assert_identical(result, expected):
    def bits(each):
        leaves, structure = jax.tree.flatten([*vars(each).values(), list(each.axes)])
        return structure, [(a.dtype, a.shape, a.tobytes()) for a in map(np.asarray, leaves)]

    assert bits(result) == bits(expected)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("runs-*")}


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    folder = tmp_path_factory.mktemp("begun")
    return folder, go(checkpoint=folder)


@pytest.fixture
def ran(monkeypatch):
    """The seeds of the runs that are computed."""

    def spy(*arguments):
        program = real(*arguments)
        return lambda chunk: seeds.extend(chunk.seeds.tolist()) or program(chunk)

    real, seeds = chunks._compile, []
    monkeypatch.setattr(chunks, "_compile", spy)
    return seeds


def test_a_saved_sweep_comes_back_whole_and_numpy_reads_it(begun, tmp_path):
    path, result = tmp_path / "new" / "result", begun[1]
    for each in result, dataclasses.replace(result, xs=None):
        each.save(path)
        assert_identical(pickle.loads(pickle.dumps(load_sweep(path))), each)
    with np.load(path, allow_pickle=False) as file:
        assert json.loads(file["header.json"])["axes"][1] == {"name": "seed", "labels": [0, 1, 2]}
        np.testing.assert_array_equal(file["diagnostics.spread"], result.diagnostics.spread)


def test_a_save_that_fails_leaves_the_old_file(begun, tmp_path):
    path, result = tmp_path / "result.npz", begun[1]
    result.save(path)
    with pytest.raises(ValueError, match="allow_pickle"):
        dataclasses.replace(result, spent=np.array([None])).save(path)
    with pytest.raises(ValueError, match="not a file"):
        result.save(tmp_path)
    assert list(tmp_path.iterdir()) == [path]
    assert_identical(load_sweep(path), result)


def test_no_cut_or_changed_byte_gives_another_result(begun, tmp_path):
    path = tmp_path / "result.npz"
    begun[1].save(path)
    whole = path.read_bytes()
    for at in [*range(2, len(whole), 499), *range(len(whole) - 900, len(whole), 7)]:
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="cut short"):
            load_sweep(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            assert_identical(load_sweep(path), begun[1])
        except ValueError as error:
            assert "result.npz" in str(error)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2, "arrays": None}, "has format 2, and this release reads up to 1"),
        ({"format": "other"}, "not a saved sweep: its format is 'other'"),
        ({"axes": [{"name": "seed", "labels": [0]}]}, "does not fit"),
        ({"axes": 3}, "axes that end in seed"),
        ({"arrays": ["x"]}, "lacks fun"),
    ],
)
def test_a_wrong_header_is_refused(begun, change, cause, tmp_path):
    begun[1].save(tmp_path / "a")
    with zipfile.ZipFile(tmp_path / "a") as old, zipfile.ZipFile(tmp_path / "b", "w") as new:
        new.writestr("header.json", json.dumps(json.loads(old.read("header.json")) | change))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
    with pytest.raises(ValueError, match=cause):
        load_sweep(tmp_path / "b")


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", fun=[1.0])
    (tmp_path / "run.json").write_text("{}")
    (tmp_path / "empty").touch()
    causes = {"other.npz": "no header", "run.json": "no .npz", "empty": "it is empty", "": "no fin"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            load_sweep(tmp_path / name)
    with pytest.raises(ValueError, match="is a file"):
        go(checkpoint=tmp_path / "run.json")


KILLED = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
import jax.numpy as jnp, numpy as np
from cedagp_jax import sweep
from cedagp_jax import jax_internals

jax_internals.QUICK_COMPILE["xla_backend_optimization_level"] = 0  # as in this suite

class Stalling(ThreadPoolExecutor):
    given = 0
    def submit(self, *task):
        self.given += 1
        return super().submit(*task if self.given <= 4 else [threading.Event().wait])

sweep(
    lambda x, row: jnp.sum(np.array([1.0, 2.0]) * (x - row) ** 2), [(-1, 1)] * 2, "eda", 3,
    max_evals=84, options={"population": 30, "elites": 3}, grid={"anchoring": [0.5, 1]},
    per_seed=[0.1, np.nan, 0.3], keep_points=True, chunk_size=1, executor=Stalling(1),
    checkpoint=sys.argv[1],
)
"""


def test_a_killed_sweep_goes_on_to_the_same_bits(ran, tmp_path):
    with subprocess.Popen([sys.executable, "-c", KILLED, tmp_path]) as process:
        try:
            deadline = time.monotonic() + 120
            while len(files(tmp_path)) < 4:
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
            with pytest.raises(ValueError, match="in use"):
                go(checkpoint=tmp_path)
        finally:
            process.kill()
    np.testing.assert_equal(load_sweep(tmp_path).axes, {"anchoring": [0.5], "seed": [0, 1, 2]})
    resumed = go(checkpoint=tmp_path)
    assert sorted(ran) == [1, 2]
    assert_identical(resumed, go())
    assert_identical(load_sweep(tmp_path), resumed)


def test_seeds_grid_and_chunks_may_change(ran, tmp_path):
    seeds, grid = (4, 2, 0, 2), {"anchoring": [1, 0.5, 0]}
    go(checkpoint=tmp_path)
    ran.clear()
    wider = go(seeds, grid=grid, chunk_size=2, checkpoint=tmp_path)
    assert sorted(ran) == [0, 2, 2, 2, 2, 4, 4, 4]
    ran.clear()
    narrower = go([1], checkpoint=tmp_path)
    assert ran == []
    assert_identical(wider, go(seeds, grid=grid))
    assert_identical(narrower, go([1]))
    so_far = load_sweep(tmp_path)  # seed 1 lacks the new value
    np.testing.assert_equal(so_far.axes, {"anchoring": [0, 0.5, 1], "seed": [0, 2, 2, 4]})
    np.testing.assert_array_equal(so_far.ys, wider.ys[::-1, [2, 1, 3, 0]])


def test_an_error_keeps_the_chunks_that_ended(tmp_path):
    class Failing(ThreadPoolExecutor):
        def submit(self, task, chunk):
            if chunk.seeds[0] == 2:
                raise KeyboardInterrupt
            (future := super().submit(task, chunk)).result()
            return future

    with Failing(1) as pool, pytest.raises(KeyboardInterrupt):
        go(checkpoint=tmp_path, executor=pool, chunk_size=1)
    assert load_sweep(tmp_path).fun.shape == (1, 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"fun": lambda x, row: jnp.max(WEIGHTS * (x - row) ** 2)}, "computes something else"),
        ({"fun": lambda x, row: bowl(x, row, WEIGHTS + 1e-15)}, "that fun reads has changed"),
        ({"per_seed": [0.1, np.nan, 0.31]}, "seed 2 has another row"),
        ({"per_seed": [0.1, np.nan, 0.31], "grid": {"anchoring": [0]}}, "seed 2 has another row"),
        ({"bounds": [(-1, 1), (-1, 2)]}, r"bounds\[1\] = \[-1.0, 1.0\], not \[-1.0, 2.0\]"),
        ({"method": "eda-rbf"}, "method = 'eda', not 'eda-rbf'"),
        ({"options": {"population": 30, "elites": 4}}, "elites = 3, not 4"),
        ({"options": QUICK["options"] | {"shrinkage": 9}}, "shrinkage = 100.0, not 9.0"),
        ({"grid": {"shrinkage": [0.5, 1]}}, "'anchoring', not 'shrinkage'"),
        ({"dtype": "float32"}, "dtype = 'float64', not 'float32'"),
        ({"max_evals": 83}, "max_evals = 84, not 83"),
        ({"vectorize": True}, "vectorize = False, not True"),
        ({"fun": lambda x, row: jax.pure_callback(np.sum, x[0], x)}, "has a callback"),
    ],
)
def test_another_sweeps_checkpoint_is_refused_and_left_alone(begun, change, cause):
    before = files(begun[0])
    with pytest.raises(ValueError, match=cause):
        go(checkpoint=begun[0], **change)
    with claimed(begun[0]):  # the lock is free again
        assert files(begun[0]) == before


def test_a_changed_score_is_refused(tmp_path):
    def scored(sign):
        options = QUICK["options"] | {"score": lambda mean, std, alpha, beta: sign * mean}
        return go([0], method="eda-rbf", options=options, grid=None, checkpoint=tmp_path)

    scored(1.0)
    with pytest.raises(ValueError, match="kernel or score has changed"):
        scored(-1.0)


def test_a_damaged_piece_is_named_and_made_again_once_removed(begun, ran, tmp_path):
    for name, data in files(begun[0]).items():
        (piece := tmp_path / name).write_bytes(data)
    piece.write_bytes(data[:-50])
    with pytest.raises(ValueError, match=f"{piece.name} is cut short"):
        go(checkpoint=tmp_path)
    piece.unlink()
    assert_identical(go(checkpoint=tmp_path), begun[1])
    assert len(ran) == 1
