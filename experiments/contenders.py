"""Our method, its variants and the peers, each as a function that spends a meter's budget."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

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


def spend(contender: str, problem: Problem, budget: int, seed: int) -> Meter:
    meter = Meter(problem, budget)
    with contextlib.suppress(Finished), threadpool_limits(1):
        CONTENDERS[contender](meter, seed)
    return meter


OURS = "ceda-gp-plus"
ABLATIONS: dict[str, Contender] = {
    f"without {part}": functools.partial(ours, **{switch: False})
    for part, switch in {
        "sub-vectors": "use_subvectors",
        "the GP": "use_gp",
        "the local step": "use_local_step",
        "restarts": "use_restarts",
    }.items()
}
BATCHED = "batches of 8"
CONTENDERS = {OURS: ours, **PEERS, **ABLATIONS, BATCHED: functools.partial(ours, batch_size=8)}
