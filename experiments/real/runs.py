"""Runs on the real problems, kept as their best value at each budget, and their scores."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from experiments.contenders import spend
from experiments.real import scales
from experiments.real.catalogue import BUDGETS, budgets, problem
from experiments.runner import record_peer, run_contender

Bests = dict[str, np.ndarray]  # for each problem, (seeds, budgets); NaN where there is no run


def bests(contender: str, names: Sequence[str], seeds: Sequence[int]) -> Bests:
    """Ours are run. A peer has its recorded runs, whatever their seeds."""
    found: dict[str, list] = {}
    for run, outcome in run_contender(contender, "real", _runs(contender, names, seeds)).items():
        row = outcome["best"] + [np.nan] * (len(BUDGETS) - len(outcome["best"]))
        found.setdefault(run.rpartition("-")[0], []).append(row)
    return {name: np.array(found[name]) for name in names if name in found}


def scores(found: Bests, names: Sequence[str]) -> np.ndarray:
    """The means over seeds: (problems, budgets)."""
    table = np.full((len(names), len(BUDGETS)), np.nan)
    for row, name in zip(table, names, strict=True):
        if name in found:
            means = scales.decades(name, found[name]).mean(axis=0)
            row[:] = np.where(np.isnan(found[name]).all(axis=0), np.nan, means)
    return table


def run_peer(peer: str, names: Sequence[str], seeds: Sequence[int], redo: bool) -> None:
    record_peer(peer, "real", _runs(peer, names, seeds), redo)


def _runs(contender: str, names: Sequence[str], seeds: Sequence[int]) -> dict[str, Callable]:
    return {
        f"{name}-{seed}": functools.partial(_one_run, contender, name, seed)
        for name in names
        for seed in seeds
    }


def _one_run(contender: str, name: str, seed: int) -> dict:
    """Optuna's GP is too slow for long runs. DYCORS plans for its budget, so it runs for each."""
    wanted = budgets(name)[:1] if contender == "GP" else budgets(name)
    values = functools.cache(lambda budget: spend(contender, problem(name), budget, seed).errors)
    runs = (values(budget if contender == "DYCORS" else wanted[-1])[:budget] for budget in wanted)
    return {"best": [float(np.fmin.reduce(run)) for run in runs]}
