"""Classic designs of machine parts, computed by enoppy. A broken limit raises the cost."""

import functools
import importlib

import numpy as np
from numpy.typing import ArrayLike

from experiments.suites import Problem


def design(paper: str, name: str, units: ArrayLike = 1.0, least: float = 0.0) -> Problem:
    """The log of the cost times 1 + 3 × the violations, each in its limit's `units`.

    No size is below `least`, since a plate of no thickness costs nothing.
    """
    part = getattr(importlib.import_module(f"enoppy.paper_based.{paper}"), name)()

    def cost(x: np.ndarray) -> float:
        violation = np.sum(np.maximum(part.get_cons(x) / units, 0))
        return np.log(part.get_objs(x)[0] * (1 + 3 * violation))

    return Problem(cost, np.maximum(part.bounds, least).tolist())


_PARTS = {
    "spring": ("pdo_2022", "CompressionSpringProblem"),
    "welded_beam": ("pdo_2022", "WeldedBeamProblem", [13600, 30000, 1, 5, 1, 0.25, 6000]),
    "cantilever": ("pdo_2022", "CantileverBeamProblem"),
    "bulkhead": ("pdo_2022", "CorrugatedBulkheadProblem", [500, 1e4, 1, 1, 1, 1], 1.0),
    "refrigerator": ("rwco_2020", "OptimalDesignIndustrialRefrigerationSystemProblem"),
}
PROBLEMS = {name: functools.partial(design, *part) for name, part in _PARTS.items()}
