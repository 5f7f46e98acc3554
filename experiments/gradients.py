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
HORIZONS = (1, 2, 4, 8, 16)
# α acts only through its ratio to β, and `learning_rate` not at all.
SETTINGS = (
    "anchoring",
    "shrinkage",
    "beta",
    "temperature",
    "length_pull",
    "scale_pull",
    "noise_floor",
)
SEEDS = 100
WIDE = 0.25
CLEAR = 3  # standard errors
QUADRIC = BENCHMARKS["quadric"]


def outcomes(logs: jax.Array, seed: int, shift: jax.Array) -> jax.Array:
    """The mean log10 of the exact values at the `HORIZONS` of a relaxed run.

    The `SETTINGS` are exp(`logs`) times the preset's.
    """
    method, params = make_method("ceda-gp", DIM, generations=max(HORIZONS), relaxed=True, **SMALL)
    factors = zip(SETTINGS, jnp.exp(logs), strict=True)
    params = params._replace(**{name: getattr(params, name) * factor for name, factor in factors})

    def fun(unit: jax.Array) -> jax.Array:
        return QUADRIC.moved(QUADRIC.half_width * (2 * unit - 1), shift)

    result = run(method, params, fun, jax.random.key(seed))
    totals = jnp.cumsum(jnp.log10(result.ys))[result.spent - 1]
    return (jnp.diff(totals) / jnp.diff(result.spent))[np.array(HORIZONS) - 1]


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=compiler_options())


def cell(mean: float, error: float) -> str:
    text = f"{mean:.2g} ± {float(f'{error:.1g}'):g}"
    return f"**{text}**" if abs(mean) > CLEAR * error else text


def horizon() -> list[list[str]]:
    """Each setting's derivative, beside a wide difference over the same seeds."""
    instances = list(enumerate(QUADRIC.shifts(range(SEEDS), DIM)))

    def over_seeds(function: Callable[..., Any], logs: np.ndarray) -> np.ndarray:
        return np.array([function(logs, *instance) for instance in instances])

    def cells(slopes: np.ndarray) -> list[str]:
        means = np.nanmean(slopes, axis=0)
        errors = np.nanstd(slopes, axis=0) / np.isfinite(slopes).sum(axis=0) ** 0.5
        return [cell(mean, error) for mean, error in zip(means, errors, strict=True)]

    gradients = over_seeds(compiled(jax.jacfwd(outcomes)), np.zeros(len(SETTINGS)))
    values = compiled(outcomes)
    rows = []
    for name, step, slopes in zip(SETTINGS, WIDE * np.eye(len(SETTINGS)), gradients.T, strict=True):
        differences = (over_seeds(values, step) - over_seeds(values, -step)) / (2 * WIDE)
        rows += [
            [f"`{name}`", "gradient", *cells(slopes.T)],
            ["", "difference", *cells(differences)],
        ]
    return rows


def main() -> None:
    header = ["Setting", "Mean", *(f"Generation {g}" for g in HORIZONS)]
    publish("features.md", "horizon", markdown(header, run_one("gradients/horizon", horizon)))


if __name__ == "__main__":
    with jax.enable_x64(True), threadpool_limits(1):
        main()
