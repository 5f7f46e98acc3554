"""Readings of `ceda-gp` side by side, at one budget, on the two functions that it finds hardest."""

from typing import Any

from experiments.paper.problems import Suite
from experiments.paper.runs import Scale
from experiments.paper.tables import Block

BUDGET, HARDEST = 3300, ("rosenbrock", "schaffer_f7")
CHANGES: dict[str, dict[str, dict[str, Any]]] = {
    "literal": {
        "`rebuild_size=270`": {"rebuild_size": 270},
        "Longer fits and EM, and no prior": {"fit_steps": 60, "em_steps": 30, "scale_pull": 0.0},
        "The default `shrinkage` and `anchoring`": {"shrinkage": 100.0, "anchoring": 1.5},
    },
    "default": {
        '`control="individuals"`': {"control": "individuals"},
        '`control="checked"`': {"control": "checked"},
        "`rebuild_size=270`": {"rebuild_size": 270},
        '`rebuild_on="selected"`': {"rebuild_on": "selected"},
        '`context="own"`': {"context": "own"},
    },
}


def blocks(scale: Scale) -> list[Block]:
    """Each preset, and then that preset with one thing changed."""
    suite, found = Suite("moved", scale.dim, HARDEST), []
    for preset, changes in CHANGES.items():
        rows = {"Unchanged": scale.runs("ceda-gp", "moved", preset)}
        for label, options in changes.items():
            runs = scale.runs("ceda-gp", "moved", preset, **options)
            rows[label] = runs._replace(suite=suite).with_budget(BUDGET)
        found.append(Block(rows, preset.title()))
    return found
