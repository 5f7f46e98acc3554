"""Histories as tables: read from a checkpoint or a CSV file, and written as CSV."""

import csv
import itertools
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cedagp_jax.records.checkpoint_format import is_checkpoint, read_checkpoint
from cedagp_jax.records.delimited import Table, find_columns
from cedagp_jax.records.numerals import is_gap
from cedagp_jax.records.trials import Evaluation, Trials

OWN_COLUMNS = ("evaluation", "value", "failure", "folder")
_OTHER_SEPARATORS = re.compile(r"([;|\t\r\n])")
_DATE_OR_TRUTH = re.compile(
    r"(jan(uary?)?|feb(ruary?)?|mar(ch)?|apr(il)?|ma[yi]|jun[ei]?|jul[yi]?|aug(ust)?|sep(t|tember)?"
    r"|o[ck]t(ober)?|nov(ember)?|de[cz](ember)?)[-./ ]*\d[-./, \d]*|true|false",
    re.IGNORECASE,
)


def read_history(
    path: str | os.PathLike[str],
    names: Sequence[str] | None = None,
    value: str | Sequence[str] = "value",
    *,
    residuals: bool = False,
) -> tuple[Any, ...]:
    """The points (n, d) and values (n,) in a checkpoint or a CSV file, ready for `warm_start`.

    A CSV file needs the `names` of the variables' columns, in the order of the bounds, and has
    its values in the column `value`. Failures are NaN. With expensive constraints the values are
    (n, 1 + m), and `value` lists the objective's column and then theirs.

    With `residuals`, a fit's checkpoint gives those (n, m) too, NaN where a point has none.

    Example:
        >>> from pathlib import Path
        >>> from cedagp_jax import read_history
        >>> _ = Path("old.csv").write_text("b;a;cost\\n1;2;0,5\\n")
        >>> read_history("old.csv", ["a", "b"], value="cost")
        (array([[2., 1.]]), array([0.5]))
    """
    path = Path(path).expanduser()
    outputs = [value] if isinstance(value, str) else list(value)
    if is_checkpoint(path):
        saved = read_checkpoint(path)
        xs, ys = saved.trials.arrays()
        if names and "names" in saved.identity:
            xs = xs[:, find_columns(path, saved.identity["names"], names)]
        if outputs[1:] and "constraint_names" in saved.identity:
            columns = find_columns(path, saved.identity["constraint_names"], outputs[1:])
            ys = ys[:, [0, *(1 + column for column in columns)]]
        if not residuals:
            return xs, ys
        if saved.identity.get("residuals"):
            return xs, ys, saved.trials.residuals(list(saved.trials))
    if residuals:
        raise ValueError(f"{path} holds no residuals: only the checkpoint of a fit does")
    if not names or isinstance(names, str):
        raise ValueError(f"{path} is no checkpoint; to read it as CSV, list its variables' names")
    xs, ys = np.hsplit(_read_numbers(path, [*names, *outputs], len(names)), [len(names)])
    for column, numbers in zip(outputs, ys.T, strict=True):
        if np.isnan(numbers).all():
            raise ValueError(f"{path} has no numbers in its column {column!r}")
    return xs, ys[:, 0] if len(outputs) == 1 else ys


def write_history(
    path: Path,
    history: Trials,
    names: Sequence[str],
    constraints: Sequence[str] = (),
    integers: Sequence[int] = (),
) -> None:
    """The variables at the places `integers` are written without a decimal point."""

    def cells(row: Evaluation) -> list[Any]:
        values = [""] * (1 + len(constraints)) if row.failure else [row.y, *row.constraints]
        x = row.x.tolist()
        for i in integers:
            x[i] = int(x[i])
        return [row.number, *x, *values, row.failure or "", row.extra.get("folder", "")]

    number, value, *others = OWN_COLUMNS
    header = [number, *names, value, *constraints, *others]
    write_table(path, itertools.chain([header], map(cells, history)))


def _read_numbers(path: Path, wanted: list[str], variables: int) -> np.ndarray:
    """The `wanted` columns as numbers. After the `variables`, a gap becomes NaN."""
    table = Table(path, wanted)
    columns = table.columns(wanted)
    rows = table.rows()
    table.check_fit(rows, max(columns))
    read = table.reader(cells[column] for _, cells in rows for column in columns)
    numbers = np.empty((len(rows), len(wanted)))
    for i, (line, cells) in enumerate(rows):
        for j, cell in enumerate(cells[column] for column in columns):
            try:
                numbers[i, j] = math.nan if j >= variables and is_gap(cell) else read(cell)
                if j < variables and not math.isfinite(numbers[i, j]):
                    raise ValueError(f"a variable must be a finite number, not {cell!r}")
            except ValueError as error:
                raise ValueError(f"{path}, line {line}, column {wanted[j]}: {error}") from None
    return numbers


def write_table(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    """Replace `path` in one step, so that a reader never sees half a table. Text stays text."""
    draft = path.with_name(f"{path.name}.part")
    # Without the byte-order mark, Excel takes UTF-8 for the local code page.
    with draft.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(map(_as_cell, row) for row in rows)
    draft.replace(path)


def _as_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet could take for a formula, number or date.

    One that expects another separator ignores our quotes, and starts a cell at each of its own.
    """
    if not isinstance(value, str):
        return value
    pieces = _OTHER_SEPARATORS.split(value)
    for i, piece in enumerate(pieces[::2]):
        words = piece.lstrip() if i else piece
        if words and (not words[0].isalpha() or _DATE_OR_TRUTH.fullmatch(words.strip())):
            pieces[2 * i] = f"'{piece}"
    return "".join(pieces)
