"""Own time and peak memory of a fit in ten variables, each size in a process of its own."""

import json
import resource
import subprocess
import sys
import time

import numpy as np

import cedagp_jax
from experiments.runner import markdown

_SIZES = (500, 5_000, 50_000)
_BUDGET = 300
_REPEATS = 3


def measure(count: int, residuals: bool) -> tuple[float, float]:
    """Seconds per evaluation outside the objective, compiling left out, and GiB."""
    t = np.linspace(0, 1, count)[:, None]
    inside = [0.0]

    def curve(p: np.ndarray) -> np.ndarray:
        return np.exp(-(((t - p[:3]) / (0.2 * p[3:6])) ** 2)) @ p[6:9] + p[9]

    rng = np.random.default_rng(0)
    data = curve(rng.uniform(0.2, 0.9, 10)) + 0.01 * rng.normal(size=count)

    def fun(p: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        misfit = curve(p) - data
        returned = misfit if residuals else misfit @ misfit
        inside[0] += time.perf_counter() - start
        return returned

    def own_time(seed: int) -> float:
        inside[0] = 0.0
        start = time.perf_counter()
        bounds = [(0.05, 1)] * 10
        cedagp_jax.minimize(fun, bounds, max_evals=_BUDGET, seed=seed, residuals=residuals)
        return (time.perf_counter() - start - inside[0]) / _BUDGET

    times = [own_time(seed) for seed in range(1 + _REPEATS)][1:]
    return float(np.median(times)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def table() -> str:
    def apart(count: int, residuals: bool) -> list[float]:
        command = [sys.executable, "-m", __name__, json.dumps([count, residuals])]
        return json.loads(subprocess.check_output(command, timeout=900))

    found = {"Their sum alone": apart(_SIZES[1], False)} | {
        f"{m:,}": apart(m, True) for m in _SIZES
    }
    scalar = found["Their sum alone"][0]
    rows = [
        [name, f"{1000 * seconds:.1f} ms", f"{seconds / scalar:.1f}", f"{peak:.2f} GiB"]
        for name, (seconds, peak) in found.items()
    ]
    return markdown(["Residuals", "Own time per evaluation", "In scalar runs", "Peak memory"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
