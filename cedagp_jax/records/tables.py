"""Histories as CSV: read as spreadsheets save them, written so that spreadsheets keep them."""

import csv
import io
import math
import os
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cedagp_jax import limits
from cedagp_jax.records.checkpoint_format import is_checkpoint, read_checkpoint
from cedagp_jax.records.history import History
from cedagp_jax.records.numerals import CellReader
from cedagp_jax.records.text import read_text

OWN_COLUMNS = ("evaluation", "value", "failure", "folder")

_USUAL_DECIMAL_MARK = {",": ".", ";": "", "\t": "", "|": "."}
_NO_VALUE = {"", "na", "n/a", "#n/a", "#num!", "#div/0!", "#value!", "null", "none", "failed"}
_HEADER_WITHIN = 100  # rows that are not blank

Row = tuple[int, list[str]]  # a line number and its cells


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
    """
    path = Path(path).expanduser()
    outputs = [value] if isinstance(value, str) else list(value)
    if is_checkpoint(path):
        saved = read_checkpoint(path)
        xs, ys = saved.history.arrays()
        if names and "names" in saved.identity:
            xs = xs[:, _columns(path, saved.identity["names"], names)]
        if outputs[1:] and "constraint_names" in saved.identity:
            columns = _columns(path, saved.identity["constraint_names"], outputs[1:])
            ys = ys[:, [0, *(1 + column for column in columns)]]
        if not residuals:
            return xs, ys
        if saved.identity.get("residuals"):
            return xs, ys, saved.history.residuals(list(saved.history))
    if residuals:
        raise ValueError(f"{path} holds no residuals: only the checkpoint of a fit does")
    if not names or isinstance(names, str):
        raise ValueError(f"{path} is no checkpoint; to read it as CSV, list its variables' names")
    xs, ys = np.hsplit(_read_table(path, [*names, *outputs], len(names)), [len(names)])
    for column, numbers in zip(outputs, ys.T, strict=True):
        if np.isnan(numbers).all():
            raise ValueError(f"{path} has no numbers in its column {column!r}")
    return xs, ys[:, 0] if len(outputs) == 1 else ys


def write_history(
    path: Path,
    history: History,
    names: Sequence[str],
    constraints: Sequence[str] = (),
    integers: Sequence[int] = (),
) -> None:
    """Replace `path` in one step, so that a reader never sees half a table.

    The variables at the places `integers` are written without a decimal point.
    """
    draft = path.with_name(f"{path.name}.part")
    # Without the byte-order mark, Excel takes UTF-8 for the local code page.
    with draft.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        number, value, *others = OWN_COLUMNS
        writer.writerow(map(_as_text, [number, *names, value, *constraints, *others]))
        for row in history:
            notes = _as_text(row.failure or ""), _as_text(row.extra.get("folder", ""))
            values = [""] * (1 + len(constraints)) if row.failure else [row.y, *row.constraints]
            x = row.x.tolist()
            for i in integers:
                x[i] = int(x[i])
            writer.writerow([row.number, *x, *values, *notes])
    draft.replace(path)


def _as_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet could take for a formula, number or date."""
    return text if not text or text[0].isalpha() else f"'{text}"


def _read_table(path: Path, wanted: list[str], variables: int) -> np.ndarray:
    """The `wanted` columns as numbers. After the `variables`, a gap becomes NaN."""
    # Guessing the code page is safe: digits are the same in all, and a misread name is not found.
    text = read_text(path, limits.MAX_TABLE_BYTES, fallback="cp1252")
    delimiter, (header_line, header) = _find_header(path, text, wanted)
    columns, rows = _columns(path, header, wanted), []
    for line, cells in _rows(path, text, delimiter):
        if line <= header_line or cells == header:
            continue
        if len(cells) <= max(columns) or any(cell.strip() for cell in cells[len(header) :]):
            hint = "; are decimal commas unquoted?" * (
                len(cells) > len(header) and delimiter == ","
            )
            raise ValueError(
                f"{path}, line {line}: {len(cells)} cells under {len(header)} column names{hint}"
            )
        rows.append((line, [cells[column] for column in columns]))
        limits.check_limit(f"rows in {path}", len(rows), limits.MAX_EVALUATIONS)
    read = CellReader((cell for _, cells in rows for cell in cells), _USUAL_DECIMAL_MARK[delimiter])
    table = np.empty((len(rows), len(wanted)))
    for i, (line, cells) in enumerate(rows):
        for j, cell in enumerate(cells):
            gap = j >= variables and _folded(cell) in _NO_VALUE
            try:
                table[i, j] = math.nan if gap else read(cell)
                if j < variables and not math.isfinite(table[i, j]):
                    raise ValueError(f"a variable must be a finite number, not {cell!r}")
            except ValueError as error:
                raise ValueError(f"{path}, line {line}, column {wanted[j]}: {error}") from None
    return table


def _find_header(path: Path, text: str, wanted: list[str]) -> tuple[str, Row]:
    """The delimiter and the first row that show most of the `wanted` names."""
    names = set(map(_folded, wanted))
    candidates = [
        (delimiter, row)
        for delimiter in _USUAL_DECIMAL_MARK
        for row in _first_rows(path, text, delimiter)
    ]
    if not candidates:
        raise ValueError(f"{path} holds no table")
    return max(candidates, key=lambda found: len(names & set(map(_folded, found[1][1]))))


def _first_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    try:
        for _, row in zip(range(_HEADER_WITHIN), _rows(path, text, delimiter), strict=False):
            yield row
    except ValueError:  # quotes make no sense under the wrong delimiter
        return


def _rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank. Strict, or an unclosed quote would swallow rows unseen."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: broken quoting ({error})") from None


def _columns(path: Path, header: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Where each name is. Case counts only between names that differ in nothing else."""
    columns: list[int] = []
    folded = [_folded(cell) for cell in header]
    for name in wanted:
        found = [i for i, cell in enumerate(folded) if cell == _folded(name)]
        if len(found) > 1:
            found = [i for i in found if header[i].strip() == name] or found
        if len(found) != 1 or found[0] in columns:
            trouble = "more than one column" if len(found) > 1 else "no column"
            shown = ", ".join(repr(cell[:40]) for cell in header[:20])
            raise ValueError(f"{path} has {trouble} named {name!r}; its columns: {shown}")
        columns.append(found[0])
    return columns


def _folded(name: str) -> str:
    words = unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split()
    return " ".join(words).lstrip("' ")
