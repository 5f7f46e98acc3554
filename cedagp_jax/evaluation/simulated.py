"""The table that a program wrote, perhaps in the midst of other output."""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from cedagp_jax.records.delimited import Table
from cedagp_jax.records.measurements import as_labels
from cedagp_jax.records.numerals import CellReader, is_numeral, read_number

_EXPONENTS = str.maketrans("dDqQ", "eeee")


class Simulated:
    """The columns `names` of a program's `table`, in the rows that fit under its header."""

    def __init__(self, table: Table, names: Sequence[str]) -> None:
        places = table.columns(names)
        last, rows = max(places), table.rows()
        fitting = [row for row in rows if table.fits(row[1], last)]
        # Units may come before the numbers, and a farewell after them.
        for end in (-1, 0):
            while fitting and not _has_data(fitting[end][1], places):
                del fitting[end]
        if not fitting:
            table.check_fit(rows[:1], last)
            raise ValueError(f"{table.label} has no rows of numbers under its column names")
        self._table, self.lines = table, [line for line, _ in fitting]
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
