"""Runs on the real problems, kept as their best value at each budget, and their scores."""

import csv
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.contenders import spend
from experiments.real.catalogue import budgets, problem
from experiments.real.scales import decades
from experiments.runner import record_peer, run_contender

PEER_SCORES = Path(__file__).parent / "data" / "peer_scores.csv"
Scores = dict[tuple[str, int], float]  # by problem and budget


class Plan(NamedTuple):
    """Which problems to run with which seeds, and where the PEtab `collection` is."""

    names: Sequence[str]
    seeds: Sequence[int]
    collection: Path | None


def our_scores(contender: str, plan: Plan) -> Scores:
    return _scores(run_contender(contender, "real", _runs(contender, plan)))


def peer_scores(peer: str) -> Scores:
    """From its recorded runs, or else from the table of scores. It runs nothing."""
    rows = csv.DictReader(PEER_SCORES.read_text().splitlines())
    given = {(r["problem"], int(r["evaluations"])): float(r[peer]) for r in rows if r[peer]}
    return given | _scores(run_contender(peer, "real", {}))  # DYCORS has only the table


def run_peer(peer: str, plan: Plan, redo: bool) -> None:
    record_peer(peer, "real", _runs(peer, plan), redo)


def _runs(contender: str, plan: Plan) -> dict[str, Callable[[], dict]]:
    return {
        f"{name}-{seed}": functools.partial(_one_run, contender, name, seed, plan.collection)
        for name in plan.names
        for seed in plan.seeds
    }


def _one_run(contender: str, name: str, seed: int, collection: Path | None) -> dict:
    values = spend(contender, problem(name, collection), budgets(name)[-1], seed).errors
    return {"best": [float(np.fmin.reduce(values[:budget])) for budget in budgets(name)]}


def _scores(outcomes: dict[str, dict]) -> Scores:
    """The means over seeds."""
    found: dict[str, list] = {}
    for run, outcome in outcomes.items():
        found.setdefault(run.rpartition("-")[0], []).append(outcome["best"])
    return {
        (name, budget): float(score)
        for name, values in found.items()
        for budget, score in zip(budgets(name), decades(name, values).mean(axis=0), strict=True)
    }
