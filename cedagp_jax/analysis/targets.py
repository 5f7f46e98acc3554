"""`share_of_targets`: how many accuracy targets the runs have reached after each evaluation."""

import numpy as np
from numpy.typing import ArrayLike

from cedagp_jax.analysis.contenders import Results, contenders

TARGETS = 10.0 ** np.linspace(2, -8, 51)  # COCO's


def share_of_targets(
    results: Results, *, optimum: ArrayLike | None = None, targets: ArrayLike | None = None
) -> dict[str, np.ndarray]:
    """For each contender, the share of (run, target) pairs reached after 1, 2, ... evaluations.

    Args:
        results: a dict of sweeps by name, or one sweep. Each point of a grid is a contender.
        optimum: the lowest value, or one for each seed; 0 by default.
        targets: errors to reach, in any order; by default five a decade from 100 to 1e-8.
    """
    goals = np.sort(_finite("targets", TARGETS if targets is None else targets))
    lowest = _finite("optimum", 0 if optimum is None else optimum)
    field, shares = contenders(results), {}
    if len(lowest) > 1 and len({tuple(each.seeds) for each in field.values()}) > 1:
        raise ValueError("an optimum for each seed needs the same seeds, in order, in every sweep")
    for name, (seeds, curves) in field.items():
        if len(lowest) not in (1, len(seeds)):
            raise ValueError(f"optimum has {len(lowest)} values, and {name!r} {len(seeds)} seeds")
        # Left alone, a function that goes below 0 would seem to reach every target at once.
        if optimum is None and np.any(curves < -100 * np.finfo(curves.dtype).eps):
            raise ValueError(f"{name!r} reaches {np.nanmin(curves):.6g}, below 0: give its optimum")
        missed = np.searchsorted(goals, curves - lowest[:, None])  # NaN sorts last, and misses all
        shares[name] = np.mean(len(goals) - missed, axis=0) / len(goals)
    return shares


def _finite(name: str, given: ArrayLike) -> np.ndarray:
    values = np.atleast_1d(given)
    numeric = values.ndim == 1 and values.size and values.dtype.kind in "fiu"
    if not (numeric and np.isfinite(values).all()):
        raise ValueError(f"{name} must be a finite number or a list of them, not {given!r}")
    return values.astype(float)
