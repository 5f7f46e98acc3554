"""Rewrite the tables of docs/results/speed.md. Run it on a quiet Linux machine. It resumes.

python -m experiments.speed [TABLE]     (needs the `peers` extra)
"""

import argparse
import os
import platform
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
from threadpoolctl import threadpool_limits

from experiments.runner import markdown, publish, run_one
from experiments.speed import parts, sweeps

MEASURES = (
    sweeps.compiled_runs,
    sweeps.compiling,
    sweeps.beside_numpy,
    sweeps.beside_evosax,
    parts.gp_fits,
    parts.mixture_fits,
    parts.own_time,
)
TABLES = {"speed": MEASURES, "vmap": (sweeps.under_vmap,)}


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{processor}, {os.cpu_count()} cores; {versions}."


def duration(time: float) -> str:
    return f"{time:.3g} s" if time >= 1 else f"{1000 * time:.3g} ms"


def rewrite(marker: str, measures: Sequence[Callable[[], list[parts.Row]]]) -> None:
    lines = []
    for measure in measures:
        for row in map(parts.Row._make, run_one(f"speed/{measure.__name__}", measure)):
            ratio = row.theirs / row.ours
            verdict = f"{ratio:.2f}× as fast" if ratio >= 1 else f"{1 / ratio:.2f}× the time"
            lines.append(
                [row.work, duration(row.ours), row.beside, duration(row.theirs), verdict, row.note]
            )
            print(lines[-1], flush=True)
    table = markdown(["Work", "Time", "Beside", "Its time", "Ratio", "Note"], lines)
    publish("speed.md", marker, f"{hardware()}\n\n{table}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=TABLES)
    only = parser.parse_args().table
    for marker in [only] if only else TABLES:
        rewrite(marker, TABLES[marker])


if __name__ == "__main__":
    with jax.enable_x64(True), threadpool_limits(1):
        main()
