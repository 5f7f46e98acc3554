"""The design problems with expensive constraints: ours, COBYQA and differential evolution."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable

import numpy as np
import scipy.optimize
from scipy.optimize import NonlinearConstraint

import cedagp_jax
from experiments.parts.designs import Design

# The peers approach a limit from either side, so they may pass it by this share of its size.
PEER_TOLERANCE = 1e-6


class Finished(Exception):
    """The target is reached or the budget spent."""


class Simulator:
    """Pays once for each distinct point, and notes when the target was `reached`."""

    def __init__(self, design: Design, tolerance: float) -> None:
        self.design = design
        self.reached = math.inf
        self._tolerance = tolerance * typical_sizes(design)
        self._paid = {}

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in self._paid:
            self._paid[key] = outputs = np.array(self.design.simulate(x))
            whole = np.all((x == np.round(x)) | ~integers(self.design))
            if whole and outputs[0] <= self.design.target and all(outputs[1:] <= self._tolerance):
                self.reached = len(self._paid)
            if self.reached < math.inf or len(self._paid) >= self.design.budget:
                raise Finished
        return self._paid[key]


def integers(design: Design) -> np.ndarray:
    return np.array(design.integrality or [False] * len(design.bounds))


def typical_sizes(design: Design) -> np.ndarray:
    """Of each constraint over the box. The peers get this scaling for free."""
    xs = np.random.default_rng(0).uniform(*np.transpose(design.bounds), (99, len(design.bounds)))
    return np.median(np.abs([design.simulate(x)[1:] for x in xs]), axis=0)


def local_solutions(
    simulate: Callable, design: Design, method: str, rng: np.random.Generator, **options: float
) -> list[np.ndarray]:
    """SciPy's `method` from a random start. Integers are relaxed, then held at each rounding."""
    low, high = np.transpose(design.bounds)
    whole = integers(design)
    sizes = typical_sizes(design)

    def solve(start: np.ndarray, free: np.ndarray) -> np.ndarray:
        def point(unit: np.ndarray) -> np.ndarray:
            x = start.copy()
            x[free] = low[free] + unit * (high - low)[free]
            return x

        found = scipy.optimize.minimize(
            lambda unit: simulate(point(unit))[0] / abs(design.best),
            ((start - low) / (high - low))[free],
            method=method,
            bounds=[(0, 1)] * free.sum(),
            constraints=NonlinearConstraint(
                lambda unit: np.array(simulate(point(unit))[1:]) / sizes, -np.inf, 0
            ),
            options=options,
        )
        return point(found.x)

    relaxed = solve(rng.uniform(low, high), np.ones_like(whole))
    if not whole.any():
        return [relaxed]
    solutions = []
    for numbers in itertools.product(*((np.ceil(v), np.floor(v)) for v in relaxed[whole])):
        start = relaxed.copy()
        start[whole] = numbers
        solutions.append(solve(start, ~whole))
    return solutions


def confirmed_best(design: Design) -> float:
    """The lowest feasible cost that SLSQP finds from ten starts, with no budget."""
    rng = np.random.default_rng(0)
    slack = 1e-9 * typical_sizes(design)
    costs = []
    for _ in range(10):
        for x in local_solutions(design.simulate, design, "SLSQP", rng, ftol=1e-14, maxiter=300):
            cost, *constraints = design.simulate(x)
            costs.append(cost if all(constraints <= slack) else math.inf)
    return min(costs)


def ours(simulator: Simulator, seed: int) -> None:
    design = simulator.design
    cedagp_jax.minimize(
        simulator,
        design.bounds,
        max_evals=design.budget,
        seed=seed,
        expensive_constraints=len(typical_sizes(design)),
        integrality=design.integrality,
    )


def cobyqa(simulator: Simulator, seed: int) -> None:
    rng = np.random.default_rng(seed)
    while True:
        local_solutions(simulator, simulator.design, "COBYQA", rng, initial_tr_radius=0.25)


def differential_evolution(simulator: Simulator, seed: int) -> None:
    rng = np.random.default_rng(seed)
    while True:
        scipy.optimize.differential_evolution(
            lambda x: simulator(x)[0],
            simulator.design.bounds,
            constraints=NonlinearConstraint(lambda x: simulator(x)[1:], -np.inf, 0),
            integrality=simulator.design.integrality,
            popsize=4,  # the default of 15 would get some ten generations
            recombination=0.9,
            tol=1e-6,
            polish=False,
            seed=rng,
        )


CONTENDERS = {
    "ceda-gp-plus": ours,
    "COBYQA": cobyqa,
    "differential evolution": differential_evolution,
}


def evaluations_to_target(contender: str, design: Design, seed: int) -> float:
    """Infinite if the budget ran out first."""
    run = CONTENDERS[contender]
    simulator = Simulator(design, 0 if run is ours else PEER_TOLERANCE)
    with contextlib.suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run(simulator, seed)
    return simulator.reached
