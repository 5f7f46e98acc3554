"""Timed work, in a process that imports whichever `cedagp_jax` is on its path.

It reads calls as lines of JSON and answers each with one. It uses only what every release has.
"""

import faulthandler
import json
import os
import resource
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

if __name__ == "__main__" and "one-core" in sys.argv:  # before XLA counts the cores
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

import jax
import jax.numpy as jnp
import numpy as np

import cedagp_jax
from cedagp_jax.problems import BENCHMARKS

RASTRIGIN = BENCHMARKS["rastrigin"]
_PATIENCE = 900  # seconds, after which a call counts as hung


def sweep(seeds: list[int], dim: int = 10, **arguments: Any) -> list[float]:
    """The final errors on the moved Rastrigin."""
    problem = RASTRIGIN.moved, RASTRIGIN.bounds(dim)
    shifts = RASTRIGIN.shifts(seeds, dim)
    return cedagp_jax.sweep(*problem, seeds=seeds, per_seed=shifts, **arguments).fun.tolist()


def compile_gradient(mode: str) -> None:
    """That of four relaxed generations, by `jax.grad` or `jax.jacfwd` under a plain `jax.jit`."""
    with jax.enable_x64(True):
        method, params = cedagp_jax.make_method("ceda-gp", 10, generations=4, relaxed=True)

        def outcome(params: Any) -> jax.Array:
            ys = cedagp_jax.run(method, params, _on_unit_box, jax.random.key(0)).ys
            return jnp.mean(jnp.log(ys[method.rows :]))

        jax.jit(getattr(jax, mode)(outcome)).lower(params).compile()


def product() -> float:
    """The mean seconds of a product of 900 × 270 by 270 × 270, in 64 bits."""
    with jax.enable_x64(True):
        left = jnp.ones((900, 270))
        right = jnp.ones((270, 270))
        (left @ right).block_until_ready()
        start = time.perf_counter()
        for _ in range(100):
            (left @ right).block_until_ready()
        return (time.perf_counter() - start) / 100


def amalgam(seeds: list[int], chunk: int = 20) -> list[float]:
    """evosax's EDA with a full covariance, at `eda`'s sizes: a vmapped `chunk` for each core."""
    from evosax.algorithms import iAMaLGaM_Full

    @jax.jit
    @jax.vmap
    def best_value(seed: jax.Array, shift: jax.Array) -> jax.Array:
        # Its default adds a fixed variance to every draw, with which it could not converge.
        method = iAMaLGaM_Full(300, jnp.zeros(10), std_schedule=lambda _: 1e-12)
        params = method.default_params
        keys = jax.random.split(jax.random.key(seed), 92)

        def generation(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            x, state = method.ask(key, state, params)
            x = jnp.clip(x, 0, 1)
            y = jax.vmap(_on_unit_box, (0, None))(x, shift)
            return method.tell(key, x, y, state, params)[0], jnp.min(y)

        start = method.init(keys[0], jnp.full(10, 0.5), params).replace(C=jnp.eye(10) / 12)
        return jnp.nanmin(jax.lax.scan(generation, start, keys[1:])[1])

    def errors(some: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(best_value(some, RASTRIGIN.shifts(some.tolist(), 10)))

    first, *others = np.reshape(seeds, (-1, chunk))
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return np.concatenate([errors(first), *threads.map(errors, others)]).tolist()


def _on_unit_box(unit: jax.Array, shift: jax.Array | float = 1.0) -> jax.Array:
    return RASTRIGIN.moved(RASTRIGIN.half_width * (2 * unit - 1), shift)


def serve() -> None:
    for line in sys.stdin:
        faulthandler.dump_traceback_later(_PATIENCE, exit=True)
        name, arguments = json.loads(line)
        start = time.perf_counter()
        result = globals()[name](**arguments)
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(json.dumps([seconds, peak, result]), flush=True)


if __name__ == "__main__":
    serve()
