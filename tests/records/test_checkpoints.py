"""Resuming, and the file format. Refusals and kills are in test_hard_inputs.py."""

import errno
import fcntl
import json
import os
import shutil
import subprocess
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES, QUICK, SQUARE, Recorded, assert_same_history, changed, sphere

from cedagp_jax import minimize, read_history
from cedagp_jax.scheduling.proposer import Proposer

VERSION_1 = FIXTURES / "checkpoint_v1.jsonl"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def solve(fun=sphere, max_evals=100, **keywords):
    return minimize(fun, SQUARE, max_evals=max_evals, **QUICK, **keywords)


def patchy(x):
    return np.nan if x[0] > 0.6 else sphere(x)


@pytest.mark.parametrize("seed", range(10))
def test_any_interruptions_and_budgets_end_in_the_unbroken_history(path, seed):
    draw, paid = np.random.default_rng(seed), 0
    search = {"seed": seed, "x0": [0, 0] if seed % 2 else None}
    for _ in range(4):
        fun = Recorded(patchy, fail_at=draw.integers(1, 40), error=KeyboardInterrupt)
        try:
            solve(fun, draw.integers(1, 150), checkpoint=path, **search)
        except KeyboardInterrupt:
            paid -= 1
        paid += len(fun.calls)
    fun = Recorded(patchy)
    assert_same_history(solve(fun, 150, checkpoint=path, **search), solve(patchy, 150, **search))
    assert paid + len(fun.calls) == 150


def test_a_finished_run_pays_and_writes_nothing(path):
    first, written, fun = solve(checkpoint=path), path.read_bytes(), Recorded()
    assert_same_history(solve(fun, checkpoint=path), first)
    assert_same_history(solve(fun, max_evals=10, checkpoint=path), first)
    assert not fun.calls and path.read_bytes() == written


def test_each_evaluation_is_synced_before_the_next_begins(path, monkeypatch):
    synced = [0]
    monkeypatch.setattr(os, "fsync", lambda _: synced.append(path.read_text().count("evaluation")))
    assert solve(lambda x: synced[-1], 5, checkpoint=path).ys.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("cut", "padding", "repeats"), [(1, 0, 0), (2, 0, 1), (60, 99, 1)])
def test_a_write_cut_short_costs_at_most_that_evaluation(path, cut, padding, repeats):
    solve(max_evals=40, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-cut] + b"\0" * padding)
    fun = Recorded()
    assert_same_history(solve(fun, checkpoint=path), solve())
    assert len(fun.calls) == 60 + repeats
    np.testing.assert_array_equal(read_history(path)[0], solve().xs)


@pytest.mark.parametrize("line", [1, 10, 39])
def test_deleting_a_damaged_line_keeps_the_rest(path, line):
    solve(max_evals=40, checkpoint=path)
    lines = path.read_text().splitlines(keepends=True)
    deleted = lines.pop(line)
    path.write_text("".join(lines))
    fun = Recorded()
    with warnings.catch_warnings(action="ignore"):
        assert solve(fun, 40, checkpoint=path).nfev == 40
    assert len(fun.calls) == ("evaluation" in deleted)


def test_a_method_that_changed_goes_on_from_a_warm_start(path, monkeypatch):
    old = solve(max_evals=40, checkpoint=path)
    monkeypatch.setattr(Proposer, "ask", changed(Proposer.ask))
    fun = Recorded()
    with pytest.warns(RuntimeWarning, match="40 evaluations as a warm start"):
        solve(fun, 70, checkpoint=path)
    result = solve(fun, checkpoint=path)  # this replay matches again, so it does not warn
    assert len(fun.calls) == 60
    assert_same_history(result, solve(max_evals=60, warm_start=(old.xs, old.ys)))


def test_a_warm_start_is_saved_once_and_may_grow(path):
    xs, ys = [[0, 0], [0, 0], [1, 1], [0.3, 0.3]], [0.18, 0.19, np.inf, 0]
    solve(max_evals=40, checkpoint=path, warm_start=(xs[:3], ys[:3]))
    same = solve(max_evals=50, checkpoint=path, warm_start=(xs[:3], ys[:3]))
    assert_same_history(same, solve(max_evals=50, warm_start=(xs[:3], ys[:3])))
    assert_same_history(solve(max_evals=50, checkpoint=path), same)
    grown = solve(max_evals=50, checkpoint=path, warm_start=(xs, ys))
    assert (grown.nfev, len(grown.ys), grown.fun) == (50, 54, 0)


def test_a_run_that_never_evaluated_binds_nobody(path):
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: 1 / 0, checkpoint=path)
    assert solve(checkpoint=path, seed=1).nfev == 100


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_the_lock_works_without_flock(path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    def intrude(best):
        with pytest.raises(ValueError, match=r"in use by another run.*delete .*run.jsonl.held"):
            solve(checkpoint=path)

    monkeypatch.setattr(fcntl, "flock", flock)
    if code == errno.ENOSYS:  # a run that was killed has left its marker
        held = f"lock = filelock.SoftFileLock({f'{path}.held'!r}); lock.acquire()"
        subprocess.run([sys.executable, "-c", f"import filelock, os; {held}; os._exit(0)"])
        assert Path(f"{path}.held").exists()
    assert solve(max_evals=1, checkpoint=path, callback=intrude).nfev == 1
    assert solve(max_evals=2, checkpoint=path).nfev == 2


def test_unknown_records_fields_and_blank_lines_do_no_harm(path):
    first = solve(max_evals=5, checkpoint=path)
    records = [json.loads(line) for line in path.read_text().splitlines()]
    records[-1]["stress"] = [1.5]
    with path.open("w") as file:
        for record in [*records, {"kind": "remark"}]:
            record.pop("crc", None)
            print(json.dumps(record | {"crc": zlib.crc32(json.dumps(record).encode())}), file=file)
        print(file=file)
    assert_same_history(solve(max_evals=5, checkpoint=path), first)
    assert solve(max_evals=6, checkpoint=path).nfev == len(read_history(path)[0]) == 6


@pytest.mark.filterwarnings("ignore:the method no longer asks")
def test_version_1_stays_readable_and_resumable(path):
    xs, ys = read_history(VERSION_1)
    assert xs.shape == (13, 2) and xs[:2].tolist() == [[0.5, 0.5], [0, 0]]
    np.testing.assert_allclose(ys, [patchy(x) for x in xs], rtol=1e-15)
    assert np.isnan(ys).any()
    shutil.copy(VERSION_1, path)
    fun = Recorded(patchy)
    result = solve(fun, 20, checkpoint=path)
    assert len(fun.calls) == 8
    np.testing.assert_array_equal(result.ys[:13], ys)
