"""Running a contender on a suite, resumably, and scoring it by COCO's targets."""

import contextlib
import functools
import itertools
import zlib

import numpy as np
from threadpoolctl import threadpool_limits

from experiments.contenders import CONTENDERS
from experiments.store import stored
from experiments.suites import Finished, Meter, Suite


def hits(contender: str, suite: Suite) -> np.ndarray:
    """Evaluations needed for each target, (functions, instances, 51); inf where not reached."""
    runs = [
        stored(
            f"{contender.replace(' ', '-')}/{suite.name}/{function}-{instance}",
            functools.partial(_one_run, contender, suite, function, instance),
        )
        for function, instance in itertools.product(suite.functions, suite.instances)
    ]
    table = np.nan_to_num(np.array(runs, float), nan=np.inf)
    return table.reshape(len(suite.functions), len(suite.instances), -1)


def score(hits: np.ndarray, budget: int) -> float:
    """The share of targets reached within `budget` evaluations."""
    return float(np.mean(hits <= budget))


def _one_run(contender: str, suite: Suite, function: object, instance: int) -> list[int | None]:
    meter = Meter(suite.problem(function, instance), suite.budget)
    with contextlib.suppress(Finished), threadpool_limits(1):
        CONTENDERS[contender](meter, zlib.crc32(f"{function}-{instance}".encode()) >> 1)
    return meter.hits()
