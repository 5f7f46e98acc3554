"""Rewrite the table of optimisers in docs/results/features.md. It resumes where it stopped.

python -m experiments.optimizers
"""

import functools
import time

import numpy as np
import optax

from experiments.runner import markdown, publish, run_one
from experiments.six import sweep_function

OPTIMIZERS = {
    "The default": None,
    "`optax.adam(0.05)`": optax.adam(0.05),
    "`optax.lbfgs()`": optax.lbfgs(),
}
METHODS = ("ceda-gp", "ceda-gp-plus")


def measure(method: str, optimizer: str, vectorize: bool) -> str:
    """The median error on the moved Rosenbrock, and the CPU time with compiling."""
    start = time.process_time()
    options = {"optimizer": OPTIMIZERS[optimizer]}
    runs = sweep_function(
        "rosenbrock", range(20), method=method, options=options, vectorize=vectorize
    )
    return f"{np.median(runs.fun):.2g} ({time.process_time() - start:.0f} s)"


def main() -> None:
    rows = []
    for method in METHODS:
        for number, optimizer in enumerate(OPTIMIZERS):
            cells = [
                run_one(
                    f"optimizers/{method}-{number}-{vectorize}",
                    functools.partial(measure, method, optimizer, vectorize),
                )
                for vectorize in (False, True)
            ]
            rows.append([f"`{method}`", optimizer, *cells])
            print(*rows[-1], flush=True)
    publish(
        "features.md", "optimizers", markdown(["Method", "Optimiser", "Threads", "`vmap`"], rows)
    )


if __name__ == "__main__":
    main()
