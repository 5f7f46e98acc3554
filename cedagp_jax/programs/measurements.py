"""A table of measurements, read and checked before anything runs."""

import dataclasses
import hashlib
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cedagp_jax.records.delimited import Table
from cedagp_jax.records.numerals import is_gap, is_numeral

_OTHER_GAPS = {"-", "–", "—", "nan"}
_OPENS_WITH_A_NUMBER = re.compile(r"[\s<>~'+−-]*[.,]?\d(?!/)")  # but not as the unit 1/s does


class Weighting(NamedTuple):
    """Numbers, or names of columns, `by_column`; the key None stands for every column.

    With `sigma` they are standard deviations, and the weights are their reciprocals.
    """

    by_column: Mapping[str | None, float | str]
    sigma: bool


@dataclasses.dataclass(frozen=True)
class Measurements:
    """Columns (n,) by name. `values` are NaN where there is nothing to compare.

    `keys` and the `others`, which are neither compared nor weights, hold numbers or text.
    `lines` (n,) says where each row is in the file. The `weighted` were given a weight by name.
    """

    keys: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    weights: dict[str, np.ndarray]
    others: dict[str, np.ndarray]
    lines: np.ndarray
    weighted: list[str]

    def present(self, columns: Iterable[str]) -> np.ndarray:
        """Which cells (columns, n) give a residual. Residuals come in that order."""
        return ~np.isnan([self.values[name] for name in columns])

    def place(self, row: int) -> str:
        """Where a measurement is, for a message."""
        keys = [f"{name} = {column[row].item()!r}" for name, column in self.keys.items()]
        return f"{', '.join(keys) or f'row {row + 1}'} (line {self.lines[row]} of the measurements)"

    def digest(self) -> str:
        """Of all that decides the residuals, however the file was saved."""
        parts = self.keys, self.values, self.weights
        columns = [[column.tolist() for column in part.values()] for part in parts]
        return hashlib.sha256(json.dumps(columns).encode()).hexdigest()


def read_measurements(
    path: Path, keys: Sequence[str], columns: Sequence[str] | None, weighting: Weighting
) -> Measurements:
    """Without `columns`, all that hold numbers are read, less the keys and the weights."""
    sources = list(dict.fromkeys(v for v in weighting.by_column.values() if isinstance(v, str)))
    weighted = [name for name in weighting.by_column if name is not None]
    table = Table(path, [*keys, *(columns or weighted), *sources])
    named = [*keys, *sources, *(columns or ())]
    places = dict(zip(named, table.columns(named), strict=True))
    cells = _Cells(table)
    taken = set(places.values())
    others: dict[str, int] = {}
    for place, name in enumerate(cell.strip().lstrip("'# ") for cell in table.header):
        if name and place not in taken:
            numeric = columns is None and any(map(is_numeral, cells.column(place)))
            if numeric:
                table.columns([name])  # refuses a name that two columns have
            (places if numeric else others)[name] = place
    if not (compared := [name for name in places if name not in (*keys, *sources)]):
        raise ValueError(f"{path} has no column of numbers to compare")
    cells.settle(places.values())
    advice = "; to pass over this column, list the others in columns" * (columns is None)
    values = {name: cells.numbers(name, places[name], advice) for name in compared}
    by_place = {place: name for name, place in places.items()}
    given = {by_place.get(table.columns([name])[0], name): name for name in weighted}
    if stray := [name for name in given if name not in compared]:
        raise ValueError(f"the column {stray[0]!r} has a weight, but is not compared")
    weights = {}
    for name, column in values.items():
        source = weighting.by_column.get(given.get(name), 1.0)
        weights[name] = _weights(cells, source, places, ~np.isnan(column), weighting.sigma)
        column[weights[name] == 0] = np.nan
        if np.isnan(column).all():
            raise ValueError(f"{path} has no number to compare in its column {name!r}")
    used = np.logical_or.reduce(~np.isnan(list(values.values())))
    kept = used if keys else slice(None)  # without keys, a gap holds its row's place
    return Measurements(
        keys={name: cells.key(name, places[name], used) for name in keys},
        values={name: column[kept] for name, column in values.items()},
        weights={name: column[kept] for name, column in weights.items()},
        others={name: cells.anything(place)[kept] for name, place in others.items()},
        lines=cells.lines[kept],
        weighted=list(given),
    )


