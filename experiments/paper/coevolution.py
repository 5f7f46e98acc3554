"""Does coevolution help? `ceda-gp` beside itself with a part left out, at equal cost."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from cedagp_jax import make_method
from experiments.paper.problems import Suite
from experiments.paper.runs import Runs, Scale, outcomes
from experiments.paper.tables import Block
from experiments.runner import markdown

GROUP = 5
SEPARABLE = ("quadric", "rastrigin")
GROUPINGS = {"loadings": "by PCA", "contiguous": "the true groups"}


def on_the_six(scale: Scale) -> list[Block]:
    blocks = []
    for preset, placed in itertools.product(("literal", "plain"), ("moved", "rotated")):
        rows = _parts_left_out(scale, Suite(placed, scale.dim), preset)
        if preset == "plain":
            del rows["Population 2 alone"]
        blocks.append(Block(rows, f"{preset.title()}, {placed}"))
    return blocks


def partly_separable(scale: Scale) -> list[Block]:
    """The functions' groups are neighbours, so only "contiguous" is told where they are."""
    blocks = []
    for dim in scale.high_dims:
        suite = Suite("rotated", dim, SEPARABLE, GROUP)
        groups = dim // GROUP
        rows = _parts_left_out(scale, suite, "plain")
        for grouping, words in GROUPINGS.items():
            options = {"preset": "plain", "subvectors": groups, "decomposition": grouping}
            rows[f"{groups} sub-vectors, {words}"] = _runs(scale, "ceda-gp", suite, **options)
        blocks.append(Block(rows, f"Plain, d = {dim}"))
    return blocks


def gains(blocks: Sequence[Block]) -> str:
    """Population 1's mean share of the progress, in the first row of each block."""
    found = {title: outcomes(next(iter(rows.values()))) for rows, title in blocks}
    functions = list(next(iter(found.values())))
    lines = [
        [title, *(f"{np.mean(each[f].gained_by_1):.0%}" if f in each else "" for f in functions)]
        for title, each in found.items()
    ]
    return markdown(["", *functions], lines)


def _parts_left_out(scale: Scale, suite: Suite, preset: str) -> dict[str, Runs]:
    # Alone, population 2 gets what population 1 would have cost, in as many generations.
    method = make_method("ceda-gp", suite.dim, **scale.options)[0]
    config = method.config
    rebuilds = config.generations // config.interval
    size = (method.budget - config.population - config.generations) // rebuilds
    return {
        "`ceda-gp`": _runs(scale, "ceda-gp", suite, preset=preset),
        "No exchange": _runs(scale, "ceda-gp", suite, preset=preset, exchange=False),
        "Population 2 alone": _runs(scale, "eda-gp", suite, preset=preset, rebuild_size=size),
    }


def _runs(scale: Scale, method: str, suite: Suite, **options: Any) -> Runs:
    runs = Runs(method, suite, range(2 * scale.seeds), {**scale.options, **options})
    return runs.with_budget(make_method("ceda-gp", suite.dim, **scale.options)[0].budget)
