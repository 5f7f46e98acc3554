"""Files that a release wrote open whole, and continue without paying again. Never rewrite them."""

import json
import operator
import pickle
import runpy
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES, Recorded, assert_same_history, changed

from cedagp_jax import (
    SweepResult,
    load_learned,
    load_prior,
    load_sweep,
    minimize,
    read_history,
    sweep,
)
from cedagp_jax.cli import main
from cedagp_jax.scheduling.proposer import Proposer
from cedagp_jax.surrogates import prior_gp

STORED = FIXTURES / "4bb19db"
CALLS = {
    f"{release}/{name}": call
    for release in ("4bb19db", "e36bbd5")
    for name, call in runpy.run_path(str(FIXTURES / release / "calls.py"))["CALLS"].items()
}
PAID = 40


def stored(name):
    """Points and outputs, read without the package."""
    records = map(json.loads, (FIXTURES / f"{name}.jsonl").read_text().splitlines())
    rows = sorted((row for row in records if "y" in row), key=lambda row: row["number"])
    ys = np.array([[row["y"], *row.get("constraints", [])] for row in rows], dtype=float)
    return np.array([row["x"] for row in rows]), ys.squeeze()


@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_opens_whole(name):
    xs, ys = read_history(FIXTURES / f"{name}.jsonl")
    assert len(xs) == PAID + ("warm_start" in CALLS[name][1])
    np.testing.assert_equal((xs, ys), stored(name))


# These share their compiled programs with other tests.
REAL = ["plain", "failures", "paper", "open_bounds", "asynchronous", "residuals"]
SEARCHES = [(name, "changed") for name in CALLS]
SEARCHES += [(name, "today's") for name in CALLS if name.split("/")[1] in REAL]


@pytest.mark.parametrize(("name", "search"), SEARCHES)
def test_a_checkpoint_continues_without_paying_again(name, search, tmp_path, monkeypatch, request):
    def resume(max_evals):
        return minimize(fun, max_evals=max_evals, checkpoint=path, **keywords)

    xs, ys = stored(name)
    if search == "changed":
        request.getfixturevalue("cheap_method")
        monkeypatch.setattr(Proposer, "ask", changed(Proposer.ask))
    fun, keywords = Recorded(CALLS[name][0]), CALLS[name][1]
    path = Path(shutil.copyfile(FIXTURES / f"{name}.jsonl", tmp_path / "run.jsonl"))
    written = path.read_bytes()
    with warnings.catch_warnings(record=True) as warned:
        warnings.filterwarnings("always", ".*as a warm start", RuntimeWarning)
        finished = resume(PAID)
        assert not fun.calls and path.read_bytes() == written
        np.testing.assert_equal((finished.xs, finished.ys), (xs, ys))
        longer = resume(PAID + 10)
    replayed = search == "changed" and not keywords.get("asynchronous")
    assert not replayed or any("as a warm start" in str(each.message) for each in warned)
    assert longer.nfev == PAID + len(fun.calls) == PAID + 10
    np.testing.assert_equal((longer.xs, longer.ys[: len(ys)]), (np.vstack([xs, *fun.calls]), ys))
    assert path.read_bytes().startswith(written) and longer.fun <= finished.fun
    if keywords.get("noisy"):
        assert np.allclose(finished.recommended_x, 0.3, atol=0.3)
    else:
        assert len(np.unique(longer.xs, axis=0)) == len(longer.xs)
    # From here on the replay matches, so a warning is an error.
    assert resume(PAID + 12).nfev == PAID + len(fun.calls) == PAID + 12
    assert_same_history(resume(PAID), resume(PAID + 12))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["4bb19db/plain", "4bb19db/noisy"])
def test_a_warm_restart_does_not_buy_its_opening_again(name, tmp_path):
    """The seed is the same, so a method that began anew would ask for the same points."""
    lines = (FIXTURES / f"{name}.jsonl").read_text().splitlines(keepends=True)
    path, fun = tmp_path / "run.jsonl", Recorded(CALLS[name][0])
    path.write_text("".join(line for line in lines if '"kind": "start"' not in line))
    result = minimize(fun, max_evals=PAID + 10, checkpoint=path, **CALLS[name][1])
    assert len(fun.calls) == 10
    assert not any(np.array_equal(x, old) for x in fun.calls for old in result.xs[:7])


