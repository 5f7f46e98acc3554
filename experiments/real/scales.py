"""The two ends of each problem's score: what random search finds, and the best known value."""

import csv
import functools
import time

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from experiments.contenders import spend
from experiments.real.catalogue import problem
from experiments.runner import RECORDED, run_all, write_whole

SCALES = RECORDED / "real" / "scales.csv"
_LONG_RUN = 30_000  # evaluations
_SECONDS = 15.0  # in the objective, after which a long run or the sampling is cut short


def read() -> dict[str, dict[str, str]]:
    return {row["problem"]: row for row in csv.DictReader(SCALES.read_text().splitlines())}


def decades(name: str, found: ArrayLike) -> np.ndarray:
    """How many decades closer to the best value than 100 random points, from 0 to 3."""
    random, best = (float(read()[name][end]) for end in ("random", "best"))
    share = np.nan_to_num((np.asarray(found, float) - best) / (random - best), nan=1.0)
    return np.log10(1 / np.clip(share, 1e-3, 1))


def measure(names: list[str]) -> None:
    """Find both ends and save them. A `best` that is already known is not sought again."""
    rows = read()
    runs = {name: functools.partial(_ends, name, rows.get(name, {}).get("best")) for name in names}
    found = run_all("scales", runs)
    _save(read() | found)


def lower(found: dict[str, float]) -> None:
    """Make a value that any run has `found` its problem's best, if it is lower."""
    rows = read()
    for name, value in found.items():
        rows[name]["best"] = repr(float(np.fmin(value, float(rows[name]["best"]))))
    _save(rows)


def _save(rows: dict[str, dict]) -> None:
    lines = [("problem", "variables", "centre", "random", "best"), *map(dict.values, rows.values())]
    write_whole(SCALES, "".join(",".join(map(str, line)) + "\n" for line in lines))


def _ends(name: str, known: str | None) -> dict:
    fun = problem(name).fun
    box = np.array(problem(name).bounds)
    centre = float(fun(box.mean(axis=1)))
    rng = np.random.default_rng(0)
    start = time.process_time()
    bests = []
    while len(bests) < 7 or (len(bests) < 101 and time.process_time() - start < _SECONDS / 4):
        bests.append(np.nanmin([fun(x) for x in rng.uniform(*box.T, (100, len(box)))]))
    affordable = int(_SECONDS * 100 * len(bests) / (time.process_time() - start))
    best = float(known or _lowest(name, min(_LONG_RUN, affordable)))
    random = float(np.median(bests))
    return {
        "problem": name,
        "variables": len(box),
        "centre": centre,
        "random": random,
        "best": best,
    }


def _lowest(name: str, budget: int) -> float:
    """The best of long runs of three methods that are not ours."""
    fun = problem(name).fun
    bounds = problem(name).bounds
    runs = (
        spend("IPOP-CMA-ES", problem(name), budget, 0),
        spend("SLSQP", problem(name), budget // 3, 0),
    )
    generations = budget // 2 // (5 * len(bounds))
    evolved = scipy.optimize.differential_evolution(
        lambda x: np.fmin(fun(x), 1e30), bounds, popsize=5, maxiter=generations, tol=0, seed=0
    )
    return min(evolved.fun, *(np.nanmin(run.errors) for run in runs))
