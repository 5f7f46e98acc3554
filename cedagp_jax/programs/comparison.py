"""The residuals of an outside program: the table that it wrote, against the measurements.

Rows are matched by keys such as the time.
"""

import contextlib
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cedagp_jax.programs.measurements import Measurements, as_labels
from cedagp_jax.records.delimited import Table
from cedagp_jax.records.numerals import CellReader, is_numeral, read_number
from cedagp_jax.records.trials import Evaluation, Trial

_THREE_DIGITS = 5e-3  # the relative error of a key that is printed so
_NEAR_ZERO = 1e-12  # of the largest key
_CLEARLY = 100  # a match is so many times nearer than any other key
_EXPONENTS = str.maketrans("dDqQ", "eeee")
_LEFT_OUT = "columns_left_out"  # a field of an evaluation's record


class Key:
    """The distinct values in a `measured` column (n,), of numbers or of text."""

    def __init__(self, measured: np.ndarray) -> None:
        self.numeric = measured.dtype.kind == "f"
        if self.numeric:  # a spreadsheet's 0.1 + 0.2 is a replicate of 0.3
            measured = np.array([float(f"{number:.15g}") for number in measured])
        self._levels, self.measured = np.unique(measured, return_inverse=True)
        self._tolerances = np.zeros(len(self._levels))
        if self.numeric:
            sizes = np.abs(self._levels)
            gaps = np.diff(self._levels, prepend=-np.inf, append=np.inf)
            rounding = np.maximum(_THREE_DIGITS * sizes, _NEAR_ZERO * sizes.max())
            self._tolerances = np.minimum(rounding, np.minimum(gaps[:-1], gaps[1:]) / _CLEARLY)

    def nearest(self, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of the `simulated` keys, the nearest value and its distance in tolerances."""
        levels = self._levels
        if not self.numeric:
            nearest = np.minimum(np.searchsorted(levels, simulated), len(levels) - 1)
            return nearest, np.where(levels[nearest] == simulated, 0, np.inf)
        nearest = np.searchsorted(levels[:-1] / 2 + levels[1:] / 2, simulated)
        with np.errstate(all="ignore"):
            errors = np.abs(simulated - levels[nearest])
            distances = np.where(errors == 0, 0, errors / self._tolerances[nearest])
        return nearest, np.where(np.isnan(distances), np.inf, distances)

    def agrees(self, simulated: np.ndarray) -> np.ndarray:
        """Which of the `simulated` (n,) are the measured value of the same row."""
        nearest, distances = self.nearest(simulated)
        return (nearest == self.measured) & (distances <= 1)


class Matches(NamedTuple):
    """Each measurement's simulated row, or -1: `rows` (n,).

    The simulated rows `rivals` (r,) fit about as well as the rows `chosen` (r,) in their place.
    """

    rows: np.ndarray
    rivals: np.ndarray
    chosen: np.ndarray


def match_rows(keys: Sequence[Key], simulated: Sequence[np.ndarray]) -> Matches:
    """Match by the `simulated` columns (s,), one for each of the `keys`."""
    levels, distances = zip(*map(Key.nearest, keys, simulated), strict=True)
    count = len(keys[0].measured)
    groups = np.zeros(count + len(simulated[0]), int)
    for key, nearest in zip(keys, levels, strict=True):
        both = np.concatenate([key.measured, nearest])
        groups = np.unique(groups * (both.max() + 1) + both, return_inverse=True)[1]
    measured = groups[:count]
    offered = groups[count:]
    by_key = np.array(distances)
    farthest = by_key.max(axis=0)
    order = np.argsort(farthest, kind="stable")
    order = order[farthest[order] <= 1]
    near, first = np.unique(offered[order], return_index=True)
    best = np.full(groups.max() + 1, -1)
    best[near] = order[first]
    chosen = best[offered]
    close = (by_key <= _CLEARLY * by_key[:, chosen]).all(axis=0)
    rivals = np.flatnonzero(close & (chosen >= 0) & np.isin(offered, measured))
    return Matches(best[measured], rivals, chosen[rivals])


class Simulated:
    """The columns `names` of a program's `table`, in the rows that fit under its header."""

    def __init__(self, table: Table, names: Sequence[str]) -> None:
        places = table.columns(names)
        last = max(places)
        rows = table.rows()
        fitting = [row for row in rows if table.fits(row[1], last)]
        # Units may come before the numbers, and a farewell after them.
        for end in (-1, 0):
            while fitting and not _has_data(fitting[end][1], places):
                del fitting[end]
        if not fitting:
            table.check_fit(rows[:1], last)
            raise ValueError(f"{table.label} has no rows of numbers under its column names")
        self._table = table
        self.lines = [line for line, _ in fitting]
        self.cells = {
            name: [cells[place] for _, cells in fitting]
            for name, place in zip(names, places, strict=True)
        }
        self._commas = any("," in "".join(cells) for cells in self.cells.values())

    def numbers(self, name: str) -> np.ndarray:
        """The column (s,), with NaN for what is no number."""
        text = "\0".join(self.cells[name])
        if not self._commas and "_" not in text:  # Python would read 1_0 as 10
            with contextlib.suppress(ValueError):
                return np.array(text.translate(_EXPONENTS).split("\0"), float).reshape(len(self))
        return np.array([self._number(cell) for cell in self.cells[name]])

    def like(self, measured: np.ndarray, name: str) -> np.ndarray:
        """The column (s,), as numbers or as text, whichever the `measured` one holds."""
        return self.numbers(name) if measured.dtype.kind == "f" else as_labels(self.cells[name])

    def check_cell(self, name: str, row: int) -> None:
        """Refuse a cell that is no number, not even NaN."""
        try:
            self._reader(self.cells[name][row])
        except ValueError as error:
            where = f"{self._table.label}, line {self.lines[row]}, column {name}"
            raise ValueError(f"{where}: {error}") from None

    def __len__(self) -> int:
        return len(self.lines)

    def _number(self, cell: str) -> float:
        if not self._commas and (number := read_number(cell)) is not None:
            return number
        try:
            return self._reader(cell)
        except ValueError:
            return math.nan

    @functools.cached_property
    def _reader(self) -> CellReader:
        return self._table.reader(cell for cells in self.cells.values() for cell in cells)


def _has_data(cells: list[str], places: Sequence[int]) -> bool:
    """Fortran prints stars for a number that is too wide."""
    return any(is_numeral(cells[place]) or "**" in cells[place] for place in places)


class Comparison:
    """Compares the table in a program's `file` with the `measurements`. For one thread at a time.

    `renamed` has the program's names for keys and columns, where they differ. Without `listed`
    columns, those that the first sound table shares become the `columns` for good. If the rows
    need `watching`, any other column that the tables share must agree.
    """

    def __init__(
        self,
        measurements: Measurements,
        file: str,
        renamed: Mapping[str, str],
        listed: bool,
        watching: bool,
    ) -> None:
        self.measurements = measurements
        self.file = file
        self._renamed = dict(renamed)
        self.columns = list(measurements.values) if listed else None
        self._listed = listed
        self._others = measurements.others if watching else {}
        self._keys = [Key(column) for column in measurements.keys.values()]

    def identity(self) -> dict[str, Any]:
        """What makes residuals comparable, for the checkpoint."""
        keys = self.measurements.keys
        values = self.measurements.values
        return {
            "fit_keys": [self._theirs(name) for name in keys],
            "fit_columns": [self._theirs(name) for name in values],
            "measurements": self.measurements.digest(),
        }

    def recall(self, earlier: Iterable[Evaluation]) -> None:
        """Keep to the columns that `earlier` evaluations of these measurements compared."""
        for old in earlier:
            if old.residuals is not None and not old.given:
                left_out = old.extra.get(_LEFT_OUT, ())
                self.columns = [name for name in self.measurements.values if name not in left_out]
                return

    def answer(
        self, trial: Trial, folder: Path, constraints: Sequence[float], /, **extra: Any
    ) -> Evaluation:
        """From the table in `folder`. A ValueError says why that cannot be compared."""
        measured = self.measurements
        table = self._table(folder)
        columns = self._compared(table)
        others = self._shared(table, self._others, [*measured.keys, *columns])
        names = [self._theirs(name) for name in (*measured.keys, *columns, *others)]
        simulated = Simulated(table, names)
        present = measured.present(columns)
        values = np.array([simulated.numbers(self._theirs(name)) for name in columns])
        rows = self._rows(simulated, values, np.logical_or.reduce(present))
        for name in others:
            self._check_agreement(simulated, name, rows)
        values = values[:, rows]
        for column, row in np.argwhere(present & ~np.isfinite(values))[:1]:
            simulated.check_cell(name := self._theirs(columns[column]), rows[row])
            failure = f"{name} was {values[column, row]} at {measured.place(row)}"
            return trial.failed(failure, **extra)
        with np.errstate(all="ignore"):
            misses = values - [measured.values[name] for name in columns]
            residuals = (misses * [measured.weights[name] for name in columns])[present]
        if len(columns) < len(measured.values):
            extra[_LEFT_OUT] = [name for name in measured.values if name not in columns]
        evaluation = trial.fitted(residuals, *constraints, **extra)
        self.columns = self.columns if evaluation.failure else columns
        return evaluation

    def _theirs(self, name: str) -> str:
        return self._renamed.get(name, name)

    def _table(self, folder: Path) -> Table:
        wanted = map(self._theirs, [*self.measurements.keys, *self.measurements.values])
        try:
            return Table(folder / self.file, wanted, self.file, log=True)
        except OSError as error:
            raise ValueError(f"cannot read {self.file}: {error.strerror}") from None

    def _compared(self, table: Table) -> list[str]:
        measured = self.measurements
        if self._listed:
            return list(measured.values)
        shared = self._shared(table, measured.values, measured.keys)
        table.columns(measured.weighted if shared else measured.values)  # refuses if one is missing
        if self.columns not in (None, shared):
            raise ValueError(
                f"{self.file} shares the columns {shared} with the measurements, "
                f"and earlier tables shared {self.columns}"
            )
        return shared

    def _shared(self, table: Table, names: Iterable[str], besides: Iterable[str]) -> list[str]:
        """Those of `names` that `table` has. A time t is not also taken for a temperature T."""
        taken = set(table.columns(map(self._theirs, besides)))
        return [name for name in names if set(table.named(name)) - taken]

    def _rows(self, simulated: Simulated, values: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """The simulated row of each measured one (n,), or -1 for one that is not `needed`."""
        measured = self.measurements
        if not self._keys:
            if len(simulated) != len(needed):
                raise ValueError(
                    f"{self.file} has {len(simulated)} rows and the measurements {len(needed)}; "
                    "to match rows by a column such as the time, name it in keys"
                )
            return np.arange(len(needed))
        keys = [
            simulated.like(column, self._theirs(name)) for name, column in measured.keys.items()
        ]
        rows, rivals, chosen = match_rows(self._keys, keys)
        for row in np.flatnonzero(needed & (rows < 0))[:1]:
            raise ValueError(f"{self.file} has no row for {measured.place(row)}")
        same = np.isclose(values[:, rivals], values[:, chosen], rtol=1e-12, atol=0, equal_nan=True)
        for at in np.flatnonzero(~same.all(axis=0))[:1]:
            where = measured.place(int(np.argmax(rows == chosen[at])))
            lines = sorted(simulated.lines[row] for row in (rivals[at], chosen[at]))
            raise ValueError(
                f"{self.file} has no single row for {where}: "
                f"its lines {lines[0]} and {lines[1]} are about as near, and differ"
            )
        return rows

    def _check_agreement(self, simulated: Simulated, name: str, rows: np.ndarray) -> None:
        """A column that is neither a key nor compared shows whether the rows belong together."""
        column = self._others[name]
        filled = ~np.isnan(column) if column.dtype.kind == "f" else column != ""
        if not (places := np.flatnonzero(filled & (rows >= 0))).size:
            return
        agree = Key(column[places]).agrees(simulated.like(column, name)[rows[places]])
        for row in places[~agree][:1]:
            raise ValueError(
                f"{name} is {simulated.cells[name][rows[row]]!r} in {self.file}, "
                f"not {column[row].item()!r}, at {self.measurements.place(row)}. If it tells rows "
                "apart, name it in keys; if not, give both keys (which may be []) and columns"
            )
