"""Our method, its variants and the peers, each as a function that spends a meter's budget."""

import contextlib
import functools
import heapq
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import cedagp_jax
from experiments.peers import PEERS
from experiments.suites import Finished, Meter, Problem

Contender = Callable[[Meter, int], None]


def ours(meter: Meter, seed: int, batch_size: int = 1, **options: Any) -> None:
    problem = meter.problem
    result = cedagp_jax.minimize(
        meter,
        problem.bounds,
        max_evals=meter.budget,
        method="ceda-gp-plus",
        seed=seed,
        log_scale=problem.log_scale,
        integrality=problem.integrality,
        noisy=problem.noise is not None,
        batch_size=batch_size,
        options=options,
    )
    meter.recommended = result.get("recommended_x")


def asynchronously(meter: Meter, seed: int, workers: int = 8) -> None:
    """On a simulated clock, which makes it repeatable. Durations are log-normal with σ = 1."""
    problem = meter.problem
    durations = np.random.default_rng(seed)
    optimizer = cedagp_jax.Optimizer(
        problem.bounds,
        max_evals=meter.budget,
        seed=seed,
        log_scale=problem.log_scale,
        integrality=problem.integrality,
        noisy=problem.noise is not None,
    )
    now = 0.0
    running = []
    while True:
        for x in optimizer.ask(workers - len(running)):
            heapq.heappush(running, (now + durations.lognormal(), x))
        if not running:
            break
        now, x = heapq.heappop(running)
        optimizer.tell(x, meter(x))
    meter.recommended = optimizer.result().get("recommended_x")


def spend(contender: str, problem: Problem, budget: int, seed: int) -> Meter:
    meter = Meter(problem, budget)
    with contextlib.suppress(Finished), threadpool_limits(1):
        CONTENDERS[contender](meter, seed)
    return meter


OURS = "ceda-gp-plus"
_PARTS_OFF: dict[str, dict[str, Any]] = {
    "the stretch": {"flexibility": 0.0},
    "the lines": {"weak_interaction": 0.0, "patience": 0.0},
    "sub-vectors or lines": {"use_subvectors": False},
}
ABLATIONS: dict[str, Contender] = {
    f"without {part}": functools.partial(ours, **options) for part, options in _PARTS_OFF.items()
}
BATCHED = "batches of 8"
ASYNCHRONOUS = "8 asynchronous workers"
PARALLEL = {BATCHED: functools.partial(ours, batch_size=8), ASYNCHRONOUS: asynchronously}
CONTENDERS = {OURS: ours, **PEERS, **ABLATIONS, **PARALLEL}
