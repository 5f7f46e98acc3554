"""How much faster `minimize` is on several workers, with an objective that sleeps.

python -m experiments.workers
"""

import argparse
import time

import numpy as np

from cedagp_jax import minimize

BOUNDS = [(-1, 1)] * 10


def sleepy_sphere(x: np.ndarray, seconds: float) -> float:
    time.sleep(seconds)
    return np.sum((x - 0.3) ** 2)


def timed(method: str, max_evals: int, workers: int, sleep: float) -> float:
    """Seconds for one run, with the start and the end of its processes."""
    options = {} if method == "ceda-gp-plus" else {"preset": "plain"}
    search = {"max_evals": max_evals, "method": method, "options": options}
    start = time.perf_counter()
    minimize(sleepy_sphere, BOUNDS, workers=workers, args=(sleep,), **search)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="ceda-gp")
    parser.add_argument("--max-evals", type=int, default=3300)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--sleep", type=float, default=0.1, help="seconds per evaluation")
    args = parser.parse_args()
    print(f"compiling, and one run without sleep: {timed(args.method, args.max_evals, 1, 0):.1f} s")
    alone, together = (timed(args.method, args.max_evals, n, args.sleep) for n in (1, args.workers))
    print(f"1 worker: {alone:.1f} s")
    print(f"{args.workers} workers: {together:.1f} s, {alone / together:.2f} times as fast")


if __name__ == "__main__":
    main()
