"""A result and its checkpoint are read alike, and ranked as their run ranks them."""

import pickle
import runpy
import shutil

import numpy as np
import pytest
from saved_runs import evaluation, numbered, save
from scipy.optimize import OptimizeResult
from support import FIXTURES

from cedagp_jax import minimize
from cedagp_jax.analysis import findings
from cedagp_jax.analysis.findings import causes_of, findings_of

RELEASE = FIXTURES / "4bb19db"
CALLS = runpy.run_path(RELEASE / "calls.py")["CALLS"]


@pytest.mark.parametrize("name", [name for name in CALLS if name != "noisy"])  # that one compiles
def test_a_result_its_checkpoint_and_a_bare_copy_agree_with_the_run(name, tmp_path):
    (fun, keywords), path = CALLS[name], shutil.copy(RELEASE / f"{name}.jsonl", tmp_path)
    result = minimize(fun, max_evals=40, checkpoint=path, **keywords)
    kept = pickle.loads(pickle.dumps(result))
    for run in map(findings_of, (path, kept, OptimizeResult(result))):
        assert run.xs[run.best].tolist() == result.x.tolist()
        assert run.best_so_far[-1] == result.fun and run.failed.sum() == result.nfail
    assert findings_of(kept).paid[-1] == 40
    assert findings_of(kept).problem.box.log.any() == (name == "failures")


def test_the_best_is_feasible_and_within_the_bounds_whatever_the_order(tmp_path):
    rows = [
        evaluation(9, [0.4], 3, constraints=[-1]),
        evaluation(1, [2.0], -9, constraints=[-1], given=True),
        evaluation(4, [0.2], 5, constraints=[0]),
        evaluation(7, [0.3], "lost"),
        evaluation(2, [0.1], -5, constraints=[0.5]),
    ]
    run = findings_of(save(tmp_path / "run", [[0, 1]], rows, expensive_constraints=[[None, 0]]))
    np.testing.assert_array_equal(run.best_so_far, [np.nan, np.nan, 5, 5, 3])
    assert run.paid.tolist() == [0, 1, 2, 3, 4] and run.history.best.number == 9


def test_a_warm_start_is_not_trusted_with_constraints_that_the_file_lacks(tmp_path):
    written = {
        "inequalities": [[[1], [None, 0.8]]],
        "equalities": [],
        "nonlinear_limits": [[[0, 1]]],
    }
    rows = [evaluation(1, [0.5], 1, given=True), evaluation(2, [0.9], 2), evaluation(3, [0.1], 3)]
    run = findings_of(save(tmp_path / "run", [[0, 1]], rows, constraints=written))
    assert run.best == 2 and run.unchecked.tolist() == [True, False, False]


def test_a_line_that_is_finished_during_the_reading_is_no_damage(tmp_path, monkeypatch):
    path = save(tmp_path / "run", [[0, 1]], numbered([[0], [1]], [1, 2]))
    whole, read = path.read_bytes(), findings.read_checkpoint
    path.write_bytes(whole[:-1])

    def overtaken(path):
        path.write_bytes(whole)
        monkeypatch.setattr(findings, "read_checkpoint", read)
        raise ValueError("damaged")

    monkeypatch.setattr(findings, "read_checkpoint", overtaken)
    assert findings_of(path).values.tolist() == [1, 2]


def test_failures_are_grouped_by_cause_and_not_by_their_numbers(tmp_path):
    messages = [
        "exit code 1; stderr: diverged at t=0.5 in [ 1.  -2.5]",
        "exit code 2",
        "exit code 1; stderr: diverged at t=1.5e-07 in [0.25 3.  ]",
        "exit code 3",
    ]
    rows = [
        *numbered([[0]] * 4, messages),
        evaluation(5, [0], 1, extra={"retried": [{"failure": "exit code 3"}]}),
        evaluation(6, [0], "exit code 2", given=True),
    ]
    causes = causes_of(findings_of(save(tmp_path / "run", [[0, 1]], rows)).history)
    assert [(each.message, each.failed, each.retried, each.vary) for each in causes] == [
        (messages[0], [1, 3], [], True),
        ("exit code 3", [4], [5], False),
        ("exit code 2", [2], [], False),
    ]


def test_what_is_no_run_is_refused():
    with pytest.raises(ValueError, match="a result of minimize"):
        findings_of(OptimizeResult(x=[1], fun=2))
    with pytest.raises(ValueError, match="list the 3 variables"):
        findings_of(RELEASE / "plain.jsonl", names="abc")
