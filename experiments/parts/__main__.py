"""The tables of docs/results/features.md. Finished runs are kept, so the command resumes."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.parts import constrained, noisy, ripples
from experiments.parts.designs import DESIGNS
from experiments.runner import markdown, publish, run_all

SEEDS = 20


def runs(contender: str, name: str, run: Callable[[int], Any], seeds: int = SEEDS) -> list[Any]:
    """One outcome per seed."""
    pieces = {str(seed): functools.partial(run, seed) for seed in range(seeds)}
    return list(run_all(f"parts/{name}/{contender}", pieces, contender == "ceda-gp-plus").values())


def design_table() -> str:
    rows = []
    for name, design in DESIGNS.items():
        row = [name, design.best, f"{constrained.confirmed_best(design):.8g}"]
        row.append(f"{design.tolerance:.1%} in {design.budget:,}")
        for contender in constrained.CONTENDERS:
            run = functools.partial(constrained.evaluations_to_target, contender, design)
            counts = np.array(runs(contender, name, run))
            median = f"{np.median(counts):g}".replace("inf", "–")
            row.append(f"{np.isfinite(counts).sum()} ({median})")
        rows.append(row)
    return markdown(["Problem", "Best known", "By SLSQP", "Target", *constrained.CONTENDERS], rows)


def noise_table() -> str:
    columns = []
    for name, problem in noisy.PROBLEMS.items():
        ours, *peers = (
            runs(contender, name, functools.partial(noisy.outcome, contender, problem))
            for contender in noisy.CONTENDERS
        )
        errors = [[run[key] for run in ours] for key in ("error", "best observation")]
        errors += [[run["error"] for run in peer] for peer in peers]
        cells = ["{:.3g} ({:.3g}–{:.3g})".format(*np.percentile(e, [50, 25, 75])) for e in errors]
        misses = np.array([run["standardised miss"] for run in ours])
        columns.append(
            [*cells, f"{np.sum(np.abs(misses) <= 2)} of {SEEDS}", f"{misses.mean():.2f}"]
        )
    labels = [
        "`recommended_x`",
        "`x`, the best observation",
        "pycma with its noise handler",
        "PyBADS",
        "`estimated_fun` within two standard errors of the truth",
        "Its mean miss, in standard errors",
    ]
    return markdown(["", *noisy.PROBLEMS], zip(labels, *columns, strict=True))


def ripples_table() -> str:
    rows = []
    for added in ripples.RASTRIGIN:
        run = functools.partial(ripples.rastrigin_error, added)
        errors = np.array(runs("ceda-gp-plus", added.replace(" ", "-"), run, 10))
        rows.append(
            [added, f"{np.sum(errors < 1e-8)} of {len(errors)}", f"{np.median(errors):.1e}"]
        )
    left = sum(runs("ceda-gp-plus", "basins", ripples.leaves_poor_basin))
    table = markdown(["Added to the problem", "Below 1e-8", "Median error"], rows)
    return f"{table}\n\nUnder noise, {left} of {SEEDS} runs recommend the deeper bowl."


def main() -> None:
    tables = {"designs": design_table, "noise": noise_table, "ripples": ripples_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="make one table")
    args = parser.parse_args()
    for marker in [args.only] if args.only else tables:
        show = print if marker == "ripples" else functools.partial(publish, "features.md", marker)
        show(tables[marker]())


if __name__ == "__main__":
    main()
