"""Sweeps taken apart into contenders: one for each method and each point of its grid."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cedagp_jax.drivers.sweep_result import SweepResult

Results = SweepResult | Mapping[str, SweepResult]


class Contender(NamedTuple):
    """The `curves` (seeds, max_evals) of one method at one setting."""

    seeds: np.ndarray
    curves: np.ndarray


def contenders(results: Results) -> dict[str, Contender]:
    """Each under its name and its place on the grid, such as "ceda-gp, beta=0.3"."""
    named = {results.method: results} if isinstance(results, SweepResult) else results
    if not isinstance(named, Mapping):
        raise ValueError(f"results must be a sweep or a dict of sweeps, not {type(named).__name__}")
    found = {}
    for name, result in named.items():
        if not isinstance(result, SweepResult):
            raise ValueError(f"results[{name!r}] must be a sweep, not {type(result).__name__}")
        *grid, (_, seeds) = result.axes.items()
        for at in np.ndindex(result.fun.shape[:-1]):
            place = (f"{axis}={values[i]:.12g}" for (axis, values), i in zip(grid, at, strict=True))
            label = ", ".join([str(name), *place])
            if label in found:
                raise ValueError(f"{label!r} is among the results twice")
            found[label] = Contender(seeds, result.curves[at])
    return found
