"""The real problems by name. Each is built when it is first run, since some are slow to load."""

import functools
from pathlib import Path

import numpy as np

from experiments.real import mirrors, packaged, petab
from experiments.real.own import column, iir_filter, lens, transfer, truss, wind_farm
from experiments.suites import Problem

BUDGETS = 100, 200, 500

_MIRRORS = {
    "bragg20": functools.partial(mirrors.bragg, 10),
    "bragg40": functools.partial(mirrors.bragg, 20),
    "chirped16": functools.partial(mirrors.chirped, 16),
}
_TUNINGS = {"svr": packaged.svr, "ard_ridge": packaged.ard_ridge}
_OWN = {
    "column": column,
    "lens": lens,
    "truss": truss,
    "iir_filter": iir_filter,
    "transfer": transfer,
    "wind_farm": wind_farm,
}

PUBLIC = (*petab.FOLDERS, *_MIRRORS, *packaged.CEC_2011, *_TUNINGS)
OWN = tuple(_OWN)
MOVED = {f"{name}_moved": name for name in _MIRRORS}
# Our method's defaults were chosen on these, and on no other real problem.
TUNED = (
    "Boehm",
    "Bruno",
    "Perelson",
    "bragg20",
    "chirped16",
    "tersoff_B",
    "radar_code",
    "dispatch13",
    "svr",
    "fm_sound",
)
UNTUNED = tuple(name for name in PUBLIC if name not in TUNED)


def budgets(name: str) -> tuple[int, ...]:
    return BUDGETS[:2] if name in _TUNINGS else BUDGETS


@functools.cache
def problem(name: str, collection: Path | None = None) -> Problem:
    """Its errors are its values, and no value ends a run. `collection` has the PEtab models."""
    if name in petab.FOLDERS:
        found = petab.fit(collection, name)
    elif name in packaged.CEC_2011:
        found = packaged.cec_2011(packaged.CEC_2011[name])
    elif name in MOVED:
        found = _MIRRORS[MOVED[name]](moved=True)
    elif name in OWN:
        found = Problem(_OWN[name].cost, _OWN[name].BOUNDS)
    else:
        found = (_MIRRORS | _TUNINGS)[name]()
    return found._replace(enough=-np.inf)
