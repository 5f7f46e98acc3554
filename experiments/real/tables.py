"""The tables of scores on the real problems."""

from collections.abc import Sequence

import numpy as np

from experiments.contenders import ABLATIONS, OURS
from experiments.real.catalogue import BUDGETS, MOVED, OWN, PUBLIC, TUNED, UNTUNED, budgets, problem
from experiments.real.runs import Plan, Scores, our_scores, peer_scores
from experiments.real.scales import decades
from experiments.runner import markdown

PEERS = "PyBADS", "COBYQA", "DYCORS", "SLSQP", "lq-CMA-ES"
GROUPS = {"Public": PUBLIC, "Public, tuned on": TUNED, "Public, the rest": UNTUNED, "Our own": OWN}


def _leaders() -> tuple[Scores, dict[tuple[str, int], str]]:
    """For each problem and budget, the best peer's score and its name."""
    ranked = sorted((s, peer, key) for peer in PEERS for key, s in peer_scores(peer).items())
    return {key: score for score, _, key in ranked}, {key: peer for _, peer, key in ranked}


def _run_to(budget: int, names: Sequence[str]) -> list[str]:
    return [name for name in names if budget in budgets(name)]


def _mean(scores: Scores, names: Sequence[str], budget: int) -> str:
    """A mean that lacks some of the problems is followed by how many it has."""
    found = [scores[name, budget] for name in names if (name, budget) in scores]
    fewer = f" ({len(found)})" if len(found) < len(_run_to(budget, names)) else ""
    return f"{np.mean(found):.2f}{fewer}" if found else ""


def _means(scores: Scores, names: Sequence[str]) -> list[str]:
    return [_mean(scores, names, budget) for budget in BUDGETS]


def summary(plan: Plan) -> str:
    columns = [our_scores(OURS, plan), *map(peer_scores, PEERS), _leaders()[0]]
    rows = []
    for label, group in GROUPS.items():
        for budget in BUDGETS:
            if names := _run_to(budget, [name for name in group if name in plan.names]):
                means = (_mean(scores, names, budget) for scores in columns)
                rows.append([f"{label} ({len(names)})", budget, *means])
    return markdown(["Problems", "Evaluations", f"`{OURS}`", *PEERS, "Best peer on each"], rows)


def each_problem(plan: Plan) -> str:
    ours = our_scores(OURS, plan)
    best, leaders = _leaders()
    rows = []
    for name in plan.names:
        end = name, budgets(name)[-1]
        peer = ["", "", ""]
        if end in best:
            peer = [f"{best[end]:.2f}", leaders[end], f"{ours[end] - best[end]:+.2f}"]
        size = len(problem(name, plan.collection).bounds)
        rows.append([f"`{name}`" + "*" * (name in TUNED), size, *_means(ours, [name]), *peer])
    header = ["Problem (* tuned on)", "Variables", *map(str, BUDGETS)]
    return markdown([*header, "Best peer at the end", "Which", "Our lead"], rows)


def ablation(plan: Plan) -> str:
    rows = [[name, *_means(our_scores(name, plan), plan.names)] for name in [OURS, *ABLATIONS]]
    return markdown([f"Variant, on {len(plan.names)} problems", *map(str, BUDGETS)], rows)


def moved(plan: Plan) -> str:
    """Each mirror in both boxes, beside what the centre of the box scores by itself."""
    names = [name for shifted in plan.names for name in (MOVED.get(shifted), shifted) if name]
    ours = our_scores(OURS, plan._replace(names=names))
    best = _leaders()[0]
    rows = []
    for name in names:
        mirror = problem(name, plan.collection)
        centre = decades(name, mirror.fun(np.mean(mirror.bounds, axis=1)))
        rows.append([f"`{name}`", f"{centre:.2f}", *_means(ours, [name]), *_means(best, [name])])
    header = [f"{who}, {budget}" for who in ("Ours", "Best peer") for budget in BUDGETS]
    return markdown(["Mirror", "The centre", *header], rows)
