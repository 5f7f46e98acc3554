"""Readings of `ceda-gp` side by side, on the moved functions and at one budget."""

from typing import Any

from cedagp_jax.algorithms.paper.settings import PRESETS
from experiments.paper.runs import Scale
from experiments.paper.tables import Block

BUDGET = 3300
STRATEGIES: dict[str, dict[str, Any]] = {
    "`rebuild_size=270`": {"rebuild_size": 270},
    '`control="checked"`': {"control": "checked"},
    '`control="individuals"`': {"control": "individuals"},
}
OF_LITERAL = STRATEGIES | {
    "`training_size=600`": {"training_size": 600},
    "Fits and EM run longer, with no prior": {"fit_steps": 60, "em_steps": 30, "scale_pull": 0.0},
    '`context="best"`': {"context": "best"},
    "The default `shrinkage` and `anchoring`": {"shrinkage": 100.0, "anchoring": 1.5},
}
OF_DEFAULT = STRATEGIES | {
    '`context="own"`': {"context": "own"},
    '`rebuild_on="selected"`': {"rebuild_on": "selected"},
    **{f"The plain `{name}`": {name: value} for name, value in PRESETS["plain"].items()},
    "All four: the plain preset": PRESETS["plain"],
}


def blocks(scale: Scale) -> list[Block]:
    """Each preset, and then that preset with one thing changed."""
    found = []
    for preset, changes in ("literal", OF_LITERAL), ("default", OF_DEFAULT):
        rows = {"Unchanged": scale.runs("ceda-gp", "moved", preset)}
        for label, options in changes.items():
            rows[label] = scale.runs("ceda-gp", "moved", preset, **options).with_budget(BUDGET)
        found.append(Block(rows, preset.title()))
    return found
