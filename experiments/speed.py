"""Rewrite the table of docs/speed.md. Run it on a quiet machine.

python -m experiments.speed      (needs the `peers` extra)
"""

import contextlib
import functools
import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from scipy.stats import mannwhitneyu
from threadpoolctl import threadpool_limits

from cedagp_jax.problems import BENCHMARKS
from experiments import numpy_baseline, speed_parts
from experiments.contenders import CONTENDERS, OURS
from experiments.speed_parts import Row
from experiments.store import markdown, publish
from experiments.suites import Finished, Meter, Problem

RASTRIGIN = BENCHMARKS["rastrigin"]

SWEEP = """
import json, resource, sys, time
from cedagp_jax import sweep
from cedagp_jax.problems import BENCHMARKS
def timed(seeds, **keywords):
    f, start = BENCHMARKS["rastrigin"], time.perf_counter()
    shifts = f.shifts(range(seeds), 10)
    result = sweep(f.moved, f.bounds(10), seeds=seeds, per_seed=shifts, **keywords)
    return time.perf_counter() - start, result.fun.tolist()
method, preset, vectorize = sys.argv[1], sys.argv[2], sys.argv[3] == "vmap"
keywords = dict(method=method, options={"preset": preset}, vectorize=vectorize)
(cold, fun), (warm, _) = timed(20, **keywords), timed(20, **keywords)
many = timed(200, **keywords)[0] if sys.argv[2:] == ["plain", "threads"] else None
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(json.dumps(dict(cold=cold, warm=warm, many=many, peak=peak, fun=fun)))
"""


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def fresh_python(program: str, *arguments: str) -> str:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.check_output(command, timeout=900, env=environment, text=True)


def rastrigin(x: np.ndarray) -> np.ndarray:
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x), axis=-1)


def sweeps() -> list[Row]:
    ours, vmapped, plus, plus_vmapped = (
        json.loads(fresh_python(SWEEP, method, preset, path))
        for method, preset in (("ceda-gp", "plain"), (OURS, "default"))
        for path in ("threads", "vmap")
    )
    default = json.loads(fresh_python(SWEEP, "ceda-gp", "default", "threads"))
    start = time.perf_counter()
    theirs = [
        numpy_baseline.ceda_gp(lambda u, s=shift: rastrigin(5.12 * (2 * u - 1) - s), 10, seed)
        for seed, shift in enumerate(RASTRIGIN.shifts(range(20), 10))
    ]
    baseline, rows = time.perf_counter() - start, []
    for work, found in (
        ("`ceda-gp`, 20 seeds, compile included", ours),
        ("The same, `vmap`", vmapped),
    ):
        medians = f"median errors {np.median(found['fun']):.2g} and {np.median(theirs):.2g}"
        check = f"{medians}, rank test p = {mannwhitneyu(found['fun'], theirs).pvalue:.2f}"
        rows.append(Row(work, found["cold"], "NumPy, one core", baseline, check))
    rows.append(Row("`ceda-gp`, 20 seeds, compiled", ours["warm"], "NumPy, one core", baseline))
    for name, together, apart in (("ceda-gp", vmapped, ours), (OURS, plus_vmapped, plus)):
        work, note = f"`{name}`, 20 seeds, `vmap`, compiled", f"peak {together['peak']:.1f} GiB"
        rows.append(Row(work, together["warm"], "the default path", apart["warm"], note))
    note = f"peak {ours['peak']:.1f} GiB"
    return [
        *rows,
        Row("`ceda-gp`, 200 seeds, compiled", ours["many"], "20 seeds", ours["warm"], note),
        Row("`ceda-gp`, default preset, compiled", default["warm"], "the plain one", ours["warm"]),
    ]


def own_time() -> list[Row]:
    """On a rotated Rastrigin: no run ends early, and nearly every generation refits the GP."""
    rng = np.random.default_rng(0)
    rotation, shift = np.linalg.qr(rng.normal(size=(10, 10)))[0], rng.uniform(-3, 3, 10)
    problem = Problem(lambda x: rastrigin(rotation @ (x - shift)), [(-5, 5)] * 10, -1.0)

    def spend(name: str, budget: int) -> None:
        with contextlib.suppress(Finished):
            CONTENDERS[name](Meter(problem, budget), 1)

    for name in (OURS, "lq-CMA-ES"):
        spend(name, 50)
    runs = (OURS, 1000), ("lq-CMA-ES", 1000), (OURS, 10_000)
    # Taken in turns, so that a slow spell of the machine falls on all three.
    times = [[seconds(functools.partial(spend, *run)) for run in runs] for _ in range(3)]
    ours, theirs, long = np.median(times, axis=0)
    return [
        Row("`minimize`, per evaluation, warm", ours / 1000, "lq-CMA-ES", theirs / 1000),
        Row("`minimize`, 10,000 evaluations", long, "1,000", ours),
    ]


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{processor}, {os.cpu_count()} cores; {versions}."


def duration(time: float) -> str:
    return f"{time:.3g} s" if time >= 1 else f"{1000 * time:.3g} ms"


def main() -> None:
    lines = []
    for measure in (speed_parts.gp_fits, speed_parts.mixture_fits, own_time, sweeps):
        for row in measure():
            ratio = row.theirs / row.ours
            verdict = f"{ratio:.1f}× faster" if ratio >= 1 else f"{1 / ratio:.1f}× the time"
            lines.append(
                [row.work, duration(row.ours), row.beside, duration(row.theirs), verdict, row.note]
            )
            print(lines[-1], flush=True)
    table = markdown(["Work (d = 10)", "Time", "Beside", "Its time", "Ratio", "Note"], lines)
    publish("speed.md", "speed", f"{hardware()}\n\n{table}")


if __name__ == "__main__":
    with jax.enable_x64(True), threadpool_limits(1):
        main()
