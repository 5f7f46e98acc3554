"""The real problems, split by source into those that we tune on and those that we test on."""

import functools
from types import ModuleType

import numpy as np

from experiments.real.sources import (
    airfoils,
    cec2011,
    classic_control,
    conformers,
    films,
    locomotion,
    machines,
    mirrors,
    nist,
    own,
    petab,
    planets,
    time_series,
    tunings,
    volatility,
    wakes,
)
from experiments.suites import Problem

BUDGETS = 100, 200, 500

# Every look at the test half is listed in docs/results/comparison.md.
HALVES: dict[str, tuple[ModuleType, ...]] = {
    "tuning": (petab, mirrors, cec2011, tunings, classic_control, nist, own),
    "test": (
        locomotion,
        conformers,
        time_series,
        volatility,
        planets,
        films,
        airfoils,
        machines,
        wakes,
    ),
}
SOURCES = {name: source for half in HALVES.values() for source in half for name in source.PROBLEMS}


def names(half: str) -> list[str]:
    return [name for name, source in SOURCES.items() if source in HALVES[half]]


def budgets(name: str) -> tuple[int, ...]:
    """Nobody tunes a model's hyperparameters for 500 evaluations."""
    return BUDGETS[:2] if SOURCES[name] is tunings else BUDGETS


@functools.cache
def problem(name: str) -> Problem:
    """Built when first run, since some are slow to load. No value ends a run."""
    return SOURCES[name].PROBLEMS[name]()._replace(enough=-np.inf)
