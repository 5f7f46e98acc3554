"""Our methods and the peers, each as a function that spends a meter's budget.

Peers see every box as ±5 (logarithmic where the problem is), start at random in its middle 80%
and restart until the meter stops them.
"""

import functools
import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

import cedagp_jax
from cedagp_jax.space.box import make_box
from experiments.suites import Meter

Contender = Callable[[Meter, int], None]
Objective = Callable[[np.ndarray], float]
Start = Callable[[], np.ndarray]


def ours(meter: Meter, seed: int, batch_size: int = 1, **options: Any) -> None:
    problem = meter.problem
    cedagp_jax.minimize(
        meter,
        problem.bounds,
        max_evals=meter.budget,
        method="ceda-gp-plus",
        seed=seed,
        log_scale=problem.log_scale,
        batch_size=batch_size,
        options=options,
    )


def restarted(peer: Callable[[Objective, Start, int], None]) -> Contender:
    def contender(meter: Meter, seed: int) -> None:
        box, rng = (
            make_box(meter.problem.bounds, meter.problem.log_scale),
            np.random.default_rng(seed),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            while True:
                peer(
                    lambda x: meter(box.from_unit((np.ravel(x) + 5) / 10)),
                    lambda: rng.uniform(-4, 4, len(box.free)),
                    int(rng.integers(1, 2**31)),
                )

    return contender


def _cma_options(seed: int) -> dict[str, Any]:
    return {"bounds": [-5, 5], "seed": seed, "verbose": -9, "verb_log": 0, "verb_disp": 0}


def ipop_cma(fun: Objective, start: Start, seed: int) -> None:
    import cma

    cma.fmin2(fun, start, 2.0, _cma_options(seed), restarts=9)


def lq_cma(fun: Objective, start: Start, seed: int) -> None:
    import cma

    cma.fmin_lq_surr2(fun, start, 2.0, _cma_options(seed), restarts=9)


def slsqp(fun: Objective, start: Start, seed: int) -> None:
    x0, options = start(), {"ftol": 1e-12, "maxiter": 10_000}
    scipy.optimize.minimize(fun, x0, method="SLSQP", bounds=[(-5, 5)] * len(x0), options=options)


def pybads(fun: Objective, start: Start, seed: int) -> None:
    from pybads import BADS

    logging.disable(logging.WARNING)
    x0 = start()
    edge = np.ones_like(x0)
    options = {"display": "off", "random_seed": seed, "uncertainty_handling": False}
    BADS(fun, x0, -5 * edge, 5 * edge, -4 * edge, 4 * edge, options=options).optimize()


OURS = "ceda-gp-plus"
PEERS: dict[str, Contender] = {
    "IPOP-CMA-ES": restarted(ipop_cma),
    "lq-CMA-ES": restarted(lq_cma),
    "SLSQP": restarted(slsqp),
    "PyBADS": restarted(pybads),
}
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
