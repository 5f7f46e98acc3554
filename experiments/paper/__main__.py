"""Rewrite the tables and figures of docs/paper.md. It resumes where it stopped.

python -m experiments.paper [--quick]
"""

import argparse
import resource

import jax
from threadpoolctl import threadpool_limits

from experiments.paper import figures, readings, tables
from experiments.paper.runs import FULL, QUICK
from experiments.store import DOCS, RUNS, publish

TABLES = {
    "moved": (True, "default"),
    "published": (False, "default"),
    "literal": (False, "literal"),
}
FIGURES = {
    3: figures.gp_on_a_draw,
    4: figures.evolution_control,
    5: figures.convergence,
    6: figures.cost,
    7: figures.surrogate_quality,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes; leaves the docs alone")
    quick = parser.parse_args().quick
    scale, folder = (QUICK, RUNS / "quick") if quick else (FULL, DOCS / "figures")
    report = (
        (lambda marker, table: print(table))
        if quick
        else lambda *found: publish("paper.md", *found)
    )
    for marker, (moved, preset) in TABLES.items():
        report(marker, tables.comparison(scale, moved, preset))
    if not quick:
        report("readings", readings.table(scale))
    report("precision", tables.precision(scale))
    for number, draw in FIGURES.items():
        figure, table = draw(scale)
        figure.savefig(folder / f"fig{number}.png", dpi=80)
        if table:
            report(f"fig{number}", table)
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB")


if __name__ == "__main__":
    with jax.enable_x64(True), threadpool_limits(1):
        main()
