"""Histories as tables: read from a checkpoint or a CSV file, and written as CSV."""

import contextlib
import csv
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cedagp_jax.records.checkpoint_format import is_checkpoint, read_checkpoint
from cedagp_jax.records.delimited import Table, find_columns
from cedagp_jax.records.numerals import is_gap
from cedagp_jax.records.trials import Evaluation, Trials
from cedagp_jax.space.space import Space, saved_space, vector_space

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
    The checkpoint of a named space gives its points in that structure, with a row in each leaf.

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
        if "space" in saved.identity:
            xs = saved_space(saved.identity, saved.trials.dim).decode(xs)
        elif names and "names" in saved.identity:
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
    return read_csv(path, vector_space(names), outputs)


def read_csv(path: Path, space: Space, outputs: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The codes (n, d) in the columns that `space` names, and the values in the `outputs`."""
    xs, ys = np.hsplit(_read_numbers(path, space, outputs), [len(space.names)])
    for column, numbers in zip(outputs, ys.T, strict=True):
        if np.isnan(numbers).all():
            raise ValueError(f"{path} has no numbers in its column {column!r}")
    return xs, ys[:, 0] if len(outputs) == 1 else ys


def write_history(
    path: Path,
    history: Trials,
    space: Space,
    constraints: Sequence[str] = (),
    integers: Sequence[int] = (),
) -> None:
    """The variables at the places `integers` are written without a decimal point."""

    def cells(row: Evaluation) -> list[Any]:
        values = [""] * (1 + len(constraints)) if row.failure else [row.y, *row.constraints]
        x = row.x.tolist()
        for i in integers:
            choices = space.owners[i].choices
            x[i] = choices[int(x[i])] if choices else int(x[i])
        return [row.number, *x, *values, row.failure or "", row.extra.get("folder", "")]

    number, value, *others = OWN_COLUMNS
    header = [number, *space.names, value, *constraints, *others]
    write_table(path, itertools.chain([header], map(cells, history)))


def _read_numbers(path: Path, space: Space, outputs: Sequence[str]) -> np.ndarray:
    """The variables' columns as codes, and then the `outputs`, where a gap becomes NaN."""
    wanted = [*space.names, *outputs]
    variables = len(space.names)
    choices = {j: owner.choices for j, owner in enumerate(space.owners) if owner.choices}
    table = Table(path, wanted)
    columns = table.columns(wanted)
    rows = table.rows()
    table.check_fit(rows, max(columns))
    texts = [j for j in choices if any(isinstance(each, str | bool) for each in choices[j])]
    numeric = np.delete(columns, texts).tolist()
    read = table.reader(cells[column] for _, cells in rows for column in numeric)
    numbers = np.empty((len(rows), len(wanted)))
    for i, (line, cells) in enumerate(rows):
        for j, cell in enumerate(cells[column] for column in columns):
            try:
                if j in choices:
                    numbers[i, j] = _place(cell, choices[j], read)
                    continue
                numbers[i, j] = math.nan if j >= variables and is_gap(cell) else read(cell)
                if j < variables and not math.isfinite(numbers[i, j]):
                    raise ValueError(f"a variable must be a finite number, not {cell!r}")
            except ValueError as error:
                raise ValueError(f"{path}, line {line}, column {wanted[j]}: {error}") from None
    return numbers


def _place(cell: str, choices: Sequence[Any], read: Callable[[str], float]) -> int:
    """Which of the `choices` a cell names, as we wrote it or as a spreadsheet saved it again."""
    spellings = [{str(choice), str(_as_cell(choice))} for choice in choices]
    for tidy in (str, str.strip, lambda text: text.strip().casefold()):
        places = [place for place, own in enumerate(spellings) if tidy(cell) in map(tidy, own)]
        if len(places) == 1:
            return places[0]
    with contextlib.suppress(ValueError):
        return [math.nan if isinstance(each, bool) else each for each in choices].index(read(cell))
    raise ValueError(f"{cell!r} is not among the choices: {', '.join(map(str, choices))}")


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
