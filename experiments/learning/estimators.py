"""Ways to estimate how a whole run's outcome depends on its settings: their bias and variance."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from cedagp_jax import make_method
from cedagp_jax.learning import learn
from cedagp_jax.problems import BENCHMARKS
from experiments.gradients import DIM, SMALL, compiled
from experiments.runner import markdown

QUADRIC = BENCHMARKS["quadric"]
GENERATIONS = 24
RUNS = 400
START = {"anchoring": 0.3, "shrinkage": 10.0}  # poor, so that there is a slope to find


def outcome(logs: jax.Array, seed: int, shift: jax.Array, piece: int, relaxed: bool) -> jax.Array:
    """Population 2's last mean log10 value, with the settings at exp(`logs`) times their start.

    The derivative is cut after every `piece` generations, and those of the pieces are summed.
    """
    method, params = make_method("ceda-gp", DIM, relaxed=relaxed, **SMALL)
    values = jnp.array(list(START.values())) * jnp.exp(logs)
    params = params._replace(**dict(zip(START, values, strict=True)))

    def generation(state: Any, cut: jax.Array) -> tuple[Any, jax.Array]:
        state, batch = method.ask(state, params)
        y = jax.vmap(QUADRIC.moved, (0, None))(QUADRIC.half_width * (2 * batch.x - 1), shift)
        state = method.tell(state, batch, y, params)[0]
        state = jax.lax.cond(cut, jax.lax.stop_gradient, lambda same: same, state)
        return state, jnp.mean(jnp.log10(y[: SMALL["population"]]))

    cuts = jnp.arange(1 + GENERATIONS) % piece == 0
    levels = jax.lax.scan(generation, method.init(jax.random.key(seed), params), cuts)[1]
    pieces = jnp.sum(jnp.where(cuts, levels, 0))
    return pieces + jax.lax.stop_gradient(levels[-1] - pieces)


def sampled(estimate: Callable[[int, np.ndarray], Any], runs: int, each: int) -> tuple[Any, float]:
    """Estimates (n, 2) that cost `each` runs apiece, and the seconds per run."""
    problems = list(enumerate(QUADRIC.shifts(range(runs // each), DIM)))
    np.asarray(estimate(*problems[0]))  # compiles
    start = time.process_time()
    found = np.array([estimate(*problem) for problem in problems])
    return found, (time.process_time() - start) / runs


@threadpool_limits.wrap(1)
def table() -> str:
    hard = compiled(functools.partial(outcome, piece=GENERATIONS, relaxed=False))
    slope = compiled(jax.jacfwd(functools.partial(outcome, relaxed=True)))
    rng = np.random.default_rng(0)

    def nudged(seed: int, shift: np.ndarray, width: float) -> np.ndarray:
        nudges = learn.perturbations(rng, 1, len(START))
        losses = np.array([[hard(width * nudge, seed, shift) for nudge in nudges[0]]])
        return learn.antithetic_gradient(losses, nudges, width)

    found = {}
    for name, width, runs in (("Reference", 0.15, 20 * RUNS), ("Opposite nudges", 0.5, RUNS)):
        estimate = functools.partial(nudged, width=width)
        found[name] = *sampled(estimate, runs, learn.GROUP), learn.GROUP
    for name, piece in (("Exact", GENERATIONS), ("Cut every 4", 4), ("Cut every 2", 2)):
        estimate = functools.partial(slope, np.zeros(len(START)), piece=piece)
        found[name] = *sampled(estimate, RUNS, 1), 1

    reference = found["Reference"][0].mean(axis=0)
    rows = []
    for name, (samples, seconds, each) in found.items():
        mean = samples.mean(axis=0)
        deviation = samples.std(axis=0, ddof=1)
        errors = deviation / len(samples) ** 0.5
        slopes = (f"{m:.3g} ± {e:.2g}" for m, e in zip(mean, errors, strict=True))
        off, noise = (
            f"{np.linalg.norm(part) / np.linalg.norm(reference):.2g}"
            for part in (mean - reference, deviation * each**0.5)
        )
        rows.append([name, *slopes, off, noise, f"{1000 * seconds:.0f} ms"])
    names = (f"Slope by log `{name}`" for name in START)
    return markdown(["Estimator", *names, "Off by", "Noise of one run", "Time a run"], rows)
