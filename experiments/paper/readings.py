"""The default with one of the paper's own strategies at a time, on two hard functions."""

import json

from experiments.paper.problems import Suite
from experiments.paper.runs import Scale
from experiments.paper.tables import Block

BUDGET = 3300
HARD = ("rosenbrock", "schaffer_f7")
STRATEGIES = (
    ("control", "individuals"),
    ("control", "checked"),
    ("rebuild_size", 270),
    ("rebuild_on", "selected"),
    ("context", "own"),
)


def blocks(scale: Scale) -> list[Block]:
    suite = Suite("moved", scale.dim, HARD)
    rows = {"Default": scale.runs("ceda-gp", "moved")}
    for name, value in STRATEGIES:
        runs = scale.runs("ceda-gp", "moved", **{name: value})._replace(suite=suite)
        rows[f"`{name}={json.dumps(value)}`"] = runs.with_budget(BUDGET)
    return [Block(rows)]
