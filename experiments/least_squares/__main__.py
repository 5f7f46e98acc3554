"""Rewrite the tables of docs/results/fits.md. It resumes where it stopped.

python -m experiments.least_squares                 (needs the `peers` extra)
python -m experiments.least_squares --only cost     (on a quiet machine)

To use more cores, start the same command again: the processes share the runs.
"""

import argparse
import contextlib
import functools
import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from cedagp_jax.analysis.contenders import TARGETS
from experiments.least_squares import cost, errors, hard_cases, varied
from experiments.least_squares.catalogue import FAMILIES, Meter, make_fit
from experiments.least_squares.contenders import OURS, OWN, PEERS, SCALAR, Contender
from experiments.runner import markdown, publish, run_all
from experiments.suites import Finished

PAGE = "fits.md"
PER_VARIABLE = np.array([5, 10, 20, 50])
# The defaults were chosen on instances below 100.
INSTANCES = {"kinetics": 20, "curve fits": 10, "Moré-Wild": 5, "several minima": 20}
_FIRST_INSTANCE = 101
_KINETICS_BUDGET = 1000


def each_fit(folder: str, family: str, work: Callable[..., Any], most: int = 20) -> dict[str, list]:
    """What `work(fit, instance)` returns, for each fit of the family and each instance."""
    names = FAMILIES[family][1]
    instances = range(_FIRST_INSTANCE, _FIRST_INSTANCE + min(INSTANCES[family], most))

    def piece(name: str) -> list:
        return [work(make_fit(family, name, instance), instance) for instance in instances]

    pieces = {name: functools.partial(piece, name) for name in names}
    ours = not folder.startswith(tuple(PEERS))
    found = run_all(f"least_squares/{folder}/{family}", pieces, ours)
    return {name: found[name] for name in names}


def hits(label: str, contender: Contender, family: str) -> np.ndarray:
    """Evaluations, and variables, needed for each target: (2, fits, instances, 51)."""

    def run(fit: Any, instance: int) -> list[int]:
        d = len(fit.start)
        meter = Meter(fit, _KINETICS_BUDGET if family == "kinetics" else PER_VARIABLE[-1] * d)
        with contextlib.suppress(Finished):
            contender(meter, instance)
        return [d, *meter.hits()]

    rows = [
        [[*row, *[np.inf] * (1 + len(TARGETS) - len(row))] for row in runs]
        for runs in each_fit(label, family, run).values()
    ]
    return np.array(np.broadcast_arrays(np.array(rows)[..., 1:], np.array(rows)[..., :1]))


def entrants(family: str) -> dict[str, list[np.ndarray]]:
    """The hits of each contender in each of its set-ups."""
    peers = {
        peer: [hits(f"{peer}, {name}", each, family) for name, each in setups.items()]
        for peer, setups in PEERS.items()
    }
    return {name: [hits(name, each, family)] for name, each in OWN.items()} | peers


def shares(found: np.ndarray) -> np.ndarray:
    """Of the targets, for each fit and budget: (fits, 4)."""
    return np.mean((found[0] / found[1])[..., None] <= PER_VARIABLE, axis=(1, 2))


def targets() -> None:
    rows = []
    losses = []
    for family, (_, names) in FAMILIES.items():
        found = {name: list(map(shares, setups)) for name, setups in entrants(family).items()}
        best = np.array([np.max(np.mean(each, axis=1), axis=0) for each in found.values()])
        for budget, column in zip(PER_VARIABLE, best.T, strict=True):
            rows.append([family, f"{budget} d", *(f"{share:.2f}" for share in column)])
        rivals = np.max([each for peer in PEERS for each in found[peer]], axis=0)
        for name, ours, theirs in zip(names, found[OURS][0], rivals, strict=True):
            if theirs[at := np.argmax(theirs - ours)] - ours[at] > 0.15:
                losses.append(
                    [name, f"{PER_VARIABLE[at]} d", f"{ours[at]:.2f}", f"{theirs[at]:.2f}"]
                )
    publish(PAGE, "targets", markdown(["Fits", "Evaluations", *found], rows))
    publish(PAGE, "losses", markdown(["Fit", "Evaluations", OURS, "Best peer"], losses))


def kinetics() -> None:
    within = np.argmin(np.abs(np.log(TARGETS / 1e-3)))
    needed = {
        name: np.min([np.median(each[0, ..., within], axis=1) for each in setups], axis=0)
        for name, setups in entrants("kinetics").items()
    }
    rows = [
        [
            name,
            *(f"{each[i]:g}" for each in needed.values()),
            f"{needed[OURS][i] / needed[SCALAR][i]:.2f}",
        ]
        for i, name in enumerate(FAMILIES["kinetics"][1])
    ]
    publish(PAGE, "kinetics", markdown(["Fit", *needed, "Of the scalar search's"], rows))


def standard_errors() -> None:
    rows = []
    for per_variable in PER_VARIABLE[[0, 1, 3]].tolist():

        def work(fit: Any, instance: int, per_variable: int = per_variable) -> dict[str, list]:
            return errors.compared(fit, per_variable * len(fit.start), instance)

        families = "kinetics", "curve fits", "several minima"
        found = (each_fit(f"errors {per_variable}", each, work, 10).values() for each in families)
        runs = list(itertools.chain.from_iterable(itertools.chain.from_iterable(found)))
        ratios, caveats, solved = (np.concatenate([run[k] for run in runs]) for k in runs[0])
        off = np.abs(ratios[caveats == ""] - 1)
        reasons = Counter(caveats[solved & (caveats != "")].tolist()).most_common(2)
        rows.append([
            f"{per_variable} d",
            len(off),
            f"{np.mean(off <= 0.1):.1%}",
            f"{np.median(off):.2%}",
            f"{np.max(off):.0%}",
            f"{np.mean(caveats[solved] == ''):.0%}",
            f"{np.max(off[solved[caveats == '']]):.1%}",
            "; ".join(f"{reason} ({count})" for reason, count in reasons),
        ])  # fmt: skip
    header = ["Evaluations", "Errors given", "Within 10%", "Median deviation", "Largest"]
    header += ["Given, at the minimum", "Largest there", "Otherwise"]
    publish(PAGE, "errors", markdown(header, rows))


def varied_fits() -> None:
    def piece(seeds: range) -> list[dict[str, Any]]:
        return [varied.judged(seed, varied.search(seed)) for seed in seeds]

    pieces = {str(at): functools.partial(piece, range(at, at + 20)) for at in range(200, 400, 20)}
    fits = list(itertools.chain(*run_all("least_squares/varied", pieces).values()))
    groups = {kind: [fit for fit in fits if fit["kind"] == kind] for kind in varied.BOUNDS}
    rows = [[name, *varied.summary(group)] for name, group in (groups | {"all": fits}).items()]
    publish(PAGE, "varied", markdown(["Bounds", *varied.COLUMNS], rows))


TABLES: dict[str, Callable[[], None]] = {
    "kinetics": kinetics,
    "targets": targets,
    "errors": standard_errors,
    "varied": varied_fits,
    "hard": lambda: publish(PAGE, "hard", hard_cases.table()),
    "cost": lambda: publish(PAGE, "cost", cost.table()),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    with threadpool_limits(1):
        for table in parser.parse_args().only:
            TABLES[table]()
