"""Choices and `maximize` in a problem file."""

import pytest
from projects import Project

from cedagp_jax import read_history

pytestmark = pytest.mark.usefixtures("cheap_method")
CHOICES = ["steel", "-1e-3", "=a; $HOME {b}", "é, 2"]
VARIABLES = f"""[variables]
a = {{ choices = {CHOICES!r}, start = "-1e-3" }}
b = {{ choices = [0.5, 8, true], start = 8 }}"""
SCRIPT = """printf '%s\\n' "$1" "$2" > seen; printf %s "$1$2" | wc -c"""


def written(tmp_path, variables=VARIABLES, **keys):
    keys = {"method": "ceda-gp-plus", "max_evals": 20, "maximize": True, **keys}
    project = Project(tmp_path).write(SCRIPT, variables, **keys)
    project.toml.write_text(project.toml.read_text().replace("options =", "# options ="))
    return project


def test_choices_reach_the_program_and_the_history_as_text(tmp_path, capsys):
    project = written(tmp_path, templates=["in.txt"])
    (project.folder / "in.txt").write_text("{a}|{b}")
    assert project.run() == 0
    folders = [project.output / row["folder"] for row in project.rows()]
    seen = [tuple((folder / "seen").read_text().splitlines()) for folder in folders]
    assert sorted(seen) == sorted((a, b) for a in CHOICES for b in ("0.5", "8", "true"))
    assert [(folder / "in.txt").read_text() for folder in folders] == list(map("|".join, seen))
    assert seen[0] == ("-1e-3", "8") and project.rows()[0]["a"] == "'-1e-3"
    assert "Best value: 17.0\n  a = =a; $HOME {b}\n  b = true\n" in capsys.readouterr().out
    assert read_history(project.output / "checkpoint.jsonl")[0]["a"].tolist() == [
        a for a, _ in seen
    ]


@pytest.mark.parametrize("file", ["history.csv", "checkpoint.jsonl"])
def test_a_run_is_a_warm_start_even_for_choices_in_another_order(tmp_path, file):
    project = written(tmp_path, max_evals=5)
    project.run()
    before = project.rows()
    project.toml.write_text(project.toml.read_text().replace("[0.5, 8, true]", "[true, 0.5, 8]"))
    project.output = (old := project.output).with_name("next")
    assert project.run("--output", str(project.output), "--warm-start", str(old / file)) == 0
    assert project.rows()[:5] == [row | {"folder": ""} for row in before]


@pytest.mark.parametrize(
    ("entry", "complaint"),
    [
        ('{ choices = "ab" }', "choices of a must be a list"),
        ("{ choices = [[1], [2]] }", "choices of a must be a list of texts or numbers"),
        ("{ choices = [] }", "a has no choices"),
        ('{ choices = [1, "1"] }', "two choices of a would reach the program as the same text"),
        ("{ choices = [1, 2], bounds = [1, 2] }", "variable a, which has choices, 'bounds'"),
        ('{ choices = ["u"], start = "v" }', "a = 'v', which is not among its choices"),
    ],
)
def test_bad_choices_are_named(tmp_path, capsys, entry, complaint):
    assert written(tmp_path, f"[variables]\na = {entry}\nb = {{ bounds = [0, 1] }}").run() == 2
    assert complaint in capsys.readouterr().err


def test_a_choice_takes_no_format(tmp_path, capsys):
    assert written(tmp_path, command=["./sim", "{a}", "{b:.2f}"]).run() == 2
    assert "is a choice" in capsys.readouterr().err
