"""The tables of scores on the real problems."""

from collections.abc import Sequence

import numpy as np

from experiments.contenders import ABLATIONS, OURS
from experiments.real import runs, scales
from experiments.real.catalogue import BUDGETS, SOURCES
from experiments.runner import markdown

PEERS = "PyBADS", "COBYQA", "DYCORS", "lq-CMA-ES", "GP"
Scores = dict[str, np.ndarray]  # for each contender, (problems, budgets)


def scored(contenders: Sequence[str], names: Sequence[str], seeds: Sequence[int]) -> Scores:
    """A value below a problem's best known one becomes that, whoever found it."""
    found = {contender: runs.bests(contender, names, seeds) for contender in contenders}
    for each in found.values():
        scales.lower({name: np.nanmin(values) for name, values in each.items()})
    return {contender: runs.scores(each, names) for contender, each in found.items() if each}


def summary(scores: Scores) -> str:
    peers = [peer for peer in PEERS if peer in scores]
    best_on_each = np.fmax.reduce([scores[peer] for peer in peers])
    rows = []
    for at, budget in enumerate(BUDGETS):
        means = {name: _mean(table[:, at]) for name, table in scores.items()}
        leader = max(peers, key=lambda peer: np.nan_to_num(means[peer]))
        cells = [_cell(mean) for mean in (*means.values(), _mean(best_on_each[:, at]))]
        rows.append([budget, *cells, _gain(scores[OURS][:, at] - scores[leader][:, at])])
    header = ["Evaluations", f"`{OURS}`", *peers, "Best peer on each", "Lead over the best peer"]
    return markdown(header, rows)


def each_problem(scores: Scores, names: Sequence[str]) -> str:
    rows = []
    for at, name in enumerate(names):
        ours = scores[OURS][at]
        end = np.isfinite(ours).sum() - 1
        peers = {peer: scores[peer][at, end] for peer in PEERS if peer in scores}
        leader = max(peers, key=lambda peer: np.nan_to_num(peers[peer], nan=-1))
        source = SOURCES[name].__name__.rpartition(".")[2]
        size = scales.read()[name]["variables"]
        rows.append(
            [f"`{name}`", source, size, *map(_cell, ours), f"{peers[leader]:.2f} ({leader})"]
        )
    header = ["Problem", "Source", "Variables", *map(str, BUDGETS), "Best peer at the end"]
    return markdown(header, rows)


def ablation(scores: Scores) -> str:
    rows = [[name, *map(_gain, (scores[name] - scores[OURS]).T)] for name in ABLATIONS]
    return markdown(["Change in the score", *map(str, BUDGETS)], rows)


def _mean(values: np.ndarray) -> float:
    return np.nan if np.isnan(values).all() else float(np.nanmean(values))


def _cell(score: float) -> str:
    return "" if np.isnan(score) else f"{score:.2f}"


def _gain(differences: np.ndarray) -> str:
    """Their mean, and its standard error over problems."""
    known = differences[np.isfinite(differences)]
    return f"{known.mean():+.2f} ± {known.std(ddof=1) / len(known) ** 0.5:.2f}"
