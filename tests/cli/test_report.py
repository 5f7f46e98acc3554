"""`cedagp report` says what the checkpoint holds, keeps text as text, and touches nothing."""

import base64
import contextlib
import json
import os
from html.parser import HTMLParser

import numpy as np
import pytest
from projects import Project
from saved_runs import closing_in, evaluation, identity, numbered, save
from scipy.optimize import curve_fit
from support import FIXTURES

from cedagp_jax.cli import main, report_figures
from cedagp_jax.cli.report_markup import Markup
from cedagp_jax.programs.problem_file import read_problem
from cedagp_jax.records.checkpoint import Checkpoint
from cedagp_jax.records.checkpoint_format import Start, evaluation_line
from cedagp_jax.space.guess import Guess

LINE, THREE = [[0, 1]], numbered([[0.1], [0.5], [0.9]], [3, 1.25, 2])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(path.read_text("utf-8"))
        self.text = "".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.fixture
def report(monkeypatch, tmp_path):
    """Without the pictures, which take all the time."""
    for picture in "progress", "residuals", "variables":
        monkeypatch.setattr(report_figures, picture, lambda *_: Markup())

    def page_of(run):
        assert main(["report", str(run), "--html", str(tmp_path / "page.html")]) == 0
        return Page(tmp_path / "page.html")

    return page_of


def test_a_whole_page_stands_alone_and_keeps_users_text_as_text(tmp_path):
    names = ['"><script>alert(1)</script>', "$x$ 層 &amp;"]
    failure, xs = "</code><img src=x onerror=alert(1)> \ud800\u202e", closing_in(60, 2)
    rows = numbered(xs, [failure, *((xs[1:] - 0.3) ** 2 @ [0.2, 1])])
    path = save(tmp_path / "<i>.jsonl", LINE * 2, rows, names=names, command=["</td><iframe>"])
    assert main(["report", str(path)]) == 0
    page = Page(tmp_path / "<i>.html")
    assert not {"script", "iframe", "i", "a", "link"} & {tag for tag, _ in page.tags}
    # The best point, the shares with the weightier first, and the panels.
    assert [piece for piece in page.pieces if piece in names] == [*names, *names[::-1], *names]
    assert r"</code><img src=x onerror=alert(1)> \ud800\u202e" in page.pieces
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert [image["alt"] for image in images[1:]] == [f"The value against {n}" for n in names]
    for image in images:
        assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,"))[1:4] == b"PNG"


@pytest.mark.parametrize("path", sorted(FIXTURES.rglob("*.jsonl")), ids=lambda path: path.stem)
def test_every_released_checkpoint_is_reported(report, path):
    records = [json.loads(line) for line in path.read_text().splitlines()]
    valued = [each for each in records if each.get("y") is not None]
    best = min((r for r in valued if r.get("constraints", [0])[0] <= 0), key=lambda r: r["y"])
    page = report(path)
    assert f"{best['y']!r}, at evaluation {best['number']}" in page.text
    assert repr(best["x"][1]) in page.pieces
    assert ("partly luck" in page.text) == (path.stem == "noisy")


def test_a_run_in_progress_is_read_and_goes_on(report, tmp_path):
    path = tmp_path / "run" / "checkpoint.jsonl"
    with contextlib.closing(Checkpoint(path, identity(LINE))) as running:
        running.append(THREE[:2])
        with path.open("ab") as file:
            file.write(evaluation_line(evaluation(3, [0.9], -7))[:-9])
        before = path.read_bytes(), path.stat().st_mtime_ns, os.listdir(path.parent)
        assert "2 evaluations, 0 failed." in report(path.parent).pieces
        assert (path.read_bytes(), path.stat().st_mtime_ns, os.listdir(path.parent)) == before
        running.append(THREE[2:])
        assert "3 evaluations, 0 failed." in report(path).pieces


@pytest.mark.parametrize("keys", [{}, {"output": "kept/here"}])
def test_a_problem_file_leads_to_its_run(report, tmp_path, keys):
    project = Project(tmp_path).write(**keys)
    output = read_problem(project.toml, {}).output
    save(output / "checkpoint.jsonl", LINE, THREE)
    assert main(["report", str(project.toml)]) == 0
    assert "1.25" in Page(output / "report.html").pieces


@pytest.mark.parametrize(
    "target", ["run.html", "problem.toml", "hard.html", "soft.html", "new.lock"]
)
def test_only_a_report_is_ever_replaced(tmp_path, target, capsys):
    run = save(tmp_path / "run.html", LINE, THREE)
    (tmp_path / "problem.toml").write_text("max_evals = 3")
    os.link(run, tmp_path / "hard.html")
    (tmp_path / "soft.html").symlink_to("problem.toml")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["report", str(run), "--html", str(tmp_path / target)]) == 2
    assert "will not" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("run.jsonl", b"", "holds no evaluation yet"),
        ("history.csv", b"a,value\n1,2\n", "is not a checkpoint"),
        ("problem.toml", b"max_evals = 3", "problem.run has no checkpoint.jsonl"),
        ("problem.toml", b"output = 3", "output must be a string"),
        ("problem.toml", b"output =", "not valid TOML"),
    ],
)
def test_what_holds_no_run_is_refused(tmp_path, capsys, name, content, complaint):
    (tmp_path / name).write_bytes(content)
    assert main(["report", str(tmp_path / name)]) == 2
    assert complaint in capsys.readouterr().err and os.listdir(tmp_path) == [name]


INFEASIBLE = [evaluation(1, [0], 1, constraints=[4]), evaluation(2, [1], 9, constraints=[2.5])]
OPEN = {"bounds": [[0, None]], "start": Start(1, 1, Guess(np.ones(1), np.ones(1)))}


@pytest.mark.parametrize(
    ("rows", "more", "words"),
    [
        ([], {}, "No evaluation has finished yet."),
        (numbered([[0], [1]], ["exit code 3"] * 2), {}, "Every evaluation failed."),
        (INFEASIBLE, {"expensive_constraints": [[None, 2]]}, "breaks a constraint by 0.5."),
        (numbered([[0], [0], [1]], [1, 4, 3]), {"noisy": True}, "2 observations average 2.5."),
        (numbered([[1], [1e18]], [0, -1]), OPEN, "x[0] ran out to 1e+18"),
        (numbered([[2]], [1]), {"bounds": [[2, 2]]}, "pinned"),
    ],
)
def test_the_page_says_what_is_amiss(report, tmp_path, rows, more, words):
    assert (
        words in report(save(tmp_path / "run", evaluations=rows, **{"bounds": LINE, **more})).text
    )


def test_a_fit_has_the_standard_errors_of_scipy(report, tmp_path):
    random, t = np.random.default_rng(0), np.linspace(0, 4, 20)
    data = 0.5 * t + 0.3 + 0.05 * random.normal(size=20)
    best, covariance = curve_fit(lambda t, a, b: a * t + b, t, data)
    xs = np.vstack([best, best + 1e-3 * random.normal(size=(12, 2))])
    misses = [a * t + b - data for a, b in xs]
    rows = [evaluation(i + 1, xs[i], r @ r, residuals=r) for i, r in enumerate(misses)]
    page = report(save(tmp_path / "run", LINE * 2, rows, residuals=True))
    errors = [f"± {error:.2g}" for error in np.sqrt(np.diag(covariance))]
    assert [piece for piece in page.pieces if piece.startswith("±")] == errors
