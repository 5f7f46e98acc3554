"""`cedagp optimize`, with small shell scripts as the outside programs."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from projects import VARIABLES, Project
from support import QUICK, SQUARE

from cedagp_jax import minimize, read_history
from cedagp_jax.programs import program


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def assert_ends(pid):
    """Its parent is gone too, so it may linger as a zombie."""
    for _ in range(600):
        state = subprocess.run(["ps", "-o", "stat=", "-p", pid.strip()], capture_output=True).stdout
        if state.strip()[:1] in (b"", b"Z"):
            return
        time.sleep(0.05)
    pytest.fail(f"process {pid} is still running")


def test_a_resumed_parallel_run_is_the_run_of_minimize(project, capsys):
    assert project.write(max_evals=20, workers=3).run() == 0
    assert project.run("--max-evals", "40", "--workers", "1") == 0
    expected = minimize(lambda x: np.sum((x - 0.3) ** 2), SQUARE, max_evals=40, **QUICK)
    xs, ys = read_history(project.output / "history.csv", ["a", "b"])
    np.testing.assert_array_equal(xs, expected.xs)
    np.testing.assert_allclose(ys, expected.ys, rtol=1e-14)
    assert len(list((project.output / "evaluations").iterdir())) == 40
    printed = capsys.readouterr()
    assert f"a = {expected.x[0]}" in printed.out and "40/40" in printed.err


def test_arguments_reach_the_program_as_text_in_its_own_folder(project):
    command = ["sim", "--a={a}", "{b}", "{{x}} $HOME; *", "{here}"]
    project.write('printf "%s\\n" "$@" > seen; echo 1', command=command).run()
    for row in project.rows():
        seen = (project.output / row["folder"] / "seen").read_text().splitlines()
        assert seen == [f"--a={row['a']}", row["b"], "{x} $HOME; *", str(project.folder)]


@pytest.mark.parametrize(
    ("script", "keys"),
    [
        ("echo 9; printf ' 2.5d0 \\r\\n\\n'", {}),
        ("echo 'f = 9'; echo 'f = 2.5 J'; echo 'took 3'", {"value_pattern": r"^f = (\S+)"}),
        ("echo 2.5 > out.dat; echo 9", {"value_file": "out.dat"}),
        ("echo 'loss = 25e-1'", {"value_pattern": "loss = ([-0-9.]+)"}),
        ("printf '\\033[1;32m2.5\\033[0m\\n'", {}),
    ],
)
def test_where_the_value_is_read(project, script, keys):
    project.write(script, **keys).run()
    assert [row["value"] for row in project.rows()] == ["2.5"] * 3


@pytest.mark.parametrize(
    ("script", "keys", "failure"),
    [
        ("echo 1; exit 3", {}, "exit code 3"),
        ("kill -KILL $$", {}, "killed by signal 9"),
        ("echo 'took 3 s'", {}, "not a number: 'took 3 s'"),
        ("echo NaN", {}, "the value was nan"),
        ("echo 1", {"value_pattern": "f=(.*)"}, "no match"),
        ("echo 1", {"value_file": "out.dat"}, "cannot read out.dat"),
    ],
)
def test_a_failure_is_explained_and_its_stderr_kept(project, capsys, script, keys, failure):
    assert project.write(f"echo diverged >&2; {script}", **keys).run("--quiet") == 1
    assert failure in capsys.readouterr().err
    for row in project.rows():
        assert failure in row["failure"] and not row["value"]
        assert (project.output / row["folder"] / "stderr.txt").read_text() == "diverged\n"


def test_a_timeout_ends_the_whole_process_group(project):
    project.write("sleep 600 & echo $! > child; wait", timeout=1, max_evals=1).run()
    (row,) = project.rows()
    assert "timed out after 1 s" in row["failure"]
    assert_ends((project.output / row["folder"] / "child").read_text())


FAMILY = """
import os, signal, sys, time
role = "parent"
if os.fork() == 0:
    role = "child"
    {leaving}
