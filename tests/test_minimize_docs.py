"""The examples in the pages on `minimize`, checkpoints and `cedagp optimize`."""

import re
from pathlib import Path

import pytest

from cedagp_jax import read_history

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert found
    return found


@pytest.mark.parametrize("page", ["minimize.md", "checkpoints.md"])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(re.sub(r"max_evals=\d{3,}", "max_evals=100", code), {})  # long runs are cut short


def test_the_sample_checkpoint_opens(tmp_path):
    (tmp_path / "sample.jsonl").write_text(*blocks("checkpoints.md", "json"))
    assert read_history(tmp_path / "sample.jsonl")[0].shape == (3, 2)


def test_the_problem_file_is_the_example_that_test_kinetics_runs():
    assert blocks("optimize.md", "toml") == [(ROOT / "examples/gas_oil/problem.toml").read_text()]
