"""Rewrite the tables and the plot of docs/comparison.md. It resumes where it stopped.

python -m experiments.compare [--redo] [--ours SUITE ...]    (needs the `peers` and `plot` extras)
"""

import argparse
import shutil

import numpy as np
from matplotlib.figure import Figure

from experiments.contenders import ABLATIONS, BATCHED, CONTENDERS, OURS, PEERS
from experiments.scores import hits, score
from experiments.store import DOCS, RUNS, markdown, publish
from experiments.suites import (
    BBOB_5,
    BBOB_10,
    BBOB_20,
    FITS,
    KINETICS,
    SIX_10,
    SIX_50,
    TARGETS,
    Suite,
)

PAGE = "comparison.md"
ROWS = [(BBOB_10, 200), (BBOB_10, 500), (BBOB_10, 1000), (BBOB_5, 500), (BBOB_20, 2000)]
ROWS += [(SIX_10, 3300), (SIX_50, 5000), (FITS, 100), (FITS, 500)]
FAMILIES = {"bbob": "BBOB", "six": "The paper's six, moved", "fits": "Curve fits"}


def title(suite: Suite) -> str:
    return f"{FAMILIES[suite.family]}, {suite.dim or '2-9'}"


def entrants(suite: Suite) -> dict[str, np.ndarray]:
    """Everyone's hits. The two slow peers run where their cost allows."""
    names = [OURS, "IPOP-CMA-ES", "lq-CMA-ES", "SLSQP"]
    found = {name: hits(name, suite) for name in names if (name, suite) != ("lq-CMA-ES", SIX_50)}
    if suite == BBOB_10:
        found["PyBADS"] = hits("PyBADS", suite._replace(instances=range(1, 2)))
    return found


def scores() -> str:
    rows = []
    for suite, budget in ROWS:
        found = {name: f"{score(table, budget):.3f}" for name, table in entrants(suite).items()}
        label = f"{title(suite)}, {budget:,}"
        rows.append([label, *(found.get(name, "") for name in [OURS, *PEERS])])
    return markdown(["Suite, d, budget", f"`{OURS}`", *PEERS], rows)


def losses(margin: float = 0.05) -> str:
    """The functions where some peer's score at the budget is clearly above ours."""
    rows = []
    for suite in dict(ROWS):
        found, lost = entrants(suite), []
        for index, function in enumerate(suite.functions):
            each = {name: score(table[index], suite.budget) for name, table in found.items()}
            winner = max(each, key=each.__getitem__)
            if each[winner] > each[OURS] + margin:
                name = f"f{function}" if suite.family == "bbob" else function
                lost.append(f"{name} ({each[OURS]:.2f}; {winner} {each[winner]:.2f})")
        rows.append([title(suite), ", ".join(lost) or "none"])
    return markdown(["Suite, d", "Function (our score; the best peer's)"], rows)


def kinetics() -> str:
    def cell(needed: np.ndarray) -> str:
        median = np.median(needed)
        return f"{np.sum(np.isfinite(needed))}" + (
            f" ({median:.0f})" if np.isfinite(median) else ""
        )

    target = np.argmin(np.abs(np.log(TARGETS / 1e-4)))
    found = [hits(name, KINETICS)[..., target] for name in [OURS, *PEERS]]
    rows = [[f"`{fit}`", *(cell(t[i]) for t in found)] for i, fit in enumerate(KINETICS.functions)]
    return markdown(["Fit", f"`{OURS}`", *PEERS], rows)


def ablation() -> str:
    suites = BBOB_10._replace(instances=range(1, 3)), SIX_10._replace(instances=range(1, 3))
    rows = [
        [name, *(f"{score(hits(name, suite), suite.budget):.3f}" for suite in suites)]
        for name in [OURS, *ABLATIONS]
    ]
    return markdown(["Variant", "BBOB, 10, 1,000", "The six, 10, 3,300"], rows)


def batches() -> str:
    goal, batched = score(hits(OURS, BBOB_10), 500), hits(BATCHED, BBOB_10)
    enough = (r for r in range(1, BBOB_10.budget // 8 + 1) if score(batched, 8 * r) >= goal)
    rounds = next(enough, None)
    rows = [[1, 500, 500], [8, rounds or "not reached", 8 * rounds if rounds else ""]]
    return markdown(["Batch size", f"Rounds to a score of {goal:.3f}", "Evaluations"], rows)


def draw() -> None:
    figure = Figure((11, 6), layout="constrained")
    axes = figure.subplots(2, 3).ravel()
    for ax, suite in zip(axes, dict(ROWS), strict=True):
        budgets = np.unique(np.geomspace(5, suite.budget, 200).astype(int))
        for name, table in entrants(suite).items():
            style = {
                "color": f"C{list(CONTENDERS).index(name)}",
                "lw": 2.5 if name == OURS else 1.2,
            }
            ax.plot(budgets, [score(table, budget) for budget in budgets], label=name, **style)
        ax.set(title=f"{title(suite)} variables", ylim=(0, None))
        ax.set(xlabel="exact evaluations", ylabel="share of targets reached")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(DOCS / "figures" / "comparison.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--redo", action="store_true", help="rerun our method, but not the peers")
    parser.add_argument("--ours", nargs="+", metavar="SUITE", help="only print our scores: bbob-10")
    args = parser.parse_args()
    if args.redo:
        for name in CONTENDERS.keys() - PEERS.keys():
            shutil.rmtree(RUNS / name.replace(" ", "-"), ignore_errors=True)
    if args.ours:
        for suite, budget in ROWS:
            if suite.name in args.ours:
                print(f"{title(suite)}, {budget:,}: {score(hits(OURS, suite), budget):.3f}")
        return
    for table in (scores, losses, batches, kinetics, ablation):
        publish(PAGE, table.__name__, table())
    draw()


if __name__ == "__main__":
    main()
