"""`compare`: which of several sweeps did better, and whether that could be chance."""

import itertools
from typing import Any

import numpy as np

from cedagp_jax.analysis.contenders import Contender, Results, contenders
from cedagp_jax.analysis.rank_tests import holm, paired_test, unpaired_test
from cedagp_jax.checks import check_count, check_name, is_number


def compare(
    results: Results,
    *,
    baseline: str | None = None,
    budget: int | None = None,
    target: float | None = None,
    paired: bool | None = None,
    level: float = 0.05,
) -> dict[str, np.ndarray]:
    """Rank tests between sweeps of one problem. One row per pair, as columns for a `DataFrame`.

    Args:
        results: a dict of sweeps by name, or one sweep. Each point of a grid is a contender.
        baseline: the contender that the others are tested against; by default all pairs are.
        budget: the evaluations after which runs are compared; by default the smallest budget.
        target: a value that is good enough. Runs that reach it tie.
        paired: whether to match runs by seed. By default they are if the seeds are the same.
        level: the chance of any false verdict in the whole table.

    A run with no finite value so far loses to every run that has one.
    """
    field = contenders(results)
    if len(field) < 2:
        raise ValueError("there is nothing to compare: give two sweeps, or a sweep with a grid")
    if not (is_number(level) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, not {level!r}")
    if target is not None and not is_number(target):
        raise ValueError(f"target must be a finite number, not {target!r}")
    if paired is not None and not isinstance(paired, bool | np.bool_):
        raise ValueError(f"paired must be True, False or None, not {paired!r}")
    pairs = list(itertools.combinations(field, 2))
    if baseline is not None:
        check_name("baseline", baseline, field)
        pairs = [(name, baseline) for name in field if name != baseline]
    budget = _common_budget(field, budget)
    best = {name: _best_by_seed(name, each, budget) for name, each in field.items()}
    floor = -np.inf if target is None else float(target)

    rows, tests = [], []
    for first, second in pairs:
        seeds = _matched_seeds(first, second, best, paired)
        ours, theirs = ([best[name][s] for s in seeds or best[name]] for name in (first, second))
        test = paired_test if seeds else unpaired_test
        tests.append(test(np.maximum(ours, floor), np.maximum(theirs, floor)))
        rows.append(
            {"first": first, "second": second, "budget": budget, "paired": bool(seeds)}
            | {"runs_first": len(ours), "runs_second": len(theirs)}
            | {"median_first": np.median(ours), "median_second": np.median(theirs)}
            | {"effect": tests[-1].effect, "p": tests[-1].p}
        )
    columns: dict[str, Any] = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    corrected = holm([test.p for test in tests])
    leaning = np.where([test.ahead for test in tests], "better", "worse")
    verdicts = np.where(corrected < level, leaning, "unclear")
    return columns | {"p_holm": corrected, "verdict": verdicts}


def _common_budget(field: dict[str, Contender], budget: int | None) -> int:
    shortest = min(field, key=lambda name: field[name].curves.shape[1])
    most = field[shortest].curves.shape[1]
    budget = most if budget is None else check_count("budget", budget)
    if budget > most:
        raise ValueError(f"budget is {budget:,}, but {shortest!r} had only {most:,} evaluations")
    return budget


def _best_by_seed(name: str, contender: Contender, budget: int) -> dict[int, float]:
    values = contender.curves[:, budget - 1]
    values = np.where(np.isnan(values), np.inf, values)
    best = dict(zip(contender.seeds.tolist(), values.tolist(), strict=True))
    if len(best) < len(values):
        raise ValueError(f"{name!r} repeats a seed, so its runs are not independent")
    return best


def _matched_seeds(
    first: str, second: str, best: dict[str, dict[int, float]], paired: bool | None
) -> list[int]:
    """The seeds to pair, or none. Runs of one seed share their random numbers and their data."""
    ours, theirs = set(best[first]), set(best[second])
    shared = sorted(ours & theirs)
    if paired is None and shared and ours != theirs:
        raise ValueError(
            f"{first!r} and {second!r} share only {len(shared)} of their seeds: pass paired=True "
            "to test those alone, or paired=False to treat all runs as independent"
        )
    if paired and not shared:
        raise ValueError(f"{first!r} and {second!r} share no seed, so they cannot be paired")
    return shared if paired or paired is None else []
