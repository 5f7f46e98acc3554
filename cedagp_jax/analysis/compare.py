"""`compare`: which of several sweeps did better, and whether that could be chance."""

import itertools
import warnings
from typing import Any

import numpy as np

from cedagp_jax.analysis import rank_tests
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
            In place of a sweep there may be plain curves: each run's values, (runs, evaluations).
        baseline: the contender that the others are tested against; by default all pairs are.
        budget: the evaluations after which runs are compared; by default the smallest budget.
        target: a value that is good enough. Runs that reach it tie.
        paired: whether to match runs by seed. By default they are if the seeds are the same.
            Plain curves have none, and are matched row by row only if it is True.
        level: the chance of any false verdict in the whole table, and of each interval's missing
            its median.

    A run with no finite value so far loses to every run that has one. Of sweeps that maximise,
    the higher is better.

    Example:
        >>> from cedagp_jax import compare
        >>> curves = {"a": [[9, i] for i in range(5)], "b": [[9, 5 + i / 2] for i in range(5)]}
        >>> compare(curves, baseline="b")["verdict"].tolist()
        ['better']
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
    sign = next(iter(field.values())).sign
    floor = -np.inf if target is None else sign * float(target)

    rows = []
    tests = []
    for first, second in pairs:
        ours, theirs, matched = _samples(
            {name: field[name] for name in (first, second)}, budget, paired
        )
        test = paired_test if matched else unpaired_test
        tests.append(test(np.maximum(ours, floor), np.maximum(theirs, floor)))
        rows.append(
            {"first": first, "second": second, "budget": budget, "paired": matched}
            | {"runs_first": len(ours), "runs_second": len(theirs)}
            | {"median_first": sign * np.median(ours), "median_second": sign * np.median(theirs)}
            | {"effect": tests[-1].effect, "p": tests[-1].p}
            | _spread("first", ours, level, sign)
            | _spread("second", theirs, level, sign)
        )
    _warn_if_too_few(rows, level)
    columns: dict[str, Any] = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    corrected = holm([test.p for test in tests])
    ahead = np.array([test.ahead for test in tests])
    # A few large differences can carry the signed-rank test against most of the runs.
    ours, theirs = (
        np.maximum(sign * columns[f"median_{which}"], floor) for which in ("first", "second")
    )
    for_first = (ours < theirs) | (columns["effect"] > 0.5)
    for_second = (ours > theirs) | (columns["effect"] < 0.5)
    clear = (corrected < level) & ~np.where(ahead, for_second, for_first)
    verdicts = np.where(clear, np.where(ahead, "better", "worse"), "unclear")
    return columns | {"p_holm": corrected, "verdict": verdicts}


def _common_budget(field: dict[str, Contender], budget: int | None) -> int:
    shortest = min(field, key=lambda name: field[name].curves.shape[1])
    most = field[shortest].curves.shape[1]
    budget = most if budget is None else check_count("budget", budget)
    if budget > most:
        raise ValueError(f"budget is {budget:,}, but {shortest!r} had only {most:,} evaluations")
    return budget


def _samples(
    pair: dict[str, Contender], budget: int, paired: bool | None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The best values of both contenders at the `budget`, and whether their rows are matched."""
    first, second = pair
    best = {name: _best_by_seed(name, each, budget) for name, each in pair.items()}
    if any(each.seeds is None for each in pair.values()):
        ours, theirs = (np.array([*runs.values()]) for runs in best.values())
        if paired and len(ours) != len(theirs):
            raise ValueError(
                f"{first!r} has {len(ours)} runs to pair with {len(theirs)} of {second!r}"
            )
        return ours, theirs, bool(paired)
    seeds = _matched_seeds(first, second, best, paired)
    ours, theirs = (np.array([runs[seed] for seed in seeds or runs]) for runs in best.values())
    return ours, theirs, bool(seeds)


def _spread(which: str, values: np.ndarray, level: float, sign: int) -> dict[str, float]:
    q1, _, q3 = (sign * rank_tests.quartiles(values))[::sign]
    low, high = (sign * np.array(rank_tests.median_interval(values, level)))[::sign]
    return {f"q1_{which}": q1, f"q3_{which}": q3, f"low_{which}": low, f"high_{which}": high}


def _warn_if_too_few(rows: list[dict[str, Any]], level: float) -> None:
    sizes = [(row["runs_first"], row["runs_second"], row["paired"]) for row in rows]
    if (least := holm([rank_tests.least_p(*each) for each in sizes]).min()) >= level:
        warnings.warn(
            f"no verdict is possible with so few runs: in {len(rows)} test{'s' * (len(rows) > 1)} "
            f"of these sizes p_holm cannot fall below {least:.2g}, and level is {level:g}",
            stacklevel=3,
        )


def _best_by_seed(name: str, contender: Contender, budget: int) -> dict[int, float]:
    values = contender.curves[:, budget - 1]
    values = np.where(np.isnan(values), np.inf, values)
    seeds = range(len(values)) if contender.seeds is None else contender.seeds.tolist()
    best = dict(zip(seeds, values.tolist(), strict=True))
    if len(best) < len(values):
        raise ValueError(f"{name!r} repeats a seed, so its runs are not independent")
    return best


def _matched_seeds(
    first: str, second: str, best: dict[str, dict[int, float]], paired: bool | None
) -> list[int]:
    """The seeds to pair, or none. Runs of one seed share their random numbers and their data."""
    ours = set(best[first])
    theirs = set(best[second])
    shared = sorted(ours & theirs)
    if paired is None and shared and ours != theirs:
        raise ValueError(
            f"{first!r} and {second!r} share only {len(shared)} of their seeds: pass paired=True "
            "to test those alone, or paired=False to treat all runs as independent"
        )
    if paired and not shared:
        raise ValueError(f"{first!r} and {second!r} share no seed, so they cannot be paired")
    return shared if paired or paired is None else []
