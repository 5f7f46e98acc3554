"""The two ends of each problem's score: what random search finds, and the best known value."""

import csv
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import differential_evolution

from experiments.contenders import spend
from experiments.real.catalogue import MOVED
from experiments.runner import write_whole
from experiments.suites import Problem

SCALES = Path(__file__).parent / "data" / "scales.csv"
LONG_RUN = 30_000


def _rows() -> dict[str, dict[str, str]]:
    return {row["problem"]: row for row in csv.DictReader(SCALES.read_text().splitlines())}


def decades(name: str, found: ArrayLike) -> np.ndarray:
    """How many decades closer to the best value than 100 random points, from 0 to 3."""
    random, best = (float(_rows()[name][end]) for end in ("random", "best"))
    share = np.nan_to_num((np.asarray(found, float) - best) / (random - best), nan=1.0)
    return np.log10(1 / np.clip(share, 1e-3, 1))


def measure(name: str, problem: Problem) -> None:
    """Find both ends and save them. A lower `best` that is already known stays.

    A moved mirror's box still holds the best known design, so it knows that value too.
    """
    lower, upper = np.transpose(problem.bounds)
    rows = _rows()
    points = np.random.default_rng(0).uniform(lower, upper, (101, 100, len(lower)))
    random = np.median(np.nanmin(np.apply_along_axis(problem.fun, 2, points), axis=1))
    lowest = [np.nanmin(spend(p, problem, LONG_RUN, 0).errors) for p in ("IPOP-CMA-ES", "SLSQP")]
    evolved = differential_evolution(
        lambda x: np.fmin(problem.fun(x), 1e10),
        problem.bounds,
        popsize=5,
        maxiter=LONG_RUN // (5 * len(lower)),
        tol=0,
        seed=0,
    )
    known = [float(rows[key]["best"]) for key in (name, MOVED.get(name)) if key in rows]
    best = min(*lowest, evolved.fun, *known)
    print(f"{name}: random {random:.6g}, best {best:.6g}", flush=True)
    rows[name] = {"problem": name, "variables": len(lower), "random": random, "best": best}
    lines = [rows[name].keys(), *(row.values() for row in rows.values())]
    write_whole(SCALES, "".join(",".join(map(str, line)) + "\n" for line in lines))