def as_labels(cells: Iterable[str]) -> np.ndarray:
    """Text as it is compared: without the padding and apostrophes that spreadsheets add."""
    return np.array(
        [unicodedata.normalize("NFKC", cell).strip().lstrip("'") for cell in cells], str
    )


def _weights(
    cells: "_Cells", source: float | str, places: Mapping[str, int], needed: np.ndarray, sigma: bool
) -> np.ndarray:
    """The weights (n,) from a number or a column, and 0 where they are not `needed`."""
    numbers = np.full(len(needed), math.nan)
    numbers[:] = cells.numbers(source, places[source]) if isinstance(source, str) else source
    with np.errstate(divide="ignore", over="ignore"):
        weights = 1 / numbers if sigma else numbers
    for row in np.flatnonzero(needed & ~(np.isfinite(weights) & (weights >= 0))).tolist():
        rule = "a positive sigma" if sigma else "a weight of at least 0"
        raise cells.error(row, str(source), f"the measurement needs {rule}, not {numbers[row]:g}")
    return np.where(needed, weights, 0)


class _Cells:
    """The rows of a `table` of measurements, a column at a time."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._rows = table.rows()
        if self._rows and _are_units(self._rows[0][1]):
            del self._rows[0]
        if not self._rows:
            raise ValueError(f"{table.label} has no rows of numbers under its column names")
        self.lines = np.array([line for line, _ in self._rows])

    def settle(self, places: Iterable[int]) -> None:
        """Check the columns at `places`, and learn the decimal mark from them."""
        places = list(places)
        self._table.check_fit(self._rows, max(places))
        self._read = self._table.reader(cell for place in places for cell in self.column(place))

    def column(self, place: int) -> list[str]:
        """Its cells, with "" for every way of writing a gap."""
        cells = (cells[place] if place < len(cells) else "" for _, cells in self._rows)
        return [
            "" if is_gap(cell) or cell.strip().lower() in _OTHER_GAPS else cell for cell in cells
        ]

    def numbers(self, name: str, place: int, advice: str = "") -> np.ndarray:
        numbers = np.full(len(self._rows), math.nan)
        for row, cell in enumerate(self.column(place)):
            try:
                numbers[row] = self._read(cell) if cell else math.nan
            except ValueError as error:
                raise self.error(row, name, f"{error}{advice}") from None
            if math.isinf(numbers[row]):
                raise self.error(row, name, f"{cell!r} is not finite")
        return numbers

    def key(self, name: str, place: int, used: np.ndarray) -> np.ndarray:
        """Its `used` rows: numbers if most are, so that a slip of the pen is caught, or text."""
        cells = self.column(place)
        if 2 * sum(map(is_numeral, cells)) > sum(map(bool, cells)):
            keys = self.numbers(name, place)
            missing = np.isnan(keys)
        else:  # where "none" is a label like any other
            keys = as_labels(cells[place] for _, cells in self._rows)
            missing = keys == ""
        for row in np.flatnonzero(used & missing).tolist():
            raise self.error(row, name, "a row with measurements needs its key")
        return keys[used]

    def anything(self, place: int) -> np.ndarray:
        try:
            return self.numbers("", place)
        except ValueError:
            return as_labels(self.column(place))

    def error(self, row: int, name: str, trouble: str) -> ValueError:
        return ValueError(f"{self._table.label}, line {self.lines[row]}, column {name}: {trouble}")


def _are_units(cells: list[str]) -> bool:
    """Whether a first row has words, and neither a number such as <0.1 nor a gap's mark."""
    if any(cell.strip() and (is_gap(cell) or is_numeral(cell)) for cell in cells):
        return False
    return not any(_OPENS_WITH_A_NUMBER.match(cell) for cell in cells)
