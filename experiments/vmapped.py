"""Every method at its real size under `vmap`, again and again, beside the default path.

python -m experiments.vmapped [--repeats 10]      (a hang ends it with a traceback)
"""

import argparse
import faulthandler
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import mannwhitneyu

from cedagp_jax import METHODS, make_method, run, sweep
from cedagp_jax.problems import BENCHMARKS
from experiments.runner import markdown, publish, run_one

RASTRIGIN = BENCHMARKS["rastrigin"]
SEEDS = 20
DIM = 10
SHIFTS = RASTRIGIN.shifts(range(SEEDS), DIM)
PATIENCE = 600  # seconds for one call
SOLVED = 1e-8  # smaller errors count as ties


def values(method: Any, params: Any, seed: jax.Array, shift: jax.Array) -> jax.Array:
    def fun(unit: jax.Array) -> jax.Array:
        return RASTRIGIN.moved(RASTRIGIN.half_width * (2 * unit - 1), shift)

    return run(method, params, fun, jax.random.key(seed)).ys


def repeated(work: Callable[[], Any], repeats: int) -> tuple[int, list[float]]:
    """How many calls ended with finite results, and the last one's."""
    ended = 0
    for _ in range(repeats):
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        result = np.asarray(work())
        ended += bool(np.isfinite(result).all())
    faulthandler.cancel_dump_traceback_later()
    return ended, result.tolist()


def compare(name: str, repeats: int) -> list[str]:
    options = {} if name == "ceda-gp-plus" else {"preset": "plain"}

    def swept(vectorize: bool) -> np.ndarray:
        problem = RASTRIGIN.moved, RASTRIGIN.bounds(DIM)
        return sweep(
            *problem, name, SEEDS, per_seed=SHIFTS, vectorize=vectorize, options=options
        ).fun

    own = jax.jit(jax.vmap(functools.partial(values, *make_method(name, DIM, **options))))
    default = np.maximum(swept(False), SOLVED)
    cells = []
    for work in (lambda: swept(True), lambda: jnp.nanmin(own(np.arange(SEEDS), SHIFTS), axis=1)):
        ended, errors = repeated(work, repeats)
        p = mannwhitneyu(default, np.maximum(errors, SOLVED)).pvalue
        cells.append(f"{ended} of {repeats}, p = {np.nan_to_num(p, nan=1):.2f}")
    return [f"`{name}`", *cells]


def gradient() -> str:
    """Five generations, so two fits of 270 points."""
    method, params = make_method("ceda-gp", DIM, preset="plain", relaxed=True, generations=5)

    def outcome(params: Any, seed: jax.Array, shift: jax.Array) -> jax.Array:
        return jnp.mean(jnp.log(values(method, params, seed, shift)[-100:]))

    slopes = jax.jit(jax.vmap(jax.grad(outcome), (None, 0, 0)))
    found = repeated(lambda: slopes(params, np.arange(SEEDS), SHIFTS).beta, 1)[1]
    return (
        f"A vmapped gradient through five relaxed generations of `ceda-gp`, with 270 training "
        f"points,\nends too, and is finite "
        f"for {np.isfinite(found).sum()} of {SEEDS} seeds."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10)
    repeats = parser.parse_args().repeats
    rows = [
        run_one(f"vmapped/{name}-{repeats}", functools.partial(compare, name, repeats))
        for name in METHODS
    ]
    sentence = run_one("vmapped/gradient", gradient)
    table = markdown(["Method", "`sweep(vectorize=True)`", "Your own `vmap`"], rows)
    publish("features.md", "vmapped", f"{table}\n\n{sentence}")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
