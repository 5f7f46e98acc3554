"""The examples in the README and in the pages on the pure core, and the docs' links."""

import doctest
import re
from pathlib import Path

import pytest

from cedagp_jax import algorithms

ROOT = Path(__file__).parents[1]


def run_examples(page):
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.S | re.M)
    assert blocks
    exec("\n".join(blocks), names := {})
    return names


def test_the_readme_example_finds_the_minimum():
    assert run_examples("README.md")["result"].fun < 1e-8


@pytest.mark.parametrize("page", ["sweep.md", "methods.md", "gradients.md"])
def test_the_examples_run(page):
    assert "method" in run_examples(f"docs/{page}")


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
