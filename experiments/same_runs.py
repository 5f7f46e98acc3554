"""Do seeded runs repeat an earlier commit's, bit for bit? For changes that should alter none.

python -m experiments.same_runs COMMIT [CASE ...]
"""

import argparse
import functools
import hashlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from cedagp_jax import Optimizer, minimize, sweep
from experiments.runner import ROOT, checkout, markdown, run_one

CUBE = [(-1, 1)] * 3
TIMES = np.linspace(0, 2, 12)
SMALL = {"population": 40, "elites": 4}


def rough(x: np.ndarray) -> float:
    return float(np.sum((x - 0.3) ** 2 - 0.1 * np.cos(9 * np.cumsum(x))))


def patchy(x: np.ndarray) -> float:
    return np.nan if x[0] > 0.35 else rough(x)


def noisy(x: np.ndarray) -> float:
    return rough(x) + 0.05 * np.random.default_rng(np.frombuffer(x.tobytes(), np.uint32)).normal()


def decay(x: np.ndarray) -> np.ndarray:
    misses = x[0] * np.exp(-x[1] * TIMES) + x[2] - 0.8 * np.exp(-0.6 * TIMES)
    return misses * np.nan if x[1] < 0.5 else misses


def resumed(fun: Callable[..., Any], bounds: Any = CUBE, **keywords: Any) -> list[Any]:
    """A run of `minimize` that is stopped and continued, with its checkpoint's evaluations."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.jsonl")
        for max_evals in (3, 50, 250):
            result = minimize(fun, bounds, max_evals=max_evals, checkpoint=path, **keywords)
        lines = [line for line in path.read_bytes().splitlines() if b'"kind": "start"' not in line]
        return [result.xs, result.ys, result.message, b"".join(lines)]


def out_of_order(in_rounds: int, width: int, **keywords: Any) -> list[Any]:
    """So many rounds of ask and tell, and then `width` points pending at a time."""
    optimizer = Optimizer(CUBE, max_evals=200, **keywords)
    for _ in range(in_rounds):
        points = optimizer.ask()
        optimizer.tell(points, list(map(patchy, points)))
    pending = list(optimizer.ask()) if in_rounds else []
    optimizer.tell([0.1, 0.2, 0.3], rough(np.array([0.1, 0.2, 0.3])))
    while pending := [*pending, *optimizer.ask(max(width - len(pending), 0))]:
        x = pending.pop(int(1e6 * abs(pending[0][0])) % len(pending))
        if int(1e6 * abs(x[1])) % 29:
            optimizer.tell(x, patchy(x))
        else:
            optimizer.give_up(x)
    return [optimizer.result().xs]


def swept(method: str, **keywords: Any) -> list[Any]:
    def fun(x: Any) -> Any:
        return jnp.sum((x - 0.3) ** 2 - 0.1 * jnp.cos(9 * jnp.cumsum(x)))

    return [sweep(fun, CUBE, method, 2, max_evals=300, keep_points=True, **keywords).xs]


_CURVED = [LinearConstraint([1, 1, 1], 1, 1), NonlinearConstraint(lambda x: x @ x, 0, 0.9)]
CASES: dict[str, Callable[[], list[Any]]] = {
    "plain": lambda: resumed(rough),
    "failures": lambda: resumed(patchy, x0=[0.2, 0, 0]),
    "batches": lambda: resumed(patchy, batch_size=4, warm_start=([[0, 0, 0]], [0.27])),
    "open-bounds": lambda: resumed(rough, [(None, None), (0, None), (-1e9, 1e9)], x0=[1e-6, 1, 1]),
    "constraints": lambda: resumed(rough, constraints=_CURVED),
    "integers": lambda: resumed(rough, [(-2, 3)] * 3, integrality=True),
    "noise": lambda: resumed(noisy, noisy=True),
    "fit": lambda: resumed(decay, residuals=True),
    "paper": lambda: resumed(patchy, method="ceda-gp", options=SMALL),
    "ask-and-tell": lambda: out_of_order(0, 4),
    "leaving-rounds": lambda: out_of_order(5, 6, batch_size=4),
    "sweep-paper": lambda: swept("ceda-gp", options=SMALL),
    "sweep-plus": lambda: swept("ceda-gp-plus"),
}


def digests(names: list[str]) -> dict[str, str]:
    """One for each of these cases, with whichever `cedagp_jax` this process imports."""
    found = {}
    for name in names:
        parts = (np.asarray(part).tobytes() for part in CASES[name]())
        found[name] = hashlib.sha256(b"".join(parts)).hexdigest()[:12]
    return found


def digests_at(commit: str) -> dict[str, str]:
    """Of all the cases as they are today, with the package as it was at `commit`."""
    program = "import json, experiments.same_runs as s; print(json.dumps(s.digests([*s.CASES])))"
    with checkout(commit, "cedagp_jax") as folder:
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-c", program]
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    args = parser.parse_args()
    resolve = ["git", "rev-parse", "--short=7", args.commit]
    commit = subprocess.check_output(resolve, cwd=ROOT, text=True).strip()
    then = run_one(f"{commit}/same-runs", functools.partial(digests_at, commit), ours=False)
    now = digests(args.cases or list(CASES))
    rows = [[name, "same" if now[name] == then[name] else "differs"] for name in now]
    print(markdown(["Case", f"Against {commit}"], rows))


if __name__ == "__main__":
    main()
