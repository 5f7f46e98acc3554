"""Time the paper's 20-seed sweep on JAX's default device: `python -m experiments.accelerator`."""

import time

import jax
import numpy as np

from experiments.six import sweep_function


def main() -> None:
    print(f"{jax.devices()[0].device_kind}, jax {jax.__version__}")
    for call in ("first call", "compiled"):
        start = time.perf_counter()
        errors = sweep_function("rastrigin", range(20)).fun
        print(f"{call}: {time.perf_counter() - start:.1f} s, median {np.median(errors):.3g}")


if __name__ == "__main__":
    main()