signal.signal(signal.SIGTERM, lambda *_: open(role + ".asked", "w").close())
open(role, "w").write(str(os.getpid()))
time.sleep(600)
"""


@pytest.mark.parametrize(
    "leaving", ["os.setpgid(0, 0)", "os.setsid()", "os.setpgid(0, 0); os.fork() and os._exit(0)"]
)
def test_a_timeout_asks_then_kills_children_that_left_the_group(project, monkeypatch, leaving):
    def time_out_once_started(process, timeout=None):
        if timeout is None:
            return wait(process)
        while not all((folder / role).exists() for role in ("parent", "child")):
            assert process.poll() is None
            time.sleep(0.01)
        raise subprocess.TimeoutExpired(process.args, timeout)

    wait, folder = subprocess.Popen.wait, project.output / "evaluations" / "000001"
    command = [sys.executable, "-S", "-c", FAMILY.format(leaving=leaving), "{a}", "{b}"]
    with monkeypatch.context() as patch:
        patch.setattr(program, "GRACE_SECONDS", 0.5)
        patch.setattr(subprocess.Popen, "wait", time_out_once_started)
        project.write(command=command, timeout=9, max_evals=1).run()
    assert "timed out" in project.rows()[0]["failure"]
    for role in ("parent", "child"):
        assert (folder / f"{role}.asked").exists()
        assert_ends((folder / role).read_text())


@pytest.mark.parametrize("script", ["rm stderr.txt; exit 3", 'rm -r "$PWD"; exit 3'])
def test_a_program_may_delete_its_files(project, script):
    assert project.write(script).run() == 1
    assert [row["failure"] for row in project.rows()] == ["exit code 3"] * 3


@pytest.mark.parametrize("keys", [{}, {"value_pattern": "f = (.*)", "workers": 4}])
def test_a_program_that_never_gives_a_value_is_stopped(project, capsys, keys):
    assert project.write("echo 'Results are in out.dat'", max_evals=200, **keys).run() == 1
    assert len(project.rows()) <= 20
    (verdict,) = (line for line in capsys.readouterr().out.splitlines() if "Stopped" in line)
    assert "never gave a value" in verdict and "'Results are in out.dat'" in verdict


@pytest.mark.parametrize("script", ["exit 1", "echo nan", 'case "$PWD" in *02) echo 1;; esac'])
def test_other_failures_do_not_stop_a_run(project, script):
    project.write(script, max_evals=25).run()
    assert len(project.rows()) == 25


def test_argparse_takes_small_negative_numbers_with_all_their_digits(project):
    code = "import argparse; p = argparse.ArgumentParser(); p.add_argument('--a', type=float); "
    code += "p.add_argument('b', type=float); print(repr(p.parse_args().a))"
    variables = "[variables]\na = { bounds = [-9e-5, -1e-5] }\nb = { bounds = [-1e30, -1e20] }"
    command = [sys.executable, "-S", "-c", code, "--a", "{a}", "{b}"]
    assert project.write(variables=variables, command=command).run() == 0
    assert [row["value"] for row in project.rows()] == [row["a"] for row in project.rows()]


def test_being_terminated_ends_the_programs_and_keeps_the_rest(project):
    hang = f"echo $$ > ../../hung; kill -{signal.SIGTERM:d} {os.getpid()}; sleep 600"
    project.write(f'case "$PWD" in *000003) {hang};; esac; echo 1')
    assert project.run() == 130
    assert_ends((project.output / "hung").read_text())
    assert len(project.rows()) == 2
    assert project.run() == 0
    assert project.rows()[2]["folder"] == "evaluations/000003-2"


def test_a_command_that_cannot_start_stops_the_run_and_can_be_mended(project, capsys):
    assert project.write(command=["./smi", "{a}", "{b}"]).run("--quiet") == 2
    assert "cannot start" in capsys.readouterr().err
    assert len(list((project.output / "evaluations").iterdir())) == 1
    assert project.write().run() == 0


@pytest.mark.parametrize("keys", [{"command": ["./sim", "{b}", "{a}"]}, {"value_pattern": "(.)"}])
def test_another_command_or_value_is_another_problem(project, capsys, keys):
    project.write().run()
    assert project.write(**keys).run() == 2
    assert "another problem" in capsys.readouterr().err


def test_a_file_that_the_program_will_not_find_gets_a_hint(project, capsys):
    project.write(command=["sh", "sim", "{a}", "{b}"]).run()
    assert '"{here}/sim"' in capsys.readouterr().err


def test_open_bounds_and_a_warm_start_that_reaches_outside(project, capsys):
    variables = "[variables]\na = { bounds = [0.5, inf], start = 1 }\n"
    variables += "b = { bounds = [-inf, inf], start = 2 }"
    project.write(variables=variables, warm_start="old.csv", max_evals=9)
    (project.folder / "old.csv").write_text("a,b,value\n0.3,0.3,0\n")
    assert project.run("--quiet") == project.run("--quiet", "--max-evals", "12") == 0
    printed = capsys.readouterr()
    assert "never the answer: 1 of" in printed.err and "a = 0.3\n" not in printed.out
    assert len(project.rows()) == 13


def test_warm_start_scale_and_start_from_files_saved_on_windows(project):
    variables = "[variables]\na = { bounds = [1e-9, 1], scale = 'log', start = 1 }\n"
    variables += "b = { bounds = [-1, 1], start = 0 }"
    project.write(variables=variables, warm_start="old.csv", warm_start_value="cost", max_evals=9)
    project.toml.write_text(project.toml.read_text(), encoding="utf-16", newline="\r\n")
    (project.folder / "old.csv").write_text("Trials\nCost;B;A\n0,5;-0,25;0,1\n", "utf-8-sig")
    assert project.run() == 0
    xs, ys = read_history(project.output / "checkpoint.jsonl", ["b", "a"])
    assert xs[:2].tolist() == [[-0.25, 0.1], [0, 1]] and ys[0] == 0.5 and len(ys) == 10
    assert np.median(xs[2:, 1]) < 0.01


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"command": "./sim {a} {b}"}, "list of strings"),
        ({"command": ["./sim", "{a}", "{B}"]}, "unknown placeholder {B}"),
        ({"command": ["./sim", "{a}"]}, "never passes {b}"),
        ({"max_eval": 3}, "did you mean 'max_evals'"),
        ({"timeout": "1h"}, "timeout must be a positive number"),
        ({"value_pattern": "f = .*"}, "one group"),
        ({"warm_start": "nowhere.csv"}, "nowhere.csv"),
        ({"variables": ""}, "needs a table [variables]"),
        ({"variables": "[variables"}, "not valid TOML"),
        ({"variables": f"{VARIABLES}\nworkers = 2"}, "above the first [table]"),
        ({"variables": VARIABLES.replace("-1, 1", "1, -1")}, "bounds of a are reversed"),
        ({"variables": VARIABLES.replace("] }", "], scale = 'ln' }")}, "valid: linear, log"),
        ({"variables": VARIABLES.replace("] }", "], start = 0 }", 1)}, "b has no start"),
        ({"variables": VARIABLES.replace("b =", "value =")}, "cannot be named 'value'"),
    ],
)
def test_a_bad_problem_file_gets_one_line_and_no_run(project, capsys, keys, complaint):
    assert project.write(**keys).run() == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line
    assert not project.output.exists()
