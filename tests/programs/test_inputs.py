"""`cedagp optimize` with templates, copies, number formats, retries and patience."""

import json
import os
import signal

import numpy as np
import pytest
from projects import SPHERE, VARIABLES, Project
from scipy.optimize import brentq
from support import ROOT, blocks

from cedagp_jax import read_history
from cedagp_jax.cli import main

FROM_FILE = f"read a b < case.in; set -- $a $b; {SPHERE}"


class Case(Project):
    def write(self, script=FROM_FILE, files=(), lines="", variables=VARIABLES, **keys):
        for name, text in {"case.in": "{a} {b}\n", **dict(files)}.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_text(text)
        usual = {"command": ["./sim"]} | (
            {} if "templates" in lines else {"templates": ["case.in"]}
        )
        return super().write(script, f"{lines}\n{variables}", **usual | keys)

    def files(self, row):
        folder = self.output / row["folder"]
        return {str(p.relative_to(folder)): p.read_text() for p in folder.rglob("*") if p.is_file()}

    def runs(self):
        return len(list((self.output / "evaluations").iterdir()))


@pytest.fixture
def case(tmp_path):
    return Case(tmp_path)


@pytest.mark.slow
def test_the_example_finds_the_fin_that_theory_gives(tmp_path, capsys):
    problem = ROOT / "examples/fin/problem.toml"
    assert problem.read_text() in blocks("reference/programs.md", "toml")
    assert main(["optimize", str(problem), "--output", str(tmp_path), "--quiet"]) == 0
    assert "stagnated" in capsys.readouterr().out
    xs, ys = read_history(tmp_path / "checkpoint.jsonl")
    z = brentq(lambda z: np.sinh(2 * z) - 6 * z, 1, 2)  # the best length, in decay lengths
    thickness = 2 * 40 * 60 / np.cosh(z) ** 2 / (500 * 2700)
    length = z * np.sqrt(205 * thickness / (2 * 40))
    assert xs[ys.argmin()] == pytest.approx([length, thickness], rel=0.02)
    seen = [json.loads(p.read_text())["fin"] for p in sorted(tmp_path.glob("eval*/*/case.json"))]
    assert xs.tolist() == [list(fin.values()) for fin in seen]


def test_each_folder_gets_its_own_inputs(case, tmp_path):
    (tmp_path / "far.dat").write_text("far")
    files = {
        "model/0/U": "@a@ {b}",
        "model/mesh": "m",
        "t/1.csv": "1",
        "t/2.txt": "2",
        "x.tpl": "{b}",
    }
    lines = (
        'templates = [{ from = "model/0/U", field = "@name@" }, { from = "x.tpl", to = "in/x" }]'
    )
    case.write(
        "echo spoilt >> model/mesh; echo 1", files, lines, copy=["model", "t/*.csv", "../far.dat"]
    )
    assert case.run() == 0
    for row in case.rows():
        assert case.files(row) == {
            "model/0/U": row["a"] + " {b}",
            "model/mesh": "m" + "spoilt\n",
            "in/x": row["b"],
            "t/1.csv": "1",
            "far.dat": "far",
            "stdout.txt": "1\n",
            "stderr.txt": "",
        }


def test_copying_the_whole_folder_leaves_out_runs_and_old_results(case):
    case.write(f"{FROM_FILE} > out", {"out": "-5"}, copy=["."], value_file="out")
    assert (
        case.run()
        == case.run("--max-evals", "4")
        == case.run("--output", case.folder.as_posix() + "/b")
        == 0
    )
    assert set(case.files(case.rows()[3])) == {"case.in", "sim", "out", "stdout.txt", "stderr.txt"}
    assert case.write("true", copy=["."], value_file="out", output="c").run() == 1


def test_a_program_that_is_a_template_runs_filled_in(case):
    assert case.write("echo {a} # {b}", templates=["sim"], workers=3, max_evals=9).run() == 0
    assert [row["value"] for row in case.rows()] == [row["a"] for row in case.rows()]


