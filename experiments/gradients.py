"""Gradients through the search: how far they reach, and whether they tune anything.

python -m experiments.gradients      (rewrites the tables of docs/gradients.md)
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from threadpoolctl import threadpool_limits

from cedagp_jax import make_method, run
from cedagp_jax.drivers.compiling import compiler_options
from cedagp_jax.problems import BENCHMARKS
from experiments.six import FUNCTIONS, any_function
from experiments.store import markdown, publish, stored

DIM = 4
SMALL = {"population": 40, "elites": 4, "interval": 2, "training_size": 40, "noise_floor": 1e-4}
HORIZONS = (1, 2, 4, 8, 16, 24)
TUNE_ON, TEST_ON = ("quadric", "ackley", "rastrigin"), ("rosenbrock", "griewank", "schaffer_f7")
TUNED = {"beta": (-1.0, 2.0), "anchoring": (0.0, 2.0), "shrinkage": (0.0, 200.0)}
LOW, HIGH = np.array(list(TUNED.values())).T
STEPS, RUNS_PER_STEP, GENERATIONS = 30, 9, 6


def problem(function: str, seed: int) -> tuple[int, int, float, np.ndarray]:
    benchmark = BENCHMARKS[function]
    return seed, FUNCTIONS.index(function), benchmark.half_width, benchmark.shifts([seed], DIM)[0]


def search(share: jax.Array, instance: Any, generations: int, relaxed: bool) -> Any:
    """A run whose tuned settings lie at `share` (3,) of their ranges."""
    method, params = make_method("ceda-gp", DIM, generations=generations, relaxed=relaxed, **SMALL)
    params = params._replace(**dict(zip(TUNED, LOW + share * (HIGH - LOW), strict=True)))
    seed, index, half_width, shift = instance

    def fun(unit: jax.Array) -> jax.Array:
        return any_function(half_width * (2 * unit - 1), (index, shift))

    return run(method, params, fun, jax.random.key(seed))


def outcomes(share: jax.Array, instance: Any, generations: int) -> jax.Array:
    """The mean log10 of each generation's exact values, in a relaxed run: (generations,)."""
    result = search(share, instance, generations, relaxed=True)
    totals = jnp.cumsum(jnp.log10(result.ys))[result.spent - 1]
    return jnp.diff(totals) / jnp.diff(result.spent)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=compiler_options())


def default_share() -> np.ndarray:
    params = make_method("ceda-gp", DIM)[1]
    return (np.array([getattr(params, name) for name in TUNED]) - LOW) / (HIGH - LOW)


def horizon() -> list[list[str]]:
    """The derivative with respect to `anchoring`, beside a wide difference over the same seeds."""
    direction, instances = np.array([0.0, 0.5, 0.0]), [problem("quadric", s) for s in range(100)]

    @compiled
    def along(share: jax.Array, instance: Any) -> Any:
        return jax.jvp(lambda s: outcomes(s, instance, max(HORIZONS)), (share,), (direction,))

    def at(offset: float) -> np.ndarray:
        return np.array([along(default_share() + offset * direction, i) for i in instances])

    slopes, differences = at(0.0)[:, 1], (at(0.25)[:, 0] - at(-0.25)[:, 0]) / 0.5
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


def tuning() -> list[list[str]]:
    """Adam through the relaxed search, and a random search over as many runs of the hard one."""
    slope = compiled(jax.grad(lambda s, i: outcomes(s, i, GENERATIONS)[-1]))
    error = compiled(lambda s, i: jnp.log10(jnp.nanmin(search(s, i, GENERATIONS, False).ys)))
    rng, adam = np.random.default_rng(0), optax.adam(0.03)

    def lesson(step: int) -> list[Any]:
        seeds = range(step * RUNS_PER_STEP, (step + 1) * RUNS_PER_STEP)
        return [problem(TUNE_ON[seed % len(TUNE_ON)], seed) for seed in seeds]

    share = default_share()
    memory = adam.init(share)
    for step in range(STEPS):
        # The median, since a few seeds have huge derivatives.
        update, memory = adam.update(
            np.median([slope(share, i) for i in lesson(step)], axis=0), memory
        )
        share = np.clip(share + np.asarray(update), 0, 1)
    trials = rng.uniform(size=(STEPS, len(TUNED)))
    random = min(trials, key=lambda trial: np.mean([error(trial, i) for i in lesson(0)]))

    def row(name: str, share: np.ndarray) -> list[str]:
        errors = np.array(
            [[error(share, problem(f, s)) for s in range(1000, 1100)] for f in TEST_ON]
        )
        settings = (f"{value:.2f}" for value in LOW + share * (HIGH - LOW))
        return [name, *settings, *(f"{e.mean():.2f} ± {e.std() / 10:.2f}" for e in errors)]

    return [row("Defaults", default_share()), row("Adam", share), row("Random search", random)]


def main() -> None:
    table = functools.partial(publish, "gradients.md")
    header = ["Generations", "Mean gradient", "Mean wide difference"]
    table("horizon", markdown(header, stored("gradients/horizon", horizon)))
    table(
        "tuning", markdown(["Settings from", *TUNED, *TEST_ON], stored("gradients/tuning", tuning))
    )


if __name__ == "__main__":
    with jax.enable_x64(True), threadpool_limits(1):
        main()
