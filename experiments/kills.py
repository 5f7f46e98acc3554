"""Kill a checkpointed `minimize` at random moments, and compare it with an unbroken run.

python -m experiments.kills
python -m experiments.kills --asynchronous --workers 8 --method ceda-gp-plus
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cedagp_jax import minimize, read_history

EVALS_PER_LIFE = 60

# Each call is logged before it returns, apart from the checkpoint, to count what is repeated.
VICTIM = """
import json, sys, time
import numpy as np
from cedagp_jax import minimize

def fun(x, log):
    time.sleep(0.01 * np.random.default_rng().lognormal())
    with open(log, "a") as file:
        file.write(x.tobytes().hex() + "\\n")
    return np.sum(x**2 - np.cos(9 * x))

minimize(fun, args=(sys.argv[1],), **json.loads(sys.argv[2]))
"""


class Outcome(NamedTuple):
    """`lost` evaluations had reached the checkpoint; `repeated` ones were in flight at a kill.

    The history is `true` if it is whole, and each row is a logged call with its value.
    """

    kills: int
    lost: int
    repeated: int
    true: bool
    same_history: bool


def rippled_bowl(x: np.ndarray) -> float:
    return np.sum(x**2 - np.cos(9 * x))


def run_with_kills(folder: Path, kills: int, workers: int, **search: Any) -> Outcome:
    """Kill the run of `minimize(**search)` `kills` times, then let it finish."""
    log = folder / "calls.txt"
    checkpoint = folder / "run.jsonl"
    search["max_evals"] = EVALS_PER_LIFE * (kills + 1)
    keywords = json.dumps({**search, "workers": workers, "checkpoint": str(checkpoint)})
    command = [sys.executable, "-c", VICTIM, str(log), keywords]
    environment = {
        **os.environ,
        "JAX_COMPILATION_CACHE_DIR": str(folder / "compiled"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    log.touch()
    moments = np.random.default_rng(0)
    killed = 0
    saved = []
    for _ in range(kills):
        goal = len(calls(log)) + moments.integers(1, EVALS_PER_LIFE - 10)
        with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as victim:
            while victim.poll() is None and len(calls(log)) < goal:
                time.sleep(0.002)
            time.sleep(moments.uniform(0, 0.02))
            victim.kill()
        killed += victim.returncode == -9
        saved.append(({x.tobytes().hex() for x in read_points(checkpoint)}, len(calls(log))))
    subprocess.run(command, env=environment, check=True)

    with ThreadPoolExecutor(workers) as threads:
        unbroken = minimize(rippled_bowl, workers=threads, **search)
    xs, ys = read_history(checkpoint)
    paid = calls(log)
    rows = [x.tobytes().hex() for x in xs]
    right = np.array_equal(ys, list(map(rippled_bowl, xs)))
    return Outcome(
        kills=killed,
        lost=len({x for points, n in saved for x in points & {*paid[n:]} | points - {*rows}}),
        repeated=len(paid) - len(ys),
        true=len(set(rows)) == search["max_evals"] and set(rows) <= set(paid) and right,
        same_history=np.array_equal(xs, unbroken.xs) and np.array_equal(ys, unbroken.ys),
    )


def calls(log: Path) -> list[str]:
    return log.read_text().split()


def read_points(checkpoint: Path) -> np.ndarray:
    return read_history(checkpoint)[0] if checkpoint.stat().st_size else np.empty(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--method", default="ceda-gp")
    parser.add_argument("--asynchronous", action="store_true")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        search = {"bounds": [(-2, 3)] * 10, "method": args.method}
        search["asynchronous"] = args.asynchronous
        print(run_with_kills(Path(folder), args.kills, args.workers, **search))


if __name__ == "__main__":
    main()
