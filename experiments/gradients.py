"""Gradients through the search: how far they reach.

python -m experiments.gradients      (rewrites the table of docs/results/features.md)
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from cedagp_jax import make_method, run
from cedagp_jax.jax_internals import compiler_options
from cedagp_jax.problems import BENCHMARKS
from experiments.runner import markdown, publish, run_one

DIM = 4
SMALL = {
    "population": 40,
    "elites": 4,
    "interval": 2,
    "training_size": 40,
    "noise_floor": 1e-4,
    "preset": "plain",
}
HORIZONS = (1, 2, 4, 8, 16, 24)
QUADRIC = BENCHMARKS["quadric"]


def outcomes(anchoring: jax.Array, seed: int, shift: jax.Array) -> jax.Array:
    """The mean log10 of each generation's exact values, in a relaxed run: (generations,)."""
    method, params = make_method("ceda-gp", DIM, generations=max(HORIZONS), relaxed=True, **SMALL)

    def fun(unit: jax.Array) -> jax.Array:
        return QUADRIC.moved(QUADRIC.half_width * (2 * unit - 1), shift)

    result = run(method, params._replace(anchoring=anchoring), fun, jax.random.key(seed))
    totals = jnp.cumsum(jnp.log10(result.ys))[result.spent - 1]
    return jnp.diff(totals) / jnp.diff(result.spent)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=compiler_options())


def horizon() -> list[list[str]]:
    """The derivative with respect to `anchoring`, beside a wide difference over the same seeds."""
    instances = list(enumerate(QUADRIC.shifts(range(100), DIM)))

    @compiled
    def along(anchoring: jax.Array, instance: Any) -> Any:
        return jax.jvp(lambda a: outcomes(a, *instance), (anchoring,), (1.0,))

    def at(offset: float) -> np.ndarray:
        return np.array([along(1 + offset, instance) for instance in instances])

    slopes = at(0.0)[:, 1]
    differences = (at(0.25)[:, 0] - at(-0.25)[:, 0]) / 0.5
    return [
        [
            str(g),
            *(
                f"{v[:, g - 1].mean():.3g} ± {v[:, g - 1].std() / 10:.2g}"
                for v in (slopes, differences)
            ),
        ]
        for g in HORIZONS
    ]


def main() -> None:
    header = ["Generations", "Mean gradient", "Mean wide difference"]
    publish("features.md", "horizon", markdown(header, run_one("gradients/horizon", horizon)))


if __name__ == "__main__":
    with jax.enable_x64(True), threadpool_limits(1):
        main()
