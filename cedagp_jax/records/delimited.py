"""Tables in text, read as people and programs save them."""

import csv
import functools
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from cedagp_jax import limits
from cedagp_jax.records.numerals import CellReader, is_gap, is_numeral, read_number
from cedagp_jax.records.text import read_text

ALIGNED = " "  # in place of a delimiter: any run of spaces and tabs
_USUAL_DECIMAL_MARK = {",": ".", ";": "", "\t": "", "|": ".", ALIGNED: "."}
_HEADER_WITHIN = 100  # rows that are not blank
_TITLE_ROWS = 5  # tried even without a wanted name, so that an error can list the columns
_COMMENT_MARK = re.compile(r"^\s*[#%!]+")
_RULE = re.compile(r"[\s|+]*[-=]{3}[-=\s|+]*")
_TOUCHING = re.compile(r"(?<=[\d.])(?=[-+]\d*\.\d)")
_GUARDS = re.compile(r"(?<=[;|\t\r\n])'")  # the apostrophes that `write_table` adds
Row = tuple[int, list[str]]  # a line number and its cells

_NUMBERED = re.compile(r"#\s?\d")
_NOTE = re.compile(r"\W*[^\W\d]+( [^\W\d]+)?:(\s|$)")
_SUMMARY = re.compile(r"\W*((grand )?totals?|sum|mean|average)\W*", re.IGNORECASE)


class Table:
    """The `header` in the file `path` that shows most of the `wanted` names, and the rows below.

    Messages call the file by its `label`. A program's `log` may have any amount of text above.
    """

    def __init__(
        self, path: Path, wanted: Iterable[str], label: str | None = None, log: bool = False
    ) -> None:
        self.label = label or str(path)
        # Guessing the code page is safe: digits are alike in all, and a misread name is not found.
        self._text = read_text(path, limits.MAX_TABLE_BYTES, fallback="cp1252")
        names = set(map(folded, wanted))
        score, self.delimiter, row = self._best_header(names, _HEADER_WITHIN)
        if log and not all(score):
            _, self.delimiter, row = self._best_header(names, None)
        self._header_line, self.header = row
        self._places = _places(self.header)

    def rows(self) -> list[Row]:
        """The rows below the header, less comments, rules and repeats of the header."""
        header = self.header
        rows = []
        for line, cells in self._rows(self.delimiter):
            if line > self._header_line and cells != header and not self._is_aside(cells):
                short = self.delimiter == ALIGNED and len(cells) < len(header)
                rows.append((line, _parted(cells) if short else cells))
        limits.check_limit(f"rows in {self.label}", len(rows), limits.MAX_EVALUATIONS)
        return rows

    def fits(self, cells: list[str], last_column: int) -> bool:
        """Whether a row's `cells` are sure to stand under their names, up to `last_column`."""
        if len(cells) == len(self.header):
            return True
        spills = any(cell.strip() for cell in cells[len(self.header) :])
        return len(cells) > last_column and not spills and self.delimiter != ALIGNED

    def check_fit(self, rows: Sequence[Row], last_column: int) -> None:
        """Refuse rows that may not be data, or whose cells may stand under the wrong names."""
        for line, trouble in odd_rows(rows):
            raise ValueError(f"{self.label}, line {line}: {trouble}")
        width = len(self.header)
        all_one_more = all(len(cells) == width + 1 for _, cells in rows)
        for line, cells in (row for row in rows if not self.fits(row[1], last_column)):
            hints = {
                "are decimal commas unquoted?": len(cells) > width and self.delimiter == ",",
                "does the first column lack its name, as from R's write.table?": all_one_more,
                "if it is a footer or a note, start it with '# '": not is_numeral(cells[-1]),
            }
            advice = "".join(f"; {hint}" for hint in hints if hints[hint]).replace("?;", "? Or")
            raise ValueError(
                f"{self.label}, line {line}: {len(cells)} cells under {width} column names{advice}"
            )

    def named(self, name: str) -> list[int]:
        """The columns that `name` may stand for."""
        return _named(self.header, self._places, name)

    def columns(self, wanted: Iterable[str]) -> list[int]:
        return find_columns(self.label, self.header, wanted)

    def reader(self, cells: Iterable[str]) -> CellReader:
        return CellReader(cells, _USUAL_DECIMAL_MARK[self.delimiter])

    def _best_header(self, names: set[str], within: int | None) -> tuple[tuple[int, ...], str, Row]:
        """Among rows with equally many `names`, one that stands over numbers, and the widest."""
        candidates: list[tuple[tuple[int, ...], str, Row]] = []
        for delimiter in _USUAL_DECIMAL_MARK:
            rows = [row for row in self._first_rows(delimiter, within) if not _is_rule(row[1])]
            for at, (line, cells) in enumerate(rows):
                for header in self._as_headers(line, cells, delimiter):
                    found = len(names.intersection(map(folded, header)))
                    if found or not names or at < _TITLE_ROWS:
                        below = (cells for _, cells in rows[at + 1 : at + 3])
                        score = found, _over_numbers(header, below), sum(map(bool, header))
                        candidates.append((score, delimiter, (line, header)))
        if not candidates:
            raise ValueError(f"{self.label} holds no table")
        return max(candidates, key=lambda candidate: candidate[0])

    def _as_headers(self, line: int, cells: list[str], delimiter: str) -> list[list[str]]:
        """Aligned names may follow a comment mark, and hold single spaces or be quoted."""
        if delimiter != ALIGNED:
            return [cells]
        text = _COMMENT_MARK.sub("", self._lines[line - 1]).strip()
        words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', text)]
        return [words, re.split(r"\s{2,}|\t", text)]

    def _is_aside(self, cells: list[str]) -> bool:
        """Between delimiters, a full row that starts with # may be sample #1, or #N/A."""
        if cells[0].startswith("#") and not is_gap(cells[0]):
            wordy = not any(map(is_numeral, [cells[0][1:], *cells[1:]])) and cells[0][1:2] == " "
            return self.delimiter == ALIGNED or len(cells) < len(self.header) or wordy
        return _is_rule(cells)

    def _first_rows(self, delimiter: str, count: int | None) -> Iterator[Row]:
        try:
            yield from itertools.islice(self._rows(delimiter), count)
        except ValueError:  # quotes make no sense under the wrong delimiter
            return

    def _rows(self, delimiter: str) -> Iterator[Row]:
        """The rows that are not blank. Strict, or an unclosed quote would swallow rows unseen."""
        if delimiter == ALIGNED:
            yield from (row for row in enumerate(map(str.split, self._lines), start=1) if row[1])
            return
        text = io.StringIO(self._text)
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                if "".join(cells).strip():
                    yield reader.line_num, cells
        except csv.Error as error:
            line = reader.line_num
            raise ValueError(f"{self.label}, line {line}: broken quoting ({error})") from None

    @functools.cached_property
    def _lines(self) -> list[str]:
        return self._text.split("\n")


