"""Readings of `ceda-gp` side by side, at one budget: what decides the paper's main claim."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cedagp_jax.algorithms.paper.settings import PRESETS
from experiments.paper.runs import Scale, outcome
from experiments.six import FUNCTIONS, sweep_function, sweep_rotated
from experiments.store import markdown, stored

BUDGET, RUGGED = 3300, ("rastrigin", "schaffer_f7")
PLAIN = PRESETS["plain"]
READINGS: dict[str, dict[str, Any]] = {
    "Plain, `subvectors=1`": PLAIN | {"subvectors": 1},
    "Plain, `subvectors=10`": PLAIN | {"subvectors": 10},
    'Plain, `decomposition="rotation"`': PLAIN | {"decomposition": "rotation"},
    **{f"Default, with the plain `{name}`": {name: value} for name, value in PLAIN.items()},
}


def table(scale: Scale) -> str:
    """Median errors on the moved functions."""

    def medians(label: str, sweeper: Callable[..., Any], options: dict[str, Any]) -> list[str]:
        def compute(function: str) -> list[float]:
            given = {"options": options, "max_evals": BUDGET}
            return sweeper(function, range(scale.seeds), scale.dim, **given).fun.tolist()

        name = f"{scale.name}/reading-{'-'.join(label.replace('`', '').split())}".replace('"', "")
        found = {f: stored(f"{name}-{f}", functools.partial(compute, f)) for f in RUGGED}
        return [label, *(f"{np.median(found[f]):.2g}" if f in found else "" for f in FUNCTIONS)]

    rows = []
    for preset in ("default", "plain"):
        errors = (outcome(scale, "ceda-gp", f, True, preset=preset).fun for f in FUNCTIONS)
        rows.append([preset.title(), *(f"{np.median(fun):.2g}" for fun in errors)])
    rows += [medians(label, sweep_function, options) for label, options in READINGS.items()]
    for preset in ("default", "plain"):
        label = f"{preset.title()}, on rotated functions"
        rows.append(medians(label, sweep_rotated, {"preset": preset}))
    errors = (outcome(scale, "eda", f, True, preset="plain").fun for f in FUNCTIONS)
    rows.append(["`eda`, plain, with 27,300 evaluations", *(f"{np.median(e):.2g}" for e in errors)])
    return markdown(["Reading", *FUNCTIONS], rows)
