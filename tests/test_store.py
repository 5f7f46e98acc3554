"""The experiments' stored runs belong to the source that made them."""

import os
import shutil
import subprocess
import sys

from support import ROOT

PROGRAM = "from experiments.store import stored; print(stored('a', lambda: {}, ours={}))"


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
