"""`share_of_targets`: how many accuracy targets the runs have reached after each evaluation."""

import numpy as np
from numpy.typing import ArrayLike

from cedagp_jax.analysis.contenders import Results, check_numbers, contenders, errors

TARGETS = 10.0 ** np.linspace(2, -8, 51)  # COCO's


def share_of_targets(
    results: Results, *, optimum: ArrayLike | None = None, targets: ArrayLike | None = None
) -> dict[str, np.ndarray]:
    """For each contender, the share of (run, target) pairs reached after 1, 2, ... evaluations.

    Args:
        results: as for `compare`.
        optimum: the lowest value, or one for each seed; 0 by default.
        targets: errors to reach, in any order; by default five a decade from 100 to 1e-8.
    """
    goals = np.sort(check_numbers("targets", TARGETS if targets is None else targets))
    field, shares = contenders(results), {}
    for name, error in errors(field, 0 if optimum is None else optimum).items():
        # Left alone, a function that goes below 0 would seem to reach every target at once.
        if optimum is None and np.any(error < -100 * np.finfo(field[name].curves.dtype).eps):
            raise ValueError(f"{name!r} reaches {np.nanmin(error):.6g}, below 0: give its optimum")
        missed = np.searchsorted(goals, error)  # NaN sorts last, and misses all
        shares[name] = np.mean(len(goals) - missed, axis=0) / len(goals)
    return shares
