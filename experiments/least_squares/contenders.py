"""Each contender spends a meter's budget from the fit's start. The peers see the unit box."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

import cedagp_jax
from experiments.least_squares.catalogue import Meter

Contender = Callable[[Meter, int], None]
_Solver = Callable[[Callable[[np.ndarray], np.ndarray], np.ndarray], Any]


def ours(meter: Meter, seed: int, residuals: bool = True, **keywords: Any) -> None:
    cedagp_jax.minimize(
        meter.residuals if residuals else meter,
        meter.problem.bounds,
        max_evals=meter.budget,
        seed=seed,
        log_scale=meter.problem.log_scale,
        residuals=residuals,
        **{"x0": meter.fit.start, **keywords},
    )


def _restarted(solver: _Solver, meter: Meter, seed: int) -> None:
    """Whenever it ends, it begins again at a random point."""
    box = meter.fit.box
    rng = np.random.default_rng(seed)
    np.random.seed(seed)  # DFO-LS draws from the global generator
    others = (rng.uniform(0.1, 0.9, len(box.lower)) for _ in itertools.count())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for start in itertools.chain([box.to_unit(meter.fit.start)], others):
            solver(lambda unit: meter.residuals(box.from_unit(unit)), start)


def _dfols(residuals: Any, start: np.ndarray, own_restarts: bool, **keywords: Any) -> None:
    import dfols

    box = np.zeros_like(start), np.ones_like(start)
    settings = {"restarts.use_restarts": own_restarts}
    dfols.solve(residuals, start, bounds=box, maxfun=10**6, user_params=settings, **keywords)


def _scipy(residuals: Any, start: np.ndarray, **keywords: Any) -> None:
    scipy.optimize.least_squares(residuals, start, bounds=(0, 1), **keywords)


def _peer(solver: Callable[..., None], **keywords: Any) -> Contender:
    return functools.partial(_restarted, functools.partial(solver, **keywords))


OURS = "residuals=True"
SCALAR = "our scalar search"
# A table shows, in each cell, the best of a peer's set-ups.
PEERS: dict[str, dict[str, Contender]] = {
    "DFO-LS": {
        "own restarts": _peer(_dfols, own_restarts=True),
        "random restarts": _peer(_dfols, own_restarts=False),
        "early random restarts": _peer(_dfols, own_restarts=False, rhoend=1e-5),
    },
    "least_squares": {
        "default": _peer(_scipy, ftol=1e-10, xtol=1e-10, gtol=1e-12),
        "early restarts": _peer(_scipy, ftol=1e-6),
        "scaled": _peer(_scipy, x_scale="jac"),
    },
}
OWN: dict[str, Contender] = {
    OURS: ours,
    "without x0": functools.partial(ours, x0=None),
    SCALAR: functools.partial(ours, residuals=False),
}
