"""`cedagp run`."""

import json

import numpy as np
import pytest
from scipy.optimize import rosen

from cedagp_jax import load_sweep
from cedagp_jax.cli import main


def test_run_prints_a_summary_and_writes_json_and_a_plot(tmp_path, capsys):
    record, picture = tmp_path / "out.json", tmp_path / "out.png"
    arguments = (
        "run griewank --method eda --seeds 3 --dim 2 --moved --vectorize --set generations=4"
    )
    assert main([*arguments.split(), "--json", str(record), "--plot", str(picture)]) == 0
    printed, saved = capsys.readouterr(), json.loads(record.read_text())
    summary = {name: float(value) for name, value in map(str.split, printed.out.splitlines()[1:])}
    fun = np.array(saved["fun"])
    expected = [fun.min(), np.median(fun), fun.mean(), fun.std(ddof=1), 300 + 4 * 270]
    assert list(summary) == ["best", "median", "mean", "deviation", "evaluations"]
    np.testing.assert_allclose(list(summary.values()), expected, rtol=1e-5)
    assert "3/3" in printed.err and picture.read_bytes().startswith(b"\x89PNG")


def test_a_rotated_run_is_saved_and_resumed(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = "run rosenbrock --method eda --dim 3 --max-evals 320 --rotated --checkpoint kept"
    assert main(f"{command} --moved --seeds 1".split()) == 0
    assert main(f"{command} --moved --seeds 2 --save out.npz --json out.json".split()) == 0
    assert "0/2" not in capsys.readouterr().err and len(list(tmp_path.glob("kept/runs-*"))) == 2
    result, record = load_sweep("out.npz"), json.loads((tmp_path / "out.json").read_text())
    turned = np.einsum("sij,sj->si", record["rotations"], result.x - record["shifts"] - 1)
    np.testing.assert_allclose(result.fun, rosen(turned.T + 1))
    assert main(command.split()) == 2 and "another row" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("rastrign", "did you mean 'rastrigin'"),
        ("ackley --method cma", "unknown method 'cma'"),
        ("ackley --bounds 2 -2", "reversed"),
        ("ackley --seeds 0", "--seeds"),
        ("ackley --set beta", "NAME=VALUE"),
        ("ackley --set beta=high", "beta must be a finite number"),
        ("ackley --json no/such/folder.json", "cannot write"),
        ("ackley --save no/such/folder.npz", "cannot write"),
        ("ackley --moved --rotated --bounds -1 1", "leave out the optimum of seed 0"),
        ("quadric --moved --bounds -5 5", "leave out the optimum of seed 0"),
        ("quadric --moved --bounds -1e-3 1e3", "leave out the optimum of seed 0"),
        ("quadric --seeds 1000000000", "split the sweep"),
        ("quadric --dim 1000000000", "too many variables"),
        ("ackley --plot picture.xyz", "plot format"),
    ],
)
def test_bad_input_gets_one_line(arguments, cause, capsys):
    assert main(["run", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
