"""The examples in the README, the manual and the docstrings. `make docs` checks the links."""

import doctest
import re

import numpy as np
import pytest
from scipy.optimize import curve_fit
from support import ROOT, blocks

import cedagp_jax
from cedagp_jax import algorithms, read_history

slow = pytest.mark.slow


def fit_agrees_with_scipy(result, model, t, data, **_):
    x, covariance = curve_fit(lambda t, *p: model(p, t), t, data, [2, 1])
    return np.allclose(result.x, x, 1e-5, 0) and np.allclose(result.covariance, covariance, 1e-3, 0)


def colour_is_inert(bars, **_):
    order = [label.get_text() for label in bars.get_yticklabels()]
    return order == ["width", "depth", "colour"] and bars.patches[2].get_width() < 0.01


# What each page says of its examples, in terms of their names. The others assert for themselves.
CLAIMS = {
    "../README": lambda runs, **_: runs.curves.shape == (20, 3300) and np.median(runs.fun) < 1e-6,
    "tutorial": lambda verdicts, slopes, result, **_: (
        verdicts["verdict"] == ["better"] and abs(slopes.anchoring) > 0 and result.fun <= 1e-8
    ),
    "how-to/sweeps": lambda table, whole, usual, **_: (
        table["first"].tolist() == ["tried, anchoring=0", "tried, anchoring=0.5"]
        and whole.ys.tolist() == usual.ys.tolist()
    ),
    "how-to/problems": lambda result, runs, **_: (
        result.x["metal"] == "titanium" and abs(np.median(runs.x["gain"]) - 0.7) < 0.15
    ),
    "how-to/gradients": lambda others, learned, **_: others.fun.mean() < learned.before.mean() / 10,
    "how-to/priors": lambda led, plain, slopes, **_: (
        led.fun < plain.fun / 10 and slopes.kernel.variance[1] != 0
    ),
    "how-to/parts": lambda runs, result, adapted, **_: (
        runs.fun.shape == (2, 2) and result.fun < 0.01 and np.median(adapted.fun) < 1e-8
    ),
    "how-to/minimize": lambda second, mean, std, fit, **_: (
        len(second.ys) == 220 and abs(mean - fit.fun([12, 8, 1])) < max(3 * std, 1e-4)
    ),
    "how-to/fits": fit_agrees_with_scipy,
    "how-to/workers": lambda result, fit, **_: result.fun < 1.01 * fit.minimum,
    "how-to/own-loop": lambda study, **_: study.best_params["material"] == "steel",
    "reference/sweep": lambda found, bbob, fit, **_: (
        np.allclose(found.x[0], bbob.x_opt, atol=0.01)
        and np.allclose(fit.x[0], [2, 1.3], atol=0.01)
    ),
    "reference/gradients": lambda own, **_: own.options["kernel"].keywords["power"] != 1,
    "reference/minimize": lambda decay, **_: np.allclose(decay.x, [2.5e-12, 1.3], 0.01, 0),
    "reference/constraints": lambda lab, **_: lab.standard_error > 0,
    "reference/results": lambda runs, **names: (
        runs.recorded["mean"].shape == (3, 11, 2) and colour_is_inert(**names)
    ),
}
QUICK = ("how-to/sweeps", "how-to/fits", "how-to/workers", "reference/results")
ENTRY_POINTS = [name for name in cedagp_jax.__all__ if name.islower()]
ENTRY_POINTS += ["Optimizer", "OptunaSampler", "Problem", "Real", "Integer", "Choice"]


@pytest.mark.parametrize(
    "page", [page if page in QUICK else pytest.param(page, marks=slow) for page in CLAIMS]
)
def test_the_examples_of_a_page_run_and_do_what_it_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(f"{page}.md", "python")), names := {})
    assert CLAIMS[page](**names)


def test_no_page_has_examples_that_are_not_run():
    docs = ROOT / "docs"
    pages = [page for page in docs.rglob("*.md") if "```python" in page.read_text("utf-8")]
    assert {page.relative_to(docs).as_posix()[:-3] for page in pages} <= set(CLAIMS)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_each_entry_point_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(getattr(cedagp_jax, name).__doc__, {}, name, "", 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_the_api_page_has_every_public_name():
    listed = re.findall(
        r":: cedagp_jax\.(\w+)", (ROOT / "docs/reference/api.md").read_text("utf-8")
    )
    assert set(cedagp_jax.__all__) - set(listed) == {"METHODS"}


def test_every_setting_is_documented():
    sections = (ROOT / "docs/reference/settings.md").read_text("utf-8").split("\n## ")[1:]
    for method, text in zip(["ceda-gp", "ceda-gp-plus"], sections, strict=True):
        missing = {name for name in algorithms.setting_names(method) if f"`{name}`" not in text}
        assert missing <= {"preset"}


def test_the_sample_checkpoint_opens(tmp_path):
    (tmp_path / "sample.jsonl").write_text(*blocks("reference/formats.md", "json"))
    assert read_history(tmp_path / "sample.jsonl")[0].shape == (3, 2)


@pytest.mark.parametrize(
    ("page", "language", "file"),
    [("programs", "toml", "gas_oil/problem.toml"), ("workers", "py", "slurm.py")],
)
def test_a_listed_example_is_its_file(page, language, file):
    assert blocks(f"how-to/{page}.md", language) == [(ROOT / "examples" / file).read_text()]
