"""What the search is told of a finished trial."""

import math
from collections.abc import Sequence

import numpy as np
from optuna.trial import FrozenTrial, TrialState

_COMPARED = 200  # complete trials, the latest


def outcome(
    trial: FrozenTrial, sign: int, constraints: Sequence[str], complete: Sequence[FrozenTrial]
) -> list[float]:
    """The value times `sign`, then the `constraints`. Any NaN makes it a failure."""
    reported = trial.constraints
    if trial.state == TrialState.COMPLETE:
        # To Optuna, a constraint that was not set holds.
        return [sign * trial.values[0], *(reported.get(name, 0.0) for name in constraints)]
    pruned = trial.state == TrialState.PRUNED
    value = _foreseen(trial, sign, complete[-_COMPARED:]) if pruned else math.nan
    return [value, *(reported.get(name, math.nan) for name in constraints)]


def _foreseen(pruned: FrozenTrial, sign: int, complete: Sequence[FrozenTrial]) -> float:
    """The final value of a trial that kept its rank among the `complete` ones at its last step.

    Its last report is on another scale than final values, and may well be below them all.
    """
    if (step := pruned.last_step) is None:
        return math.nan
    pairs = [(each.intermediate_values.get(step, math.nan), each.values[0]) for each in complete]
    table = sign * np.array(pairs).reshape(-1, 2)
    reports, finals = np.sort(table[np.isfinite(table).all(axis=1)], axis=0).T
    report = sign * pruned.intermediate_values[step]
    if not len(reports) or not report > reports[0]:  # so it was not pruned for its rank
        return math.nan
    spread, final_spread = (float(each[-1]) - float(each[0]) for each in (reports, finals))
    slope = final_spread / spread if spread and final_spread else 1.0
    return float(np.interp(report, reports, finals)) + slope * max(report - float(reports[-1]), 0)
