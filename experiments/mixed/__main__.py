"""Rewrite the table of problems with choices in docs/results/features.md.

python -m experiments.mixed            (needs the `peers` extra)
python -m experiments.mixed --tuning   (prints the tuning half, on other seeds)
python -m experiments.mixed --peers    (records TPE's missing runs)
"""

import argparse
import functools
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import optuna
from threadpoolctl import threadpool_limits

from cedagp_jax import Choice, Integer, minimize
from experiments.mixed import held_out, tuning
from experiments.runner import Runs, markdown, publish, record_peer, run_contender
from experiments.samplers.studies import make_sampler

PROBLEMS = tuning.PROBLEMS | held_out.PROBLEMS
CONDITIONAL = ("network", "svr", "neighbours", "controller", "denoising")
BUDGETS = (50, 200)
SEEDS = range(1, 13)
TUNING_SEEDS = range(101, 113)


class Suggested(dict):
    """A point that asks its `trial` for a value when it is read, so TPE sees which ones count."""

    def __init__(self, trial: optuna.Trial, bounds: dict[str, Any]) -> None:
        self._trial = trial
        self._bounds = bounds

    def __missing__(self, name: str) -> Any:
        leaf = self._bounds[name]
        if isinstance(leaf, Choice):
            self[name] = self._trial.suggest_categorical(name, list(leaf.choices))
        else:
            whole = isinstance(leaf, Integer)
            suggest = self._trial.suggest_int if whole else self._trial.suggest_float
            step = leaf.step or (1 if whole else None)
            self[name] = suggest(name, leaf.low, leaf.high, log=leaf.log, step=step)
        return self[name]


def shuffled(bounds: dict[str, Any], seed: int) -> dict[str, Any]:
    """Each seed lists the choices in an order of its own."""

    def leaf(name: str, old: Any) -> Any:
        if not isinstance(old, Choice):
            return old
        choices = list(old.choices)
        order = np.random.default_rng([seed, zlib.crc32(name.encode())]).permutation(len(choices))
        return Choice([choices[i] for i in order])

    return {name: leaf(name, old) for name, old in bounds.items()}


def one_run(contender: str, name: str, seed: int) -> dict[str, Any]:
    """The best value at each of the `BUDGETS`, with the evaluations counted here."""
    problem: Any = PROBLEMS[name]
    bounds = shuffled(problem.bounds, seed)
    values: list[float] = []

    def fun(x: Any) -> float:
        values.append(problem.fun(x))
        return values[-1]

    with threadpool_limits(1):
        if contender == "TPE":
            study = optuna.create_study(sampler=make_sampler("TPE", seed, name in CONDITIONAL))
            study.optimize(lambda trial: fun(Suggested(trial, bounds)), n_trials=BUDGETS[-1])
        else:
            minimize(fun, bounds, max_evals=BUDGETS[-1], seed=seed)
    return {"best": [min(values[:count]) for count in BUDGETS]}


def runs(contender: str, names: Iterable[str], seeds: Iterable[int]) -> Runs:
    return {
        f"{name}-{seed}": functools.partial(one_run, contender, name, seed)
        for name in names
        for seed in seeds
    }


def bests(contender: str, name: str, seeds: range) -> np.ndarray:
    """(seeds, budgets)"""
    wanted = runs(contender, [name], seeds)
    found = run_contender(contender, "mixed", wanted)
    return np.array([found[run]["best"] for run in wanted])


def table(halves: dict[str, Iterable[str]], seeds: range) -> str:
    """For each budget: both medians, and the share of pairs of runs in which ours ends lower."""
    rows = []
    for half, names in halves.items():
        shares = []
        for name in names:
            ours, theirs = (bests(contender, name, seeds) for contender in ("minimize", "TPE"))
            shares.append(np.mean(1 + np.sign(theirs[None] - ours[:, None]), axis=(0, 1)) / 2)
            columns = zip(np.median(ours, 0), np.median(theirs, 0), shares[-1], strict=True)
            cells = [(f"{a:.4g}", f"{b:.4g}", f"{share:.2f}") for a, b, share in columns]
            rows.append([f"`{name}`", *np.ravel(cells)])
        errors = np.std(shares, axis=0, ddof=1) / len(shares) ** 0.5
        means = zip(np.mean(shares, axis=0), errors, strict=True)
        rows.append(
            [f"**{half}**", *np.ravel([("", "", f"**{m:.2f} ± {e:.2f}**") for m, e in means])]
        )
    header = [(f"Ours, {budget}", "TPE", "We win") for budget in BUDGETS]
    return markdown(["Problem", *np.ravel(header)], rows)


def main() -> None:
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=raw)
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--peers", action="store_true")
    args = parser.parse_args()
    names, seeds = (tuning.PROBLEMS, TUNING_SEEDS) if args.tuning else (PROBLEMS, SEEDS)
    if args.peers:
        record_peer("TPE", "mixed", runs("TPE", names, seeds), redo=False)
    elif args.tuning:
        print(table({"Tuned on": names}, seeds))
    else:
        halves: Any = {"Tuned on": tuning.PROBLEMS, "Held out": held_out.PROBLEMS}
        publish("features.md", "mixed", table(halves, seeds))


if __name__ == "__main__":
    main()
