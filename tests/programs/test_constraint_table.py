"""Constraints in a problem file."""

import csv
import shutil

import numpy as np
import pytest
from support import ROOT, blocks

from cedagp_jax import read_history
from cedagp_jax.cli import main
from cedagp_jax.programs.problem_file import read_problem


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("c = 3", "constraint c must look like"),
        ("c = { sum = { a = 1 } }", "needs a limit"),
        ("c = { sum = { b = 1 }, upper = 1 }", "unknown variable in constraint c, 'b'"),
        ("c = { sum = { a = 1 }, upper = '1' }", "upper of constraint c must be a finite number"),
        ("c = { pattern = '(.)', uper = 1 }", "did you mean 'upper'"),
        ("c = { pattern = 'c', upper = 1 }", "pattern of constraint c needs one group"),
        ("c = { pattern = '(.)', lower = 1, upper = 1 }", "only linear ones"),
        ("value = { pattern = '(.)', upper = 1 }", "cannot be named 'value'"),
    ],
)
def test_a_bad_constraint_in_a_problem_file_is_named(line, message, tmp_path):
    opening = 'command = ["echo", "{a}"]\nmax_evals = 1\n[variables]\na = { bounds = [0, 1] }'
    (tmp_path / "problem.toml").write_text(f"{opening}\n[constraints]\n{line}\n")
    with pytest.raises(ValueError, match=message):
        read_problem(tmp_path / "problem.toml", {})


def test_two_sums_that_meet_are_one_equality(tmp_path):
    (tmp_path / "problem.toml").write_text(
        'command = ["echo", "{a}", "{b}"]\nmax_evals = 1\n'
        "[variables]\na = { bounds = [0, 1] }\nb = { bounds = [0, 1] }\n[constraints]\n"
        "least = { sum = { a = 1, b = 1 }, lower = 1 }\n"
        "most = { sum = { a = 2, b = 2 }, upper = 2 }"
    )
    assert read_problem(tmp_path / "problem.toml", {}).plan.problem.dim == 1


@pytest.mark.slow
def test_the_example_problem_file_mixes_integers_with_both_kinds_of_constraint(tmp_path, capsys):
    folder = shutil.copytree(ROOT / "examples" / "beam", tmp_path / "beam")
    assert blocks("reference/constraints.md", "toml") == [(folder / "problem.toml").read_text()]
    assert main(["optimize", str(folder / "problem.toml"), "--max-evals", "36", "--quiet"]) == 0
    assert "plies = 5\n  height = 1.82" in capsys.readouterr().out  # √(10/3), not the relaxed 4.7
    table = folder / "problem.run" / "history.csv"
    with table.open(encoding="utf-8-sig") as file:
        assert next(csv.reader(file))[:5] == ["evaluation", "plies", "height", "value", "stress"]
        assert all(row[1].isdigit() and "." in row[2] for row in csv.reader(file))
    xs, ys = read_history(table, ["plies", "height"], ["value", "stress"])
    assert np.all(xs[:, 1] <= 0.4 * xs[:, 0] + 1e-9)
    np.testing.assert_allclose(ys[:, 1], 50 / (xs[:, 0] * xs[:, 1] ** 2))
    np.testing.assert_array_equal(read_history(table.with_name("checkpoint.jsonl"))[1], ys)
