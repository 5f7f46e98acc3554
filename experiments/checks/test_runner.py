"""The experiments' stored runs belong to the source that made them."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from experiments import runner
from experiments.runner import ROOT

PROGRAM = "from experiments.runner import run_one; print(run_one('a', lambda: {}, ours={}))"


def test_an_edit_of_the_package_or_an_experiment_forgets_our_runs_alone(tmp_path):
    for folder in "cedagp_jax", "experiments":
        skipped = shutil.ignore_patterns("runs", "recorded", "__pycache__")
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=skipped)

    def stored(value, ours=True):
        command = [sys.executable, "-c", PROGRAM.format(value, ours)]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return int(subprocess.check_output(command, cwd=tmp_path, env=environment))

    assert (stored(1), stored(2), stored(7, ours=False)) == (1, 1, 7)
    for value, file in enumerate(["cedagp_jax/surrogates/gp.py", "experiments/suites.py"], 3):
        with (tmp_path / file).open("a") as source:
            source.write("EDITED = True\n")
        assert stored(value) == value
    assert stored(8, ours=False) == 7


def test_a_peer_is_read_from_its_record_and_run_only_to_add_to_that(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "RUNS", tmp_path / "runs")
    monkeypatch.setattr(runner, "RECORDED", tmp_path / "recorded")
    runs = {"a": lambda: {"best": 1}, "b": lambda: {"best": 2}}
    assert runner.run_contender("SLSQP", "suite", runs) == {}
    runner.record_peer("SLSQP", "suite", {"a": lambda: {"best": 7}}, redo=False)
    runner.record_peer("SLSQP", "suite", runs, redo=False)
    assert [run["best"] for run in runner.run_contender("SLSQP", "suite", {}).values()] == [7, 2]
    assert runner.run_contender("ours", "suite", runs) == {"a": {"best": 1}, "b": {"best": 2}}


def test_a_table_without_a_place_is_an_error():
    with pytest.raises(ValueError, match="0 places"):
        runner.publish("paper.md", "no such table", "")


def test_the_index_lists_every_command():
    folder = ROOT / "experiments"
    commands = {path.parent.name for path in folder.glob("*/__main__.py")}
    commands |= {path.stem for path in folder.glob("*.py") if '"__main__"' in path.read_text()}
    assert commands <= set(re.findall(r"`(\w+)`", (folder / "README.md").read_text("utf-8")))
