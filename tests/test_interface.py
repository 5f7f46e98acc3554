"""A program written against a release keeps working: the interface may grow, and nothing else."""

import json
import runpy

import pytest
from interface import describe, result_fields
from support import FIXTURES

from cedagp_jax.programs.problem_file import read_problem


def accepts(new, old):
    """Whether the parameters `new` take every call that `old` took. See `interface._parameters`."""

    def by_place(parameters):
        return [each for each in parameters if each[0] not in ".*"]

    def widens(now, was):
        names = {was.rstrip("=")} | ({was.strip(".=")} if was[0] == "." else set())
        same = now.rstrip("=") in names or ("/" in was and now[0] not in ".*")
        return same and (now.endswith("=") or not was.endswith("="))

    kept = by_place(new)[: len(by_place(old))]
    if len(kept) < len(by_place(old)) or not all(map(widens, kept, by_place(old))):
        return False
    others = [each for each in new if each not in kept]
    for was in (each for each in old if each[0] in ".*"):
        if (now := next((each for each in others if widens(each, was)), None)) is None:
            return False
        others.remove(now)
    return all(each.endswith("=") or each[0] == "*" for each in others)


@pytest.mark.parametrize("release", ["4bb19db", "e36bbd5"])
def test_every_released_name_takes_its_released_calls(release):
    released, today = json.loads((FIXTURES / release / "interface.json").read_text()), describe()
    assert [name for name in released if name not in today] == []
    assert {
        name: today[name] for name in released if not accepts(today[name], released[name])
    } == {}


@pytest.mark.slow
def test_every_released_field_of_a_result_is_there():
    """A tuple that gained a field would no longer unpack. Params may gain some at their end."""
    released = json.loads((FIXTURES / "e36bbd5" / "results.json").read_text())
    today = result_fields()
    for name, fields in released.items():
        if name.startswith("tuple"):
            assert today[name] == fields
        elif name.startswith(("minimize", "compare")):
            assert set(today[name]) >= set(fields)
        else:
            assert today[name][: len(fields)] == fields


MANUAL = sorted((FIXTURES / "e36bbd5" / "manual").glob("*.py"))
# What the released pages said of their examples' results.
CLAIMS = {
    "readme": lambda result, runs, **_: result.fun <= 1e-8 and runs.curves.shape == (20, 1000),
    "sweep": lambda result, ys, **_: result.fun.shape == (2, 4) and len(ys) == 20,
    "results": lambda fit, **_: fit.x[0] == pytest.approx([2, 1.3], abs=0.01),
    "minimize": lambda decay, **_: decay.x == pytest.approx([2.5e-12, 1.3], rel=0.01, abs=0),
    "learning": lambda own, **_: own.options["kernel"].keywords["power"] != 1,
    "optuna": lambda study, **_: study.best_params["material"] == "steel",
}


@pytest.mark.slow
@pytest.mark.parametrize("program", MANUAL, ids=lambda path: path.stem)
def test_the_released_manuals_examples_run(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(program))
    assert program.stem not in CLAIMS or CLAIMS[program.stem](**names)


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        ("a b= .c=", True),
        ("a= b= d= .e= .c= **more", True),
        ("a b= c=", True),
        ("a .c=", False),
        ("a b=", False),
        ("a b .c=", False),
        ("a b= .c", False),
        ("x b= .c=", False),
        ("b= a= .c=", False),
        ("a d= b= .c=", False),
        ("a .b= .c=", False),
        ("a/ b= .c=", False),
        ("a b= .c= .d", False),
    ],
)
def test_the_pin_allows_only_additions(new, allowed):
    assert accepts(new.split(), ["a", "b=", ".c="]) is allowed


def test_every_released_key_of_a_problem_file_is_read(tmp_path):
    (tmp_path / "old.csv").write_text("a,n,cost,stress\n0.5,2,7,3\n")
    (tmp_path / "problem.toml").write_text((FIXTURES / "4bb19db" / "every_key.toml").read_text())
    problem = read_problem(tmp_path / "problem.toml", {})
    plan, rules = problem.plan, problem.rules
    assert problem.command.template == ["./simulate", "{a}", "{n}"]
    assert (plan.max_evals, plan.choice.name, plan.seed, plan.batch_size) == (
        50,
        "ceda-gp-plus",
        3,
        4,
    )
    assert plan.options == {"first_step": 0.1} and plan.problem.noisy
    assert (rules.target, rules.max_time, problem.workers) == (0.5, 600, 2)
    assert problem.attempts.timeout == 60
    assert problem.output == tmp_path / "kept" and plan.given[1].tolist() == [[7, 3]]
    assert problem.value.identity() == ["out.dat", r"cost = (\S+)"]
    assert problem.measured["stress"].identity() == ["stress.dat", r"stress = (\S+)"]
    assert plan.problem.start.tolist() == [0.5, 3] and plan.problem.box.log.tolist() == [
        True,
        False,
    ]
    identity = plan.identity()
    assert identity["integrality"] == [False, True]
    assert identity["expensive_constraints"] == [[1, 250]]
    assert identity["constraints"]["inequalities"] == [([1, 2], [0, 10])]
