"""Other people's optimisers, each set up for the problem's integers or noise if it can be."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from cedagp_jax.space.box import make_box
from experiments.suites import Meter


class View:
    """A meter as a peer sees it: each range is ±5, and a failure is the worst value so far.

    A logarithmic range is mapped by its logarithm. Integers keep their own units.
    """

    def __init__(self, meter: Meter, seed: int) -> None:
        self.meter = meter
        self._rng = np.random.default_rng(seed)
        self._box = box = make_box(meter.problem.bounds, meter.problem.log_scale)
        self.noisy = meter.problem.noise is not None
        self.whole = np.broadcast_to(meter.problem.integrality, box.lower.shape)
        # The margin gives the first and the last integer as much room as the others.
        self.lower = np.where(self.whole, box.lower - 0.499, -5.0)
        self.upper = np.where(self.whole, box.upper + 0.499, 5.0)
        self._worst = -np.inf
        self._best_of_earlier_runs = (np.inf, None)
        self._latest = None

    def __call__(self, x: np.ndarray) -> float:
        value = self.meter(self._point(x))
        if not np.isfinite(value):
            return self._worst if np.isfinite(self._worst) else 1e10
        self._worst = max(self._worst, value)
        return value

    def seed(self) -> int:
        return int(self._rng.integers(1, 2**31))

    def start(self) -> np.ndarray:
        """Begin a run, at random in the middle 80%."""
        self._best_of_earlier_runs = self._latest or self._best_of_earlier_runs
        return self.lower + self._rng.uniform(0.1, 0.9, len(self.lower)) * (self.upper - self.lower)

    def recommend(self, x: np.ndarray, estimate: float) -> None:
        """The current run's favourite. It stands unless an earlier run ended on a better one."""
        both = (estimate, self._point(x)), self._best_of_earlier_runs
        self._latest = min(both, key=lambda favourite: favourite[0])
        self.meter.recommended = self._latest[1]

    def _point(self, x: np.ndarray) -> np.ndarray:
        x = np.ravel(x)
        return np.where(self.whole, np.round(x), self._box.from_unit((x + 5) / 10))


def restarted(peer: Callable[[View, int], None]) -> Callable[[Meter, int], None]:
    def contender(meter: Meter, seed: int) -> None:
        view = View(meter, seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            while meter.left:
                peer(view, view.seed())

    return contender


def _cma(minimiser: Callable[..., Any], view: View, seed: int, **keywords: Any) -> None:
    """The first step is a fifth of each range. Under noise, the mean is what it recommends."""
    options = {"bounds": [-5, 5], "seed": seed, "verbose": -9, "verb_log": 0, "verb_disp": 0}
    if view.whole.any():
        options["bounds"] = [list(view.lower), list(view.upper)]
        options["CMA_stds"] = (view.upper - view.lower) / 10
        options["integer_variables"] = np.flatnonzero(view.whole).tolist()
    if view.noisy:
        keywords["callback"] = lambda es: view.recommend(es.result.xfavorite, np.median(es.fit.fit))
    minimiser(view, view.start, 2.0, options, restarts=9, **keywords)


def ipop_cma(view: View, seed: int) -> None:
    import cma

    _cma(cma.fmin2, view, seed, noise_handler=cma.NoiseHandler if view.noisy else None)


def lq_cma(view: View, seed: int) -> None:
    import cma

    _cma(cma.fmin_lq_surr2, view, seed)


def slsqp(view: View, seed: int) -> None:
    bounds = scipy.optimize.Bounds(-5, 5)
    options = {"ftol": 1e-12, "maxiter": 10_000}
    scipy.optimize.minimize(view, view.start(), method="SLSQP", bounds=bounds, options=options)


def cobyqa(view: View, seed: int) -> None:
    bounds = scipy.optimize.Bounds(view.lower, view.upper)
    scipy.optimize.minimize(view, view.start(), method="COBYQA", bounds=bounds)


def pybads(view: View, seed: int) -> None:
    from pybads import BADS

    logging.disable(logging.WARNING)
    options = {"display": "off", "random_seed": seed, "uncertainty_handling": view.noisy}
    if view.noisy:  # it keeps some of the budget back, to choose what it recommends
        options["max_fun_evals"] = view.meter.left
    box = view.lower, view.upper, 0.8 * view.lower, 0.8 * view.upper
    result = BADS(view, view.start(), *box, options=options).optimize()
    view.recommend(result["x"], result["fval"])


def dycors(view: View, seed: int) -> None:
    """pySOT's, with a cubic RBF. Values above the median are capped, or huge ones would bend it."""
    from poap.controller import SerialController
    from pySOT import experimental_design, optimization_problems, strategy, surrogate

    np.random.seed(seed)
    problem = optimization_problems.OptimizationProblem()
    problem.dim = dim = len(view.lower)
    problem.lb, problem.ub = view.lower, view.upper
    problem.int_var, problem.cont_var = np.array([], int), np.arange(dim)
    model = surrogate.RBFInterpolant(dim, view.lower, view.upper, surrogate.median_capping)
    design = experimental_design.SymmetricLatinHypercube(dim, 2 * (dim + 1))
    controller = SerialController(view)
    controller.strategy = strategy.DYCORSStrategy(view.meter.left, problem, design, model)
    controller.run()


def optuna_gp(view: View, seed: int) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=not view.noisy)
    names = [f"x{at:03}" for at in range(len(view.lower))]
    optuna.create_study(sampler=sampler).optimize(
        lambda trial: view(np.array([trial.suggest_float(name, -5, 5) for name in names])),
        view.meter.left,
    )


PEERS = {
    "IPOP-CMA-ES": restarted(ipop_cma),
    "lq-CMA-ES": restarted(lq_cma),
    "SLSQP": restarted(slsqp),
    "PyBADS": restarted(pybads),
    "COBYQA": restarted(cobyqa),
    "DYCORS": restarted(dycors),
    "GP": restarted(optuna_gp),
}
