"""The time that `minimize` itself takes per evaluation, along a run of 10,000.

python -m experiments.overhead
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from cedagp_jax import minimize

BOUNDS = [(-5, 5)] * 10
EVALS, STRETCH = 10_000, 2_000


def milliseconds_per_evaluation(method: str, evals: int, checkpoint: Path | None) -> np.ndarray:
    """The mean over each stretch. Noise keeps the search from settling on old points."""
    noise, stamps = np.random.default_rng(0), [time.perf_counter()]
    minimize(
        lambda x: np.sum((x - 1) ** 2) + noise.normal(),
        BOUNDS,
        max_evals=evals,
        method=method,
        checkpoint=checkpoint,
        callback=lambda best: stamps.append(time.perf_counter()),
    )
    return 1000 * np.diff(stamps[::STRETCH]) / STRETCH


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="ceda-gp")
    method = parser.parse_args().method
    milliseconds_per_evaluation(method, 1000, None)  # compiles
    print(f"ms per evaluation, in stretches of {STRETCH:,}")
    with tempfile.TemporaryDirectory() as folder:
        for label, checkpoint in (("in memory", None), ("checkpointed", Path(folder, "run.jsonl"))):
            print(label, milliseconds_per_evaluation(method, EVALS, checkpoint).round(2))


if __name__ == "__main__":
    main()
