"""The examples in the README and the docs, and their links."""

import doctest
import re

import numpy as np
import pytest
from scipy.optimize import curve_fit
from support import ROOT, blocks

from cedagp_jax import algorithms, read_history


def run_examples(page):
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.S | re.M)
    assert blocks
    exec("\n".join(blocks), names := {})
    return names


def test_the_readme_example_finds_the_minimum():
    assert run_examples("README.md")["result"].fun < 1e-8


@pytest.mark.parametrize("page", ["sweep.md", "gradients.md"])
def test_the_examples_run(page):
    assert "method" in run_examples(f"docs/{page}")


def test_the_examples_of_what_follows_a_sweep_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples("docs/results.md")
    assert names["table"]["first"].tolist() == ["tried, anchoring=0", "tried, anchoring=0.5"]
    assert names["so_far"].ys.tolist() == names["whole"].ys.tolist() == names["usual"].ys.tolist()
    assert names["found"].x[0] == pytest.approx(names["bbob"].x_opt.tolist(), abs=0.01)
    assert names["fit"].x[0] == pytest.approx([2, 1.3], abs=0.01)


def test_the_examples_of_parts_and_methods_hold():
    names = run_examples("docs/parts.md")
    assert names["runs"].fun.shape == (2, 2) and names["result"].fun < 0.01
    assert np.median(names["adapted"].fun) < 1e-8


def test_the_examples_of_looking_into_a_result_hold():
    names = run_examples("docs/models.md")
    assert np.all(np.abs(names["mean"] - [0.5, 162.5]) < 2 * names["std"])
    assert names["runs"].recorded["mean"].shape == names["runs"].length_scales.shape == (3, 11, 2)


def test_the_docstring_example_holds():
    assert doctest.testmod(algorithms) == (0, 2)


@pytest.mark.parametrize(
    ("page", "method"), [("methods.md", "ceda-gp"), ("plus.md", "ceda-gp-plus")]
)
def test_every_setting_is_documented(page, method):
    text = (ROOT / "docs" / page).read_text("utf-8")
    assert {name for name in algorithms.setting_names(method) if f"`{name}`" not in text} <= {
        "preset"
    }


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize(
    "page", ["minimize.md", "checkpoints.md", "asynchronous.md", "ask-and-tell.md"]
)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(re.sub(r"max_evals=\d{3,}", "max_evals=100", code), {})  # long runs are cut short


def test_the_sample_checkpoint_opens(tmp_path):
    (tmp_path / "sample.jsonl").write_text(*blocks("checkpoints.md", "json"))
    assert read_history(tmp_path / "sample.jsonl")[0].shape == (3, 2)


def test_the_problem_file_is_the_example_that_test_kinetics_runs():
    assert blocks("optimize.md", "toml")[0] == (ROOT / "examples/gas_oil/problem.toml").read_text()


def test_the_slurm_example_is_the_file():
    assert blocks("asynchronous.md", "py") == [(ROOT / "examples/slurm.py").read_text()]


def test_the_example_of_a_fit_agrees_with_scipy():
    names = run_examples("docs/fits.md")
    x, covariance = curve_fit(lambda t, *p: names["model"](p, t), names["t"], names["data"], [2, 1])
    assert names["result"].x == pytest.approx(x, rel=1e-5)
    assert names["result"].covariance == pytest.approx(covariance, rel=1e-3)


def test_the_examples_of_constraints_integers_and_noise_run():
    exec("\n".join(blocks("constraints.md", "python")), {})


def test_the_plots_of_a_run_find_the_inert_variable(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bars = run_examples("docs/report.md")["bars"]
    assert [label.get_text() for label in bars.get_yticklabels()] == ["width", "depth", "colour"]
    assert bars.patches[2].get_width() < 0.01


def test_the_examples_of_learning_hold():
    names = run_examples("docs/learning.md")
    assert names["others"].fun.mean() < names["learned"].before.mean() / 10
    assert names["own"].options["kernel"].keywords["power"] != 1
