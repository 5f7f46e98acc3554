"""The figures of asynchronous runs and of loops that round. Times need a quiet machine.

python -m experiments.asynchronous [busy] [rounding] [resume]
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cedagp_jax import Optimizer, minimize
from experiments.runner import markdown, publish, run_one

WORKERS = 8
MEDIAN_SECONDS = 0.5
DIM = 10
TARGET = 1e-6
SEEDS = range(1, 6)


class Timed(NamedTuple):
    """A rotated ellipsoid that sleeps, and logs when each call began and ended, and its value."""

    seed: int
    log: Path

    def __call__(self, x: np.ndarray) -> float:
        start = time.time()
        random = np.random.default_rng(self.seed)
        rotation = np.linalg.qr(random.normal(size=(DIM, DIM)))[0]
        value = np.geomspace(1, 100, DIM) @ (rotation @ (x - random.uniform(-4, 4, DIM))) ** 2
        luck = np.random.default_rng(np.frombuffer(x.tobytes(), np.uint32))
        time.sleep(MEDIAN_SECONDS * luck.lognormal(sigma=1))
        with self.log.open("a") as file:
            print(start, time.time(), value, file=file)
        return value


def race(seed: int, asynchronous: bool) -> dict[str, Any]:
    """From the first call's start to the end of the first that reaches the target."""
    search = {"bounds": [(-5, 5)] * DIM, "seed": seed, "asynchronous": asynchronous}
    minimize(np.sum, max_evals=2 * WORKERS, batch_size=WORKERS, **search)  # compiles
    with tempfile.TemporaryDirectory() as folder:
        fun = Timed(seed, Path(folder, "calls"))
        checkpoint = Path(folder, "run.jsonl")
        minimize(
            fun, max_evals=2000, target=TARGET, workers=WORKERS, checkpoint=checkpoint, **search
        )
        starts, ends, values = np.loadtxt(fun.log).T
    reached = ends[values <= TARGET].min()
    seconds = reached - starts.min()
    worked = np.sum(np.minimum(ends, reached) - np.minimum(starts, reached))
    calls = int(np.sum(ends <= reached))
    return {"busy": worked / (WORKERS * seconds), "seconds": seconds, "calls": calls}


def busy() -> str:
    rows = []
    for name, asynchronous in {"Rounds": False, "Asynchronous": True}.items():
        runs = [
            run_one(f"asynchronous/{name}-{seed}", lambda s=seed, a=asynchronous: race(s, a))
            for seed in SEEDS
        ]
        forms = {"busy": ".1%", "calls": ".0f", "seconds": ".0f"}
        rows.append([name, *(spread([run[key] for run in runs], forms[key]) for key in forms)])
    return markdown(["", "Workers busy", "Evaluations to the target", "Seconds to it"], rows)


def rounded_run(seed: int, pending: int) -> tuple[float, int]:
    """The evaluations until the grid's best point, and the repeats in 100."""
    centre = np.random.default_rng(seed).uniform(-4, 4, 3)
    optimizer = Optimizer([(-5, 5)] * 3, max_evals=100, seed=seed)
    waiting = []
    told = []
    while waiting := [*waiting, *optimizer.ask(pending - len(waiting))]:
        told.append(x := np.round(waiting.pop(0), 2))
        optimizer.tell(x, np.sum((x - centre) ** 2))
    hits = np.flatnonzero((told == np.round(centre, 2)).all(axis=1)) + 1.0
    return hits.min(initial=np.inf), len(told) - len(np.unique(told, axis=0))


def rounding() -> str:
    rows = []
    for pending in (1, 4):
        needed, repeats = zip(
            *(rounded_run(seed, pending) for seed in range(101, 121)), strict=True
        )
        rows.append([pending, spread(needed, ".0f"), spread(repeats, ".0f")])
    return markdown(["Pending", "Evaluations to the best grid point", "Repeats in 100"], rows)


def resume(evaluations: int = 5_000) -> str:
    def seconds(max_evals: int, **keywords: Any) -> str:
        start = time.perf_counter()
        minimize(rippled, [(-5, 5)] * DIM, max_evals=max_evals, **keywords)
        return f"{time.perf_counter() - start:.1f}"

    def rippled(x: np.ndarray) -> float:
        return np.sum((x - 1) ** 2 - 3 * np.cos(5 * np.cumsum(x)))

    rows = []
    seconds(10)  # compiles
    for name, asynchronous in {"Rounds": False, "Asynchronous": True}.items():
        with tempfile.TemporaryDirectory() as folder:
            search = {"checkpoint": Path(folder, "run.jsonl"), "asynchronous": asynchronous}
            both = seconds(evaluations, **search), seconds(evaluations + 1, **search)
            rows.append([name, *both, f"{search['checkpoint'].stat().st_size / 1e6:.1f}"])
    header = ["", f"Seconds for {evaluations:,} evaluations", "To resume for one more", "MB"]
    return markdown(header, rows)


def spread(figures: Any, form: str) -> str:
    low, median, high = np.quantile(figures, [0, 0.5, 1], method="higher")
    return f"{median:{form}} ({low:{form}} to {high:{form}})"


def main() -> None:
    tables = {table.__name__: table for table in (busy, rounding, resume)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    for name in parser.parse_args().tables or tables:
        publish("features.md", name, tables[name]())


if __name__ == "__main__":
    main()
