"""Rewrite the tables and the plot of docs/results/comparison.md. It resumes where it stopped.

python -m experiments.compare                        (needs the `peers` and `plot` extras)
python -m experiments.compare --ours bbob-10 fits-0
python -m experiments.compare --peers SLSQP --only fits-0

The peers' figures are read from experiments/recorded. To use more cores, start the same command
again: the processes share our runs.
"""

import argparse
import itertools
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from experiments.contenders import OURS, PARALLEL
from experiments.runner import DOCS, markdown, publish
from experiments.scores import hits, run_peer, score
from experiments.suites import (
    BBOB_5,
    BBOB_10,
    BBOB_20,
    FITS,
    KINETICS,
    MIXINT,
    NOISY,
    SIX_10,
    SIX_50,
    TARGETS,
    Suite,
)

PAGE = "comparison.md"
PEERS = ["IPOP-CMA-ES", "lq-CMA-ES", "SLSQP", "PyBADS"]
FAMILIES = {
    "bbob": "BBOB",
    "six": "The paper's six, moved",
    "fits": "Curve fits",
    "mixint": "Mixed-integer BBOB",
    "noisy": "Noisy BBOB",
}
BUDGETS = {
    BBOB_10: [200, 500, 1000],
    BBOB_5: [500],
    BBOB_20: [2000],
    SIX_10: [3300],
    SIX_50: [5000],
    FITS: [100, 200, 500],
    MIXINT: [500],
    NOISY: [300],
}
SUITES = {suite.name: suite for suite in [*BUDGETS, KINETICS]}
# How many instances a peer runs, where it is too slow for all or not made for the suite.
FEWER = {
    "lq-CMA-ES": {BBOB_20: 1, SIX_50: 0},
    "SLSQP": {MIXINT: 0, NOISY: 0},
    "PyBADS": dict.fromkeys(BUDGETS, 0) | {BBOB_10: 1, NOISY: 5},
}


def title(suite: Suite) -> str:
    return f"{FAMILIES[suite.family]}, {suite.dim or '2-9'}"


def entrants(suite: Suite, recommended: bool = False) -> dict[str, np.ndarray]:
    """Our hits, and those of the peers that have a record."""
    found = {name: hits(name, suite, recommended) for name in [OURS, *PEERS]}
    return {name: table for name, table in found.items() if table.size}


def score_rows(suite: Suite, budgets: list[int]) -> Iterator[list[str]]:
    """A score from fewer instances than the suite has is followed by their number."""

    def cell(table: np.ndarray | None, budget: int) -> str:
        if table is None:
            return ""
        fewer = table.shape[1] < len(suite.instances)
        return f"{score(table, budget):.3f}" + (f" ({table.shape[1]})" if fewer else "")

    views = {"": False}
    if suite.family == "noisy":
        views = {", recommended": True, ", best evaluated": False}
    for view, recommended in views.items():
        found = entrants(suite, recommended)
        for budget in budgets:
            cells = (cell(found.get(name), budget) for name in [OURS, *PEERS])
            yield [f"{title(suite)}, {budget:,}{view}", *cells]


def scores(budgets: dict[Suite, list[int]] = BUDGETS) -> str:
    rows = [row for suite in budgets for row in score_rows(suite, budgets[suite])]
    return markdown(["Suite, d, budget", f"`{OURS}`", *PEERS], rows)


def losses(margin: float = 0.05) -> str:
    """The functions where some peer's score at the budget is clearly above ours."""
    rows = []
    for suite in BUDGETS:
        found = entrants(suite, recommended=suite == NOISY)
        lost = []
        for index, function in enumerate(suite.functions):
            each = {name: score(table[index], suite.budget) for name, table in found.items()}
            winner = max(each, key=each.__getitem__)
            if each[winner] > each[OURS] + margin:
                name = f"f{function}" if isinstance(function, int) else function
                lost.append(f"{name} ({each[OURS]:.2f}; {winner} {each[winner]:.2f})")
        rows.append([title(suite), ", ".join(lost) or "none"])
    return markdown(["Suite, d", "Function (our score; the best peer's)"], rows)


def kinetics(suite: Suite = KINETICS) -> str:
    def cell(needed: np.ndarray) -> str:
        if len(needed) < len(suite.instances):
            return ""
        median = np.median(needed)
        return f"{np.sum(np.isfinite(needed))}" + (
            f" ({median:.0f})" if np.isfinite(median) else ""
        )

    target = np.argmin(np.abs(np.log(TARGETS / 1e-4)))
    found = [hits(name, suite)[..., target] for name in [OURS, *PEERS]]
    rows = [[f"`{fit}`", *(cell(t[i]) for t in found)] for i, fit in enumerate(suite.functions)]
    return markdown(["Fit", f"`{OURS}`", *PEERS], rows)


def batches() -> str:
    found = {name: hits(name, BBOB_10) for name in PARALLEL}
    budgets = BUDGETS[BBOB_10]
    rows = [[name, *(f"{score(found[name], n):.3f}" for n in budgets)] for name in found]
    return markdown(["Evaluated", *(f"Score at {n:,}" for n in budgets)], rows)


def draw() -> None:
    figure = Figure((9, 6), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    for ax, suite in zip(axes, (BBOB_10, SIX_10, FITS, NOISY), strict=True):
        budgets = np.unique(np.geomspace(5, suite.budget, 200).astype(int))
        for name, table in entrants(suite).items():
            style = {
                "color": f"C{[OURS, *PEERS].index(name)}",
                "lw": 2.5 if name == OURS else 1.2,
            }
            ax.plot(budgets, [score(table, budget) for budget in budgets], label=name, **style)
        ax.set(title=" d = ".join(title(suite).rsplit(" ", 1)), ylim=(0, None))
        ax.set(xlabel="exact evaluations", ylabel="share of targets reached")
    lines = {line.get_label(): line for ax in axes for line in ax.lines}
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=len(lines))
    figure.savefig(DOCS / "figures" / "comparison.png", dpi=90)


def parse_arguments() -> argparse.Namespace:
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=raw)
    add = parser.add_argument
    mode = parser.add_mutually_exclusive_group().add_argument
    suites = {"nargs": "+", "choices": SUITES, "metavar": "SUITE"}
    mode("--ours", **suites, help=f"only print the rows of some of: {', '.join(SUITES)}")
    mode("--peers", nargs="*", choices=PEERS, help="only record the peers' missing runs (hours)")
    add("--only", **suites, default=SUITES, help="the suites for --peers")
    add("--instances", nargs=2, type=int, metavar=("FIRST", "LAST"), help="for --ours or --peers")
    add("--redo", action="store_true", help="with --peers, make their recorded runs again")
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    chosen = args.instances and range(args.instances[0], args.instances[1] + 1)
    if args.peers is not None:
        for suite, peer in itertools.product(map(SUITES.get, args.only), args.peers or PEERS):
            usual = suite.instances[: FEWER.get(peer, {}).get(suite)]
            run_peer(peer, suite._replace(instances=chosen or usual), args.redo)
        return
    if args.ours:
        for usual in map(SUITES.get, args.ours):
            suite = usual._replace(instances=chosen or usual.instances)
            print(kinetics(suite) if usual == KINETICS else scores({suite: BUDGETS[usual]}))
        return
    for table in (scores, losses, batches, kinetics):
        publish(PAGE, table.__name__, table())
    draw()


if __name__ == "__main__":
    main()