def test_the_history_holds_the_points_that_the_program_saw(case, capsys):
    script = f"read a < case.in; echo $a $1 >> ../../seen; set -- $a $1; {SPHERE}"
    case.write(script, {"case.in": "{a:5.1f}\n"}, command=["./sim", "{b:.0e}"], max_evals=25)
    assert case.run() == case.run("--max-evals", "60") == 0
    xs, ys = read_history(case.output / "checkpoint.jsonl")
    assert xs.tolist() == np.loadtxt(case.output / "seen").tolist()
    assert len(np.unique(xs, axis=0)) == len(xs) > 25
    printed = capsys.readouterr()
    assert "a = {}\n  b = {}\n".format(*xs[ys.argmin()]) in printed.out
    assert "no longer asks" not in printed.err


@pytest.mark.parametrize(("spec", "least"), [(".6e", 1e-12), (".0f", 0.18 + 1e-9)])
def test_rounding_neither_stalls_the_default_method_nor_ends_it_early(case, spec, least):
    variables = VARIABLES.replace("-1, 1", "-4, 5")
    case.write(files={"case.in": f"{{a:{spec}}} {{b:{spec}}}\n"})
    case.toml.write_text(f'command = ["./sim"]\ntemplates = "case.in"\nmax_evals = 33\n{variables}')
    assert case.run("--quiet") == 0
    ys = read_history(case.output / "checkpoint.jsonl")[1]
    assert len(ys) == 33 and ys.min() < least


def test_the_trials_about_a_start_are_rounded_too(case):
    variables = "[variables]\na = { bounds = [0, inf], start = 0.7 }\n"
    variables += "b = { bounds = [-inf, inf], start = 0 }"
    case.write(files={"case.in": "{a:.0e} {b:.1f}\n"}, variables=variables, max_evals=20).run()
    assert [row["failure"] for row in case.rows()] == [""] * 20


def test_a_number_that_outgrows_its_width_never_reaches_the_program(case):
    variables = VARIABLES.replace("-1, 1", "-0.1, 0.4", 1)  # -0.055 needs six columns
    case.write(files={"case.in": "{a:5.2g} {b}\n"}, variables=variables, max_evals=20).run()
    refused = [row for row in case.rows() if "not run: {a:5.2g} in line 1" in row["failure"]]
    assert refused and case.runs() == 20 - len(refused)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"files": {"case.in": "{b} {a}\n"}}, "case.in"),
        ({"files": {"mesh": "finer"}}, "mesh"),
        ({"copy": []}, "mesh"),
    ],
)
def test_changed_inputs_are_another_problem(case, capsys, change, name):
    keys = {"files": {"mesh": "coarse"}, "copy": ["mesh"]}
    assert case.write(**keys).run() == 0
    before = (case.output / "checkpoint.jsonl").read_bytes()
    assert case.write(**keys | change).run("--max-evals", "4") == 2
    assert f"the input file {name} has been changed" in capsys.readouterr().err
    assert (case.output / "checkpoint.jsonl").read_bytes() == before
    assert case.write(**keys).run("--max-evals", "4") == 0


def test_a_run_without_inputs_writes_the_header_that_it_always_did(tmp_path):
    (project := Project(tmp_path)).write().run()
    header = json.loads((project.output / "checkpoint.jsonl").read_text().splitlines()[0])
    assert " ".join(header["run"]) == (
        "names command value_file value_pattern bounds log_scale method seed options"
    )


def test_an_edit_during_a_run_does_not_reach_it(case):
    script = "cat mesh; echo 2 > ../../../mesh; rm -f ../../../case.in"
    case.write(script, {"mesh": "1"}, copy=["mesh"]).run()
    assert [row["value"] for row in case.rows()] == ["1.0"] * 3


