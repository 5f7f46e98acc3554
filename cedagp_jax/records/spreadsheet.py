"""CSV files in which a spreadsheet finds our text as text."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_OTHER_SEPARATORS, GUARDS = re.compile(r"([;|\t\r\n])"), re.compile(r"(?<=[;|\t\r\n])'")
_DATE_OR_TRUTH = re.compile(
    r"(jan(uary?)?|feb(ruary?)?|mar(ch)?|apr(il)?|ma[yi]|jun[ei]?|jul[yi]?|aug(ust)?|sep(t|tember)?"
    r"|o[ck]t(ober)?|nov(ember)?|de[cz](ember)?)[-./ ]*\d[-./, \d]*|true|false",
    re.IGNORECASE,
)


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
