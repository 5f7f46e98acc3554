"""Rewrite the tables and the plot of docs/results/features.md.

python -m experiments.learning
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from cedagp_jax import learn_settings
from experiments.learning import estimators, random_search
from experiments.learning.families import CASES, FLOOR, Case
from experiments.runner import DOCS, markdown, publish, run_all

TRAINING = range(1000, 1040)
HELD_OUT = range(2000, 2200)
RUNS = 42 * 24  # what `learn_settings` spends by default
REPEATS = range(1, 4)


def tested(case: Case, options: Mapping[str, Any], curve: Any = ()) -> dict[str, Any]:
    decades = case.decades(options, HELD_OUT).tolist()
    return {"options": dict(options), "decades": decades, "curve": list(curve)}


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
    return tested(case, found.options, found.curve)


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


def draw(results: Mapping[str, Mapping[str, Any]]) -> None:
    figure = Figure((12, 3.4), layout="constrained")
    for ax, (family, found) in zip(figure.subplots(1, len(results)), results.items(), strict=True):
        for name in ("Learned", "Learned from the bad start"):
            ax.semilogy(np.maximum(found[name]["curve"], FLOOR), label=name)
        ax.axhline(10 ** np.median(found["Defaults"]["decades"]), color="grey", label="Defaults")
        ax.set(title=family.replace("`", ""), xlabel="step", ylabel="median error of its runs")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(DOCS / "figures" / "learning.png", dpi=80)


def main() -> None:
    results = {name: contenders(index, CASES[name]) for index, name in enumerate(CASES)}
    publish("features.md", "learned", table(results))
    draw(results)
    publish("features.md", "repeats", repeats())
    with jax.enable_x64(True):
        found = run_all("learning", {"estimators": estimators.table})
    publish("features.md", "estimators", found["estimators"])


if __name__ == "__main__":
    main()