@pytest.mark.parametrize("name", ["sweep_v1.npz", "sweep_checkpoint_v1"])
def test_a_sweep_of_format_1_opens_whole(name):
    """Both hold `eda` on the sphere, which fails where x[0] > 0.5, and everywhere for seed 7."""
    result = load_sweep(FIXTURES / name)
    assert result.method == "eda" and list(result.axes) == ["anchoring", "seed"]
    np.testing.assert_equal(result.axes, {"anchoring": [0.5, 1], "seed": [3, 7]})
    xs, ys = result.xs[:, 0], result.ys[:, 0]
    exact = np.where(xs[..., 0] > 0.5, np.nan, np.sum((xs - 0.3) ** 2, axis=-1))
    np.testing.assert_allclose(ys, exact)
    np.testing.assert_equal(result.curves[:, 0], np.fmin.accumulate(ys, axis=-1))
    np.testing.assert_equal(result.x[:, 0], xs[[0, 1], np.nanargmin(ys, axis=-1)])
    np.testing.assert_equal(result.fun.T, [np.nanmin(ys, axis=-1), [np.nan] * 2])
    np.testing.assert_equal(result.nfail.T, [np.isnan(ys).sum(axis=-1), [40, 40]])
    assert np.all(result.nfev == 40) and np.all(result.spent == [30, 40])
    assert result.diagnostics.spread.shape == (2, 2, 2) and not result.diagnostics.rebuilt.any()


@pytest.mark.parametrize("name", ["sweep.npz", "sweep"])
def test_the_released_sweep_opens_whole(name):
    folder = FIXTURES / "e36bbd5"
    result = load_sweep(folder / name)
    np.testing.assert_equal(result.axes, {"anchoring": [0.5, 1.5], "seed": [0, 1, 2]})
    assert result.fun.tolist() == json.loads((folder / "sweep.json").read_text())
    with np.load(folder / "sweep.npz") as file:
        for member in json.loads(file["header.json"])["arrays"]:
            np.testing.assert_array_equal(operator.attrgetter(member)(result), file[member])


def test_the_released_sweeps_checkpoint_is_not_resumed_by_a_changed_search(tmp_path):
    folder = Path(shutil.copytree(FIXTURES / "e36bbd5" / "sweep", tmp_path / "sweep"))
    written = {path: path.read_bytes() for path in folder.glob("*.npz")}
    call = {"seeds": 4, "max_evals": 100, "keep_points": True, "grid": {"anchoring": [0.5, 1.5]}}
    call |= {"options": {"population": 20, "elites": 2}, "checkpoint": folder}
    with pytest.raises(ValueError, match=r"belongs to another sweep.*load_sweep still reads"):
        sweep(lambda x: ((x - 0.3) ** 2).sum(), [(-1, 1)] * 3, "eda", **call)
    assert {path: path.read_bytes() for path in folder.glob("*.npz")} == written


def test_pickled_sweeps_of_the_release_load():
    paper, plus = pickle.loads((FIXTURES / "e36bbd5" / "sweeps.pickle").read_bytes())
    assert type(paper) is type(plus) is SweepResult
    np.testing.assert_equal(paper.fun, paper.ys.min(axis=1))
    assert paper.diagnostics.rebuilt.shape == paper.spent.shape
    assert plus.diagnostics.runs.shape == plus.spent.shape


@pytest.mark.parametrize(("warp", "mean"), [(0, -0.0544476883237075), (1, -0.012752377126870051)])
def test_a_prior_of_format_1_predicts_as_it_did(warp, mean):
    prior = load_prior(FIXTURES / "prior_v1.npz")
    assert repr(prior) == "Prior(2 variables, held-out loss -2.00, -2.13 without it)"
    x, y = np.array([[0.1, 0.2], [0.5, 0.4], [0.9, 0.3], [0.3, 0.8]]), np.array([1.0, 0, 4, 3])
    posterior = prior_gp.condition(prior.gp, x, y, warp=warp)
    predicted = prior_gp.predict(prior.gp, posterior, np.array([[0.4, 0.4]]))
    np.testing.assert_allclose(predicted.mean, [mean])


def test_learned_settings_of_format_1_open_whole():
    learned = load_learned(FIXTURES / "learned_v1.npz")
    options = dict(learned.options)
    kernel = options.pop("kernel")
    assert options == {"population": 30, "beta": -0.25}
    assert (kernel.func.__name__, kernel.keywords) == ("whole_and_parts", {"share": 0.5})
    np.testing.assert_equal(dict(learned.path), {"beta": [0.3, -0.25]})
    np.testing.assert_equal(learned.curve, [3])
    np.testing.assert_equal([learned.before, learned.after], [[2, np.inf], [1, 1.5]])


def layout(value):
    """The names and types in a JSON value. A list has those of its first item."""
    if isinstance(value, dict):
        return {(name, *rest) for name in value for rest in layout(value[name])} | {(dict,)}
    if isinstance(value, list):
        return {(list, *rest) for rest in layout(value[0])}
    return {(type(value),)}


def test_cedagp_run_still_writes_the_stored_fields(tmp_path):
    command = "run griewank --method eda --seeds 2 --moved --max-evals 600 --quiet --json"
    assert main([*command.split(), str(tmp_path / "run.json")]) == 0
    old, new = (json.loads((folder / "run.json").read_text()) for folder in (STORED, tmp_path))
    assert layout(old) <= layout(new)
    for name in ("format_version", "function", "bounds", "shifts", "method", "seeds", "nfev"):
        assert new[name] == old[name]
    for name in ("x", "fun", "curves"):
        assert np.shape(new[name]) == np.shape(old[name])
