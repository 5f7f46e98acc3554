"""From what compiled runs give back to the arrays of a result, in the user's own sign."""

from typing import Any

import numpy as np

from cedagp_jax.sweeps.program import Outcome, SweepPlan

_VALUES = ("fun", "curves", "ys", "estimated_fun")


def arrays_of_outcome(outcome: Outcome, plan: SweepPlan, sign: int) -> dict[str, np.ndarray]:
    """Named as in a saved sweep, each with the `outcome`'s axis of runs."""
    runs: Any = outcome.run
    answer: Any = outcome.answer
    count = plan.parts.constraints
    limits = outcome.constraints if count else np.empty((*runs.ys.shape, 0))
    sound = np.isfinite(runs.ys) & np.isfinite(limits).all(axis=-1)
    feasible = sound & (limits <= 0).all(axis=-1)
    found = sound.any(axis=-1)
    outputs = answer.y.reshape(len(found), -1)
    violation = np.where(found, outputs[:, 1 : 1 + count].max(axis=1, initial=0), np.nan)
    curves = np.fmin.accumulate(np.where(feasible, runs.ys, np.nan), axis=-1)
    arrays = {
        "x": np.where(found[:, None], answer.x, np.nan),
        "fun": curves[:, -1],
        "nfev": runs.nfev,
        "nfail": runs.nfev - sound.sum(axis=-1),
        "curves": curves,
        "ys": runs.ys,
        "xs": runs.xs if plan.keep_points else None,
        "spent": runs.spent,
        "residuals": outputs[:, 1 + count :] if outputs.shape[1] > 1 + count else None,
        "length_scales": outcome.length_scales,
        "origins": outcome.origins,
        "constraints": outcome.constraints,
        "maxcv": violation if count else None,
    }
    if (estimate := outcome.estimate) is not None:
        known = found & np.isfinite(estimate.value)
        arrays["recommended_x"] = np.where(known[:, None], estimate.recommended, np.nan)
        arrays["estimated_fun"] = np.where(known, estimate.value, np.nan)
        arrays["standard_error"] = np.where(known, estimate.standard_error, np.nan)
        if plan.fresh_keys:
            arrays["curves"] = _held(estimate.curve, runs.spent[:, plan.scored_rounds], plan.budget)
            arrays["fun"] = arrays["curves"][:, -1]
    kept = {name: array for name, array in arrays.items() if array is not None}
    return kept | {name: -kept[name] for name in _VALUES if name in kept and sign < 0}


def _held(scores: np.ndarray, spent: np.ndarray, budget: int) -> np.ndarray:
    """Curves (runs, budget) that keep each of the `scores` (runs, s) from its count `spent` on."""
    scores = np.pad(
        np.where(np.isfinite(scores), scores, np.nan), ((0, 0), (1, 0)), constant_values=np.nan
    )
    counts = np.arange(1, budget + 1)
    latest = np.array([np.searchsorted(row, counts, side="right") for row in spent])
    return np.take_along_axis(scores, latest, axis=1)