def find_columns(label: object, header: Sequence[str], wanted: Iterable[str]) -> list[int]:
    """Where each name is. Case counts only between names that differ in nothing else."""
    columns: dict[int, str] = {}
    places = _places(header)
    for name in wanted:
        found = _named(header, places, name)
        if len(found) != 1 or found[0] in columns:
            trouble = "more than one column" if len(found) > 1 else "no column"
            shown = ", ".join(repr(cell[:40]) for cell in header[:20])
            raise ValueError(f"{label} has {trouble} named {name!r}; its columns: {shown}")
        columns[found[0]] = name
    return list(columns)


def folded(name: str) -> str:
    name = _GUARDS.sub("", name)
    words = unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split()
    return " ".join(words).lstrip("'# ")


def _parted(cells: list[str]) -> list[str]:
    """In columns of a fixed width, a sign may touch the number before it."""
    parts = [_TOUCHING.split(cell) for cell in cells]
    pairs = zip(cells, parts, strict=True)
    return [
        each for cell, part in pairs for each in (part if all(map(is_numeral, part)) else [cell])
    ]


def _places(header: Sequence[str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for i, cell in enumerate(header):
        places.setdefault(folded(cell), []).append(i)
    return places


def _named(header: Sequence[str], places: dict[str, list[int]], name: str) -> list[int]:
    found = places.get(folded(name), [])
    return [i for i in found if header[i].strip() == name] or found


def _is_rule(cells: list[str]) -> bool:
    return cells[0][:2] in ("--", "==", "+-") and bool(_RULE.fullmatch(" ".join(cells)))


def _over_numbers(header: list[str], below: Iterable[list[str]]) -> int:
    """2 if a row of numbers as wide as `header` is next, 1 if after a row such as units, or 0."""
    if "=" not in header and not all(map(is_numeral, header)):  # neither a log's line nor data
        for distance, cells in enumerate(below):
            if len(header) in (len(cells), len(_parted(cells))) and any(
                map(is_numeral, _parted(cells))
            ):
                return 2 - distance
    return 0


def odd_rows(rows: Sequence[Row]) -> Iterator[tuple[int, str]]:
    """The line of each, and what is amiss with it."""
    for line, label in _commented_out(rows).items():
        yield line, f"{label[:40]!r} looks commented out, but is a full row: delete it, or its mark"
    for line, cells in rows[1:]:
        filled = [cell for cell in cells[1:] if not is_gap(cell)]
        numbers = filled and all(map(is_numeral, filled))
        if not numbers and _NOTE.match(" ".join(cells)) and not _NOTE.match(" ".join(rows[0][1])):
            yield line, "it looks like a footer or a note: start it with '# '"
    if len(rows) > 2 and _SUMMARY.fullmatch(rows[-1][1][0]) and _sums_up(rows):
        yield rows[-1][0], "it looks like the total or the mean of the rows above: delete it"


def _commented_out(rows: Sequence[Row]) -> dict[int, str]:
    """The first cells that open with a comment's mark, by line, unless that is how labels look."""
    firsts = {line: cells[0].strip() for line, cells in rows if not is_gap(cells[0])}
    marked = {line: cell for line, cell in firsts.items() if cell.startswith(("#", "%", "!", "//"))}
    others = [cell for line, cell in firsts.items() if line not in marked]
    numbered = all(map(_NUMBERED.match, marked.values())) and not any(map(is_numeral, others))
    return marked if others and not numbered else {}


def _sums_up(rows: Sequence[Row]) -> bool:
    """Whether in some column the last row has the sum or the mean of others that differ."""
    for column in zip(*(cells for _, cells in rows), strict=False):
        *above, last = (read_number(cell.replace(",", ".")) for cell in column)
        if last and len(set(numbers := [each for each in above if each is not None])) > 1:
            wanted = sum(numbers), sum(numbers) / len(numbers)
            if any(math.isclose(last, each, rel_tol=1e-3) for each in wanted):
                return True
    return False
