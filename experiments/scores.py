"""Running a contender on a suite, resumably, and scoring it by COCO's targets."""

import functools
import itertools
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from cedagp_jax.analysis.contenders import TARGETS
from experiments.contenders import spend
from experiments.runner import record_peer, run_contender
from experiments.suites import Suite


def hits(contender: str, suite: Suite, recommended: bool = False) -> np.ndarray:
    """Evaluations needed for each target, (functions, instances, 51); inf where not reached.

    With `recommended`, only the point recommended at the end counts. A peer is not run: it has
    the instances that are recorded in full, which may be none.
    """
    found = run_contender(contender, suite.name, _runs(contender, suite))
    instances = [i for i in suite.instances if all(f"{f}-{i}" in found for f in suite.functions)]
    table = np.full((len(suite.functions), len(instances), len(TARGETS)), np.inf)
    for row, function in zip(table, suite.functions, strict=True):
        for needed, instance in zip(row, instances, strict=True):
            outcome = found[f"{function}-{instance}"]
            if recommended:
                needed[outcome["recommended"] <= TARGETS] = suite.budget
            else:
                needed[: len(outcome["hits"])] = outcome["hits"]
    return table


def score(hits: np.ndarray, budget: int) -> float:
    """The share of targets reached within `budget` evaluations."""
    return float(np.mean(hits <= budget))


def run_peer(peer: str, suite: Suite, redo: bool) -> None:
    record_peer(peer, suite.name, _runs(peer, suite), redo)


def _runs(contender: str, suite: Suite) -> dict[str, Callable[[], dict[str, Any]]]:
    return {
        f"{function}-{instance}": functools.partial(_one_run, contender, suite, function, instance)
        for instance, function in itertools.product(suite.instances, suite.functions)
    }


def _one_run(contender: str, suite: Suite, function: object, instance: int) -> dict[str, Any]:
    problem = suite.problem(function, instance)
    seed = zlib.crc32(f"{function}-{instance}".encode()) >> 1
    meter = spend(contender, problem, suite.budget, seed)
    if problem.noise is None:
        return {"hits": meter.hits()}
    return {"hits": meter.hits(), "recommended": meter.recommended_error()}
