"""The time that `minimize` itself takes per evaluation: along a run of 10,000, and beside PyBADS.

python -m experiments.overhead [--only long-run | own-time]    (own-time needs the `peers` extra)
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from cedagp_jax import minimize
from experiments.contenders import OURS, spend
from experiments.runner import markdown, publish
from experiments.suites import Problem, Suite

BOUNDS = [(-5, 5)] * 10
EVALS = 10_000
STRETCH = 2_000
FUNCTIONS = (8, 15)  # of BBOB: a curved valley, and many basins
BUDGET = 500


def milliseconds_per_evaluation(method: str, evals: int, checkpoint: Path | None) -> np.ndarray:
    """The mean over each stretch. Noise keeps the search from settling on old points."""
    noise = np.random.default_rng(0)
    stamps = [time.perf_counter()]
    minimize(
        lambda x: np.sum((x - 1) ** 2) + noise.normal(),
        BOUNDS,
        max_evals=evals,
        method=method,
        options={} if method == OURS else {"preset": "plain"},
        checkpoint=checkpoint,
        callback=lambda best: stamps.append(time.perf_counter()),
    )
    return 1000 * np.diff(stamps[::STRETCH]) / STRETCH


def long_run(method: str) -> None:
    milliseconds_per_evaluation(method, 1000, None)  # compiles
    print(f"ms per evaluation, in stretches of {STRETCH:,}")
    with tempfile.TemporaryDirectory() as folder:
        for label, checkpoint in (("in memory", None), ("checkpointed", Path(folder, "run.jsonl"))):
            print(label, milliseconds_per_evaluation(method, EVALS, checkpoint).round(2))


def own_seconds(contender: str, dim: int, budget: int) -> float:
    """The wall time of a run on each function, less the objective's."""
    suite = Suite("bbob", dim, budget, range(1, 2))
    return sum(_timed(contender, suite.problem(function, 1), budget) for function in FUNCTIONS)


def _timed(contender: str, problem: Problem, budget: int) -> float:
    inside = []

    def fun(x: np.ndarray) -> float:
        called = time.perf_counter()
        value = problem.fun(x)
        inside.append(time.perf_counter() - called)
        return value

    start = time.perf_counter()
    spend(contender, problem._replace(fun=fun, enough=-np.inf), budget, 1)
    return time.perf_counter() - start - sum(inside)


def own_time(budget: int = BUDGET) -> str:
    """Our runs are made twice. What the first time takes longer is compiling."""
    rows = []
    milliseconds = 1000 / (budget * len(FUNCTIONS))
    own_seconds("PyBADS", 2, 10)  # imports
    for dim in (10, 40):
        cold, warm, theirs = (own_seconds(name, dim, budget) for name in (OURS, OURS, "PyBADS"))
        each = (f"{seconds * milliseconds:.2f} ms" for seconds in (warm, theirs))
        rows.append([dim, *each, f"{warm / theirs:.2f}", f"{cold - warm:.1f} s"])
    return markdown(["d", f"`{OURS}`", "PyBADS", "Ratio", "Our compiling, once"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default=OURS, help="for the long run")
    parser.add_argument("--only", choices=["long-run", "own-time"])
    args = parser.parse_args()
    if args.only != "long-run":  # first, while nothing is compiled
        publish("comparison.md", "own-time", own_time())
    if args.only != "own-time":
        long_run(args.method)


if __name__ == "__main__":
    main()