def test_doubtful_text_and_a_path_to_the_unfilled_template_get_notes(case, capsys):
    case.write(files={"case.in": "{a} {b}\n{ a }"}, command=["./sim", "case.in", "{here}/case.in"])
    assert case.run("--quiet") == 0
    kept, unfilled = capsys.readouterr().err.splitlines()
    assert "{ a } in line 2 of case.in" in kept and "names the template itself" in unfilled


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"files": {"case.in": "{a} {b} {c}"}}, "{c} in line 1 of case.in names no variable"),
        ({"files": {"case.in": "{a} ${b}"}}, "no template has that field. Kept as text: ${b}"),
        ({"files": {"case.in": "{{a}} {{b}}"}}, "has no field such as {name}"),
        ({"files": {"case.in": "{a:5.3f} {b}"}}, "cannot hold -1.000 in a width of 5"),
        ({"files": {"case.in": "{a:12} {b}"}}, "in a width of 12"),
        (
            {"command": ["./sim", "{a:.1f}"], "variables": VARIABLES.replace("-1, 1", "0, 0.01")},
            "too coarse",
        ),
        (
            {
                "command": ["./sim", "{a:.1f}"],
                "variables": VARIABLES.replace("] }", "], start = 0.12 }"),
            },
            "would write 0.12 as 0.1",
        ),
        ({"templates": ["cas.in"]}, "there is no file"),
        ({"copy": ["*.msh"]}, "there is no file"),
        ({"copy": [3]}, "must be a list such as"),
        ({"lines": 'copy = [{ from = "sim", to = "in/../../sim" }]'}, "outside the working folder"),
        ({"lines": 'copy = [{ from = "sim", to = "/sim" }]'}, "outside the working folder"),
        ({"lines": 'copy = [{ from = "sim", to = "case.in/x" }]'}, "need the name case.in"),
        ({"lines": 'copy = [{ from = "sim", to = "case.in" }]'}, "need the name case.in"),
        ({"lines": 'copy = [{ from = "sim", as = "x" }]'}, "unknown key in copy, 'as'"),
        ({"lines": 'templates = [{ from = "case.in", field = "$name" }]'}, "between marks"),
        ({"value_file": "case.in"}, "could be taken for a result"),
        ({"retries": -1}, "retries must be"),
        ({"retry_delay": "1m"}, "retry_delay must be"),
        ({"min_gain": 0.1}, "needs patience"),
    ],
)
def test_bad_inputs_get_one_line_and_no_run(case, capsys, keys, complaint):
    assert case.write(**keys).run() == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line
    assert not case.output.exists()


def test_retries_get_fresh_folders_and_are_counted_apart(case, capsys):
    script = 'case "$PWD" in *02) : > case.in; exit 7;; *02-2) exit;; *03|*03-?) exit 9;; esac'
    case.write(f"{script}; {FROM_FILE}", retries=2)
    assert case.run() == case.run("--max-evals", "4", "--retries", "0") == 0
    assert [(row["folder"][-4:], row["failure"]) for row in case.rows()] == [
        ("0001", ""),
        ("02-3", ""),
        ("03-3", "exit code 9"),
        ("0004", ""),
    ]
    printed = capsys.readouterr()
    assert "after 4 evaluations (1 failed)" in printed.out and case.runs() == 8
    assert printed.out.count("for retries: 4") == 2
    assert "evaluation 2 was tried again: exit code 7" in printed.err


def test_an_interruption_ends_the_wait_for_a_retry(case):
    script = f"kill -{signal.SIGTERM:d} {os.getpid()}; exit 1"
    assert case.write(script, retries=3, retry_delay=86_400).run() == 130
    assert case.runs() == 1


def test_a_stagnant_run_stops_and_goes_on_with_more_patience(case, capsys):
    assert case.write("echo 1", patience=4, max_evals=50).run() == case.run() == 0
    assert "stagnated" in capsys.readouterr().out and case.runs() == 5
    assert case.run("--patience", "6") == 0 and case.runs() == 7
