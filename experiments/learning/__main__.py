"""Rewrite the tables of docs/results/features.md.

python -m experiments.learning [--only paper]
"""

import argparse
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from cedagp_jax import learn_settings
from experiments.learning import estimators, random_search
from experiments.learning.families import CASES, Case
from experiments.runner import markdown, publish, run_all

TRAINING = range(1000, 1040)
HELD_OUT = range(2000, 2200)
RUNS = 42 * 24  # what `learn_settings` spends by default
REPEATS = range(1, 4)


def tested(case: Case, options: Mapping[str, Any]) -> dict[str, Any]:
    decades = case.decades(options, HELD_OUT).tolist()
    return {"options": dict(options), "decades": decades}


def learned(case: Case, start: Mapping[str, float], seed: int = 0) -> dict[str, Any]:
    found = learn_settings(
        case.fun,
        case.bounds,
        case.method,
        settings=case.settings,
        per_seed=case.members(TRAINING),
        options={**case.fixed, **start},
        max_evals=case.max_evals,
        seed=seed,
    )
    return tested(case, found.options)


def raced(case: Case, seed: int = 0) -> dict[str, Any]:
    return tested(case, random_search.best(case, TRAINING, RUNS, seed))


def contenders(index: int, case: Case) -> dict[str, dict[str, Any]]:
    pieces: dict[str, Any] = {
        "Defaults": functools.partial(tested, case, {}),
        "Learned": functools.partial(learned, case, {}),
        "Random search": functools.partial(raced, case),
        "Bad start": functools.partial(tested, case, case.bad),
        "Learned from the bad start": functools.partial(learned, case, case.bad),
    }
    found = run_all(f"learning/{index}", pieces)
    return {name: found[name] for name in pieces}


def lead(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Decades by which the median is lower, with a standard error from resampling the members."""
    picks = np.random.default_rng(0).integers(len(ours), size=(2000, len(ours)))
    error = np.std(np.median(theirs[picks], axis=1) - np.median(ours[picks], axis=1))
    return f"{np.median(theirs) - np.median(ours):+.2f} ± {error:.2f}"


def table(results: Mapping[str, Mapping[str, Any]]) -> str:
    rows = []
    for family, found in results.items():
        default, random = (np.array(found[k]["decades"]) for k in ("Defaults", "Random search"))
        for name, result in found.items():
            decades = np.array(result["decades"])
            gains = default - decades
            first = name == "Defaults"
            mean = f"{gains.mean():+.2f} ± {gains.std(ddof=1) / len(gains) ** 0.5:.2f}"
            errors = (f"{10**q:.1e}" for q in np.percentile(decades, [50, 90]))
            leads = ["", ""] if first else [lead(decades, default), mean]
            over_random = lead(decades, random) if name == "Learned" else ""
            rows.append([family * first, name, *errors, *leads, over_random])
    header = ["Median error", "90th percentile", "Lead in the median", "Mean lead", "Over random"]
    return markdown(["Family", "Settings", *header], rows)


def repeats() -> str:
    """Both ways of choosing settings are matters of luck, so each is repeated with other seeds."""
    cases = dict(list(CASES.items())[:2])
    ways = {"Learned": lambda case, seed: learned(case, {}, seed), "Random search": raced}
    pieces = {
        f"{family} {way} {seed}": functools.partial(choose, case, seed)
        for seed in REPEATS
        for family, case in cases.items()
        for way, choose in ways.items()
    }
    pieces |= {family: functools.partial(tested, case, {}) for family, case in cases.items()}
    found = run_all("learning/repeats", pieces)
    rows = []
    for family in cases:
        medians = [
            [np.median(found[f"{family} {w} {s}"]["decades"]) for s in REPEATS] for w in ways
        ]
        leads = np.median(found[family]["decades"]) - np.array(medians)
        error = np.sqrt(np.sum(np.var(leads, axis=1, ddof=1)) / len(REPEATS))
        listed = (", ".join(f"{each:+.1f}" for each in row) for row in leads)
        rows.append([family, *listed, f"{np.mean(leads[0] - leads[1]):+.2f} ± {error:.2f}"])
    return markdown(["Family", *ways, "Learned over random"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["paper"], help="the table of the paper's methods")
    only = parser.parse_args().only
    for kind in [only] if only else ["plus", "paper"]:
        results = {
            name: contenders(index, case)
            for index, (name, case) in enumerate(CASES.items())
            if (case.method == "ceda-gp-plus") == (kind == "plus")
        }
        publish("features.md", f"learned-{kind}", table(results))
    if only:
        return
    publish("features.md", "repeats", repeats())
    with jax.enable_x64(True):
        found = run_all("learning", {"estimators": estimators.table})
    publish("features.md", "estimators", found["estimators"])


if __name__ == "__main__":
    main()
