"""Sweeps and their compiling. Rivals take turns, so that a slow spell falls on both."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import mannwhitneyu

from experiments import numpy_baseline
from experiments.contenders import OURS
from experiments.runner import ROOT, checkout
from experiments.speed import worker
from experiments.speed.parts import Row, rastrigin

RELEASE = "e36bbd5"
FLOOR = 330  # products: an estimate of the algebra that a default run cannot avoid
TWENTY = list(range(20))


class Timing(NamedTuple):
    seconds: float
    peak_gib: float
    result: Any


@contextlib.contextmanager
def process(folder: Path = ROOT, *flags: str) -> Iterator[Callable[..., Timing]]:
    """Calls of `worker`'s functions in a new Python, on the package in `folder`."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    with subprocess.Popen(
        [sys.executable, worker.__file__, *flags],
        env=environment | {"PYTHONPATH": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as child:

        def call(name: str, **arguments: Any) -> Timing:
            assert child.stdin and child.stdout
            print(json.dumps([name, arguments]), file=child.stdin, flush=True)
            return Timing(*json.loads(child.stdout.readline()))

        yield call


def cold(name: str, folder: Path = ROOT, **arguments: Any) -> Timing:
    with process(folder) as call:
        return call(name, **arguments)


def compiled_runs() -> list[Row]:
    rows = []
    with (
        checkout(RELEASE) as release,
        process(ROOT, "one-core") as ours,
        process(release, "one-core") as theirs,
    ):
        for dim, seeds in (10, TWENTY), (30, TWENTY[:3]):
            times = [
                [call("sweep", seeds=[seed], dim=dim).seconds for call in (ours, theirs)]
                + [ours("product").result]
                for seed in [0, *seeds]
            ]
            now, then, product = np.mean(times[1:], axis=0)
            note = f"{now / product:.0f} and {then / product:.0f} products"
            note += f"; the floor is about {FLOOR}" * (dim == 10)
            rows.append(Row(f"One run, compiled, one core, d = {dim}", now, RELEASE, then, note))
    return rows


def compiling() -> list[Row]:
    def of_a_sweep(folder: Path) -> float:
        with process(folder) as call:
            return call("sweep", seeds=[0]).seconds - call("sweep", seeds=[0]).seconds

    with checkout(RELEASE) as release:
        now, then = np.median([[of_a_sweep(ROOT), of_a_sweep(release)] for _ in range(3)], axis=0)
        reverse, theirs, forward = (
            cold("compile_gradient", folder, mode=mode).seconds
            for folder, mode in ((ROOT, "grad"), (release, "grad"), (ROOT, "jacfwd"))
        )
    return [
        Row("Compiling a sweep", now, RELEASE, then),
        Row("Compiling `jax.grad` of four relaxed generations", reverse, RELEASE, theirs),
        Row("The same by `jax.jacfwd`", forward, f"{RELEASE}'s `jax.grad`", theirs),
    ]


def under_vmap() -> list[Row]:
    rows = []
    for method, repeats in ("ceda-gp", 1), (OURS, 3):
        paths = [
            cold("sweep", seeds=TWENTY, method=method, vectorize=vectorize)
            for vectorize in [True, False] * repeats
        ]
        vmap, threads = np.reshape([each.seconds for each in paths], (-1, 2)).mean(axis=0)
        work = f"`{method}`, 20 seeds, `vmap`"
        note = f"peak {paths[0].peak_gib:.1f} GiB"
        rows.append(Row(work, vmap, "threads", threads, note))
    return rows


def beside_numpy() -> list[Row]:
    with process() as call:
        first, again = (call("sweep", seeds=TWENTY, options={"preset": "plain"}) for _ in range(2))
    start = time.perf_counter()
    theirs = [
        numpy_baseline.ceda_gp(lambda u, s=shift: rastrigin(5.12 * (2 * u - 1) - s), 10, seed)
        for seed, shift in enumerate(worker.RASTRIGIN.shifts(TWENTY, 10))
    ]
    baseline = "NumPy, one core", time.perf_counter() - start
    return [
        Row("Plain preset, 20 seeds", first.seconds, *baseline, _errors(first.result, theirs)),
        Row("The same, compiled", again.seconds, *baseline),
    ]


def beside_evosax() -> list[Row]:
    seeds = list(range(1000))
    ours = cold("sweep", seeds=seeds, method="eda", vectorize=True)
    theirs = cold("amalgam", seeds=seeds)
    note = f"{_errors(ours.result, theirs.result)}; peak {ours.peak_gib:.1f} GiB"
    beside = "evosax's iAMaLGaM, `vmap`", theirs.seconds
    return [Row("`eda`, 1,000 seeds, `vmap`", ours.seconds, *beside, note)]


def _errors(ours: list[float], theirs: list[float]) -> str:
    medians = f"median errors {np.median(ours):.2g} and {np.median(theirs):.2g}"
    return f"{medians}, rank test p = {mannwhitneyu(ours, theirs).pvalue:.2g}"
