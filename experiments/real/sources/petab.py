"""Likelihood fits from the PEtab benchmark collection (doi:10.5281/zenodo.8155057, at 4d20850).

This reads as much of PEtab 1 as these five need: normal noise and no pre-equilibration.
The models keep their own terms, so the variable PETAB_MODELS names the folder that holds them.
"""

import collections
import csv
import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.real.sources.sbml import Formula, Model
from experiments.suites import Problem

FOLDERS = {
    "Boehm": "Boehm_JProteomeRes2014",
    "Bruno": "Bruno_JExpBot2016",
    "Elowitz": "Elowitz_Nature2000",
    "Perelson": "Perelson_Science1996",
    "Sneyd": "Sneyd_PNAS2002",
}
Row = dict[str, str]


class Series(NamedTuple):
    """Measurements that share their formulas. `at` indexes their experiment's times."""

    signal: Formula
    deviation: Formula
    placeholders: dict[str, Formula]
    logarithmic: bool
    at: np.ndarray
    measured: np.ndarray

    def misfit(self, parameters: dict[str, float], courses: dict[str, Any]) -> float:
        """The negative log-likelihood."""
        values = parameters | {name: course[self.at] for name, course in courses.items()}
        values |= {name: formula(parameters) for name, formula in self.placeholders.items()}
        signal = self.signal(values)
        spread = self.deviation(values)
        if self.logarithmic:
            score = np.log10(signal / self.measured) / spread
            spread = spread * self.measured * np.log(10)  # the density is that of the raw value
        else:
            score = (signal - self.measured) / spread
        return np.sum(score**2 + np.log(2 * np.pi * spread**2)) / 2


class Experiment(NamedTuple):
    settings: dict[str, Formula]
    times: list[float]
    series: list[Series]


def fit(name: str) -> Problem:
    """The variables are the logarithms of the estimated parameters."""
    folder = Path(os.environ["PETAB_MODELS"], FOLDERS[name])
    table = _table(folder, "parameters")
    data = _table(folder, "measurementData")
    observables = {row["observableId"]: row for row in _table(folder, "observables")}
    experiments = [
        _experiment(condition, rows, observables)
        for condition in _table(folder, "experimentalCondition")
        if (rows := [r for r in data if r["simulationConditionId"] == condition["conditionId"]])
    ]
    wanted = {n for e in experiments for s in e.series for n in s.signal.names | s.deviation.names}
    model = Model(folder / f"model_{folder.name}.xml", wanted)
    nominal = {row["parameterId"]: float(row["nominalValue"]) for row in table}
    free = {row["parameterId"]: row for row in table if row["estimate"] == "1"}
    if any(row["parameterScale"] != "log10" for row in free.values()):
        raise ValueError(f"{folder} estimates a parameter that is not on a log10 scale")

    def misfit(x: np.ndarray) -> float:
        parameters = nominal | dict(zip(free, 10.0**x, strict=True))
        total = 0.0
        with np.errstate(all="ignore"):
            for settings, times, series in experiments:
                values = parameters | {key: value(parameters) for key, value in settings.items()}
                try:
                    courses = model.simulate(values, times)
                except RuntimeError:
                    return np.nan
                total += sum(each.misfit(parameters, courses) for each in series)
        return total if np.isfinite(total) else np.nan

    limits = [(float(row["lowerBound"]), float(row["upperBound"])) for row in free.values()]
    return Problem(misfit, moved(np.log10(limits), 0.2, np.log10([nominal[key] for key in free])))


def _table(folder: Path, kind: str) -> list[Row]:
    lines = (folder / f"{kind}_{folder.name}.tsv").read_text("utf-8").splitlines()
    return list(csv.DictReader(lines, delimiter="\t"))


def _experiment(condition: Row, data: list[Row], observables: dict[str, Row]) -> Experiment:
    times = sorted({0.0} | {float(row["time"]) for row in data})
    alike = collections.defaultdict(list)
    for row in data:
        key = row["observableId"], row.get("observableParameters"), row.get("noiseParameters")
        alike[key].append(row)
    series = [_series(observables[key[0]], rows, times) for key, rows in alike.items()]
    labels = "conditionId", "conditionName"
    settings = {key: Formula(text) for key, text in condition.items() if key not in labels}
    return Experiment(settings, times, series)


def _series(observable: Row, rows: list[Row], times: list[float]) -> Series:
    placeholders = {
        f"{kind}Parameter{number}_{observable['observableId']}": Formula(text)
        for kind in ("observable", "noise")
        for number, text in enumerate(rows[0].get(f"{kind}Parameters", "").split(";"), 1)
        if text
    }
    return Series(
        Formula(observable["observableFormula"]),
        Formula(observable["noiseFormula"]),
        placeholders,
        {"lin": False, "log10": True}[observable["observableTransformation"]],
        np.searchsorted(times, [float(row["time"]) for row in rows]),
        np.array([float(row["measurement"]) for row in rows]),
    )


PROBLEMS = {name: functools.partial(fit, name) for name in FOLDERS}
