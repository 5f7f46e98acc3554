"""Six problems written here from their physics, each a `cost` on `BOUNDS`."""

import functools

from experiments.real.sources.own import column, iir_filter, lens, transfer, truss, wind_farm
from experiments.suites import Problem

PROBLEMS = {
    module.__name__.rpartition(".")[2]: functools.partial(Problem, module.cost, module.BOUNDS)
    for module in (column, lens, truss, iir_filter, transfer, wind_farm)
}
