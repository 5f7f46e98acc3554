"""Rewrite the tables and figures of docs/results/paper.md.

python -m experiments.paper [--quick] [--only NAME ...]
"""

import argparse
import functools
import operator

import jax
from threadpoolctl import threadpool_limits

from experiments.paper import coevolution, figures, readings, tables
from experiments.paper.runs import FULL, QUICK, Scale, compute
from experiments.paper.tables import Block
from experiments.runner import DOCS, RUNS, publish

FIGURES = {
    "fig3": figures.gp_on_a_draw,
    "fig4": figures.evolution_control,
    "fig5": figures.convergence,
    "fig6": figures.cost,
    "fig7": figures.surrogate_quality,
    "overview": figures.overview,
}


def tables_of(scale: Scale) -> dict[str, list[Block]]:
    """By their markers on the page. Each row compiles, so a quick run leaves the longest out."""
    found = {preset: tables.table_2(scale, preset) for preset in ("literal", "default")}
    found |= {"coevolution": coevolution.on_the_six(scale), "precision": tables.precision(scale)}
    if scale is QUICK:
        return found | {"coevolution": found["coevolution"][:1]}
    return found | {
        "separable": coevolution.partly_separable(scale),
        "readings": readings.blocks(scale),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes; leaves the docs alone")
    names = [*tables_of(FULL), "gains", "figures"]
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="some of the page")
    quick, only = operator.attrgetter("quick", "only")(parser.parse_args())
    scale, folder = (QUICK, RUNS / "paper") if quick else (FULL, DOCS / "figures")
    report = print if quick else functools.partial(publish, "paper.md")
    tables_by_marker = tables_of(scale)
    for marker, blocks in tables_by_marker.items():
        if marker in only:
            compute(runs for block in blocks for runs in block.rows.values())
            report(marker, tables.medians(blocks))
    if "gains" in only:
        blocks = tables_by_marker["coevolution"] + tables_by_marker.get("separable", [])
        report("gains", coevolution.gains(blocks))
    if "figures" in only:
        compute(figures.all_runs(scale))
        for name, draw in FIGURES.items():
            figure, table = draw(scale)
            figure.savefig(folder / f"{name}.png", dpi=90)
            if table:
                report(name, table)


if __name__ == "__main__":
    with jax.enable_x64(True), threadpool_limits(1):
        main()
