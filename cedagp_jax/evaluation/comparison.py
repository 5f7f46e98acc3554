"""The residuals of an outside program: the table that it wrote, against the measurements."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cedagp_jax.evaluation.row_matching import Key, match_rows
from cedagp_jax.evaluation.simulated import Simulated
from cedagp_jax.records.delimited import Table
from cedagp_jax.records.history import Evaluation, Request
from cedagp_jax.records.measurements import Measurements

_LEFT_OUT = "columns_left_out"  # a field of an evaluation's record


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
        self.measurements, self.file, self._renamed = measurements, file, dict(renamed)
        self.columns = list(measurements.values) if listed else None
        self._listed, self._others = listed, measurements.others if watching else {}
        self._keys = [Key(column) for column in measurements.keys.values()]

    def identity(self) -> dict[str, Any]:
        """What makes residuals comparable, for the checkpoint."""
        keys, values = self.measurements.keys, self.measurements.values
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
        self, request: Request, folder: Path, constraints: Sequence[float], /, **extra: Any
    ) -> Evaluation:
        """From the table in `folder`. A ValueError says why that cannot be compared."""
        measured, table = self.measurements, self._table(folder)
        columns = self._compared(table)
        others = self._shared(table, self._others, [*measured.keys, *columns])
        names = [self._theirs(name) for name in (*measured.keys, *columns, *others)]
        simulated, present = Simulated(table, names), measured.present(columns)
        values = np.array([simulated.numbers(self._theirs(name)) for name in columns])
        rows = self._rows(simulated, values, np.logical_or.reduce(present))
        for name in others:
            self._check_agreement(simulated, name, rows)
        values = values[:, rows]
        for column, row in np.argwhere(present & ~np.isfinite(values))[:1]:
            simulated.check_cell(name := self._theirs(columns[column]), rows[row])
            failure = f"{name} was {values[column, row]} at {measured.place(row)}"
            return request.failed(failure, **extra)
        with np.errstate(all="ignore"):
            misses = values - [measured.values[name] for name in columns]
            residuals = (misses * [measured.weights[name] for name in columns])[present]
        if len(columns) < len(measured.values):
            extra[_LEFT_OUT] = [name for name in measured.values if name not in columns]
        evaluation = request.fitted(residuals, *constraints, **extra)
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
