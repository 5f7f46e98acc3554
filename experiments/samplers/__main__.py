"""Rewrite the tables of docs/results/features.md. It resumes where it stopped.

python -m experiments.samplers                     (needs the `peers` extra)
python -m experiments.samplers --peers TPE CMA-ES  (records their missing runs)

`--peers GP` needs torch and greenlet too.
"""

import argparse
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from cedagp_jax.analysis.contenders import TARGETS
from experiments.runner import (
    Runs,
    markdown,
    publish,
    record_peer,
    run_contender,
    run_one,
)
from experiments.samplers.studies import BUDGETS, MINIMIZE, OURS, on_bbob, pace
from experiments.suites import Suite

PAGE = "features.md"
PEERS = ["TPE", "CMA-ES", "GP"]
SUITES = [Suite("bbob", 5, 300, range(1, 3)), Suite("bbob", 10, 300, range(1, 2))]
# The GP sampler takes fifty times as long as the others, so it gets a part of the runs.
FOR_GP = Suite("bbob", 5, 100, range(1, 2))
GP_FUNCTIONS = range(4, 25, 4)
WORKERS = 4


def bbob_runs(name: str, suite: Suite, functions: Sequence[int] = (), workers: int = 1) -> Runs:
    return {
        f"{f}-{i}": functools.partial(on_bbob, name, suite, f, i, workers)
        for i in suite.instances
        for f in functions or suite.functions
    }


def outcomes(name: str, folder: str, runs: Runs) -> list[dict]:
    """Ours are run if need be. A peer's are read from its record."""
    found = run_contender(name, f"optuna-{folder}", runs)
    return [found[run] for run in runs]


def share(found: list[dict], budget: int) -> str:
    reached = [np.sum(np.array(each["hits"]) <= budget) for each in found]
    return f"{np.mean(reached) / len(TARGETS):.3f}"


def continuous() -> str:
    def rows(suite: Suite, names: list[str], functions: Sequence[int] = ()) -> Iterator[list]:
        found = [outcomes(name, suite.name, bbob_runs(name, suite, functions)) for name in names]
        for budget in (budget for budget in BUDGETS if budget <= suite.budget):
            cells = [share(each, budget) for each in found] + [""] * ("GP" not in names)
            yield [suite.dim, len(found[0]), budget, *cells]

    names = [OURS, MINIMIZE, *PEERS]
    table = [row for suite in SUITES for row in rows(suite, names[:-1])]
    header = ["Variables", "Runs", "Trials", f"`{OURS}`", f"`{MINIMIZE}`", *PEERS]
    return markdown(header, [*table, *rows(FOR_GP, names, GP_FUNCTIONS)])


def shared() -> str:
    suite = SUITES[0]._replace(instances=range(1, 2))
    rows = []
    for workers, folder in (1, suite.name), (WORKERS, f"{suite.name}-shared"):
        found = outcomes(OURS, folder, bbob_runs(OURS, suite, workers=workers))
        rows.append([workers, *(share(found, budget) for budget in BUDGETS)])
    return markdown(["Samplers on one storage", *(f"{n} trials" for n in BUDGETS)], rows)


def cost() -> str:
    seconds = run_one("samplers/pace", lambda: pace(3000))
    spans = (100, 300), (1000, 1200), (2800, 3000)
    cells = [f"{1e3 * np.mean(seconds[first:last]):.0f} ms" for first, last in spans]
    return markdown([f"Trials {first:,}-{last:,}" for first, last in spans], [cells])


def record_all(name: str, redo: bool) -> None:
    if name == "GP":
        return record_peer(
            name, f"optuna-{FOR_GP.name}", bbob_runs(name, FOR_GP, GP_FUNCTIONS), redo
        )
    for suite in SUITES:
        record_peer(name, f"optuna-{suite.name}", bbob_runs(name, suite), redo)


def main() -> None:
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=raw)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=[])
    parser.add_argument("--redo", action="store_true", help="make the peers' recorded runs again")
    args = parser.parse_args()
    for name in args.peers:
        record_all(name, args.redo)
    if args.peers:
        return
    for table in (continuous, shared, cost):
        publish(PAGE, table.__name__, table())


if __name__ == "__main__":
    main()
