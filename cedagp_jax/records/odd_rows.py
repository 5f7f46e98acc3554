"""Rows that stand among a table's data, and seem to be something else."""

import math
import re
from collections.abc import Iterator, Sequence

from cedagp_jax.records.numerals import is_gap, is_numeral, read_number

Row = tuple[int, list[str]]  # a line number and its cells

_NUMBERED = re.compile(r"#\s?\d")
_NOTE = re.compile(r"\W*[^\W\d]+( [^\W\d]+)?:(\s|$)")
_SUMMARY = re.compile(r"\W*((grand )?totals?|sum|mean|average)\W*", re.IGNORECASE)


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
