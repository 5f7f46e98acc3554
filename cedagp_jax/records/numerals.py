"""Numbers as programs print them and as spreadsheets save them."""

import math
import re
from collections.abc import Iterable

_MANTISSA = r"[+-]?(?:\d+\.?\d*|\.\d+)"
# Fortran writes D or Q for E, and drops the letter when the exponent needs three digits.
_NUMBER = re.compile(rf"({_MANTISSA})(?:[edq]([+-]?\d+))?", re.IGNORECASE)
_LETTERLESS = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})")
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
NUMERAL = re.compile(
    r"[+-]?(?:\d?\.\d+[+-]\d{3}(?![\d.])|(?:\d+\.?\d*|(?<!\.)\.\d+)(?:[edq][+-]?\d+)?"
    r"|(?<![a-z])(?:nan|infinity|inf)(?![a-z]))",
    re.IGNORECASE,
)
_DIGIT_GROUPS = re.compile(r"[+-]?\d+(?:[.,'’_]\d+)+(?:[edq][+-]?\d+)?", re.IGNORECASE)
_POWER_OF_TEN = re.compile(r" ?(?:[x×*·] ?10(?:\^|\*\*|(?=[⁻⁰¹²³⁴-⁹]))|\*\^)\S+")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[, '’]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. '’]\d{3})+(?:,\d*)?"),
}
_NO_VALUE = {"", "na", "n/a", "#n/a", "#num!", "#div/0!", "#value!", "null", "none", "failed"}
_TYPOGRAPHY = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})


def read_number(text: str) -> float | None:
    """`text` as a number with a decimal point, or None if it is anything else."""
    text = text.strip().replace("−", "-")
    if match := _NUMBER.fullmatch(text) or _LETTERLESS.fullmatch(text):
        return float(f"{match[1]}e{match[2] or 0}")
    return float(text) if _NOT_FINITE.fullmatch(text) else None


def is_gap(cell: str) -> bool:
    return cell.strip().lstrip("'").casefold() in _NO_VALUE


def is_numeral(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    return bool(_readings(cell))


def whole_numeral(line: str, start: int, end: int, pattern: str) -> str:
    """`line[start:end]`, which `pattern` caught, with the rest of the number that it is part of.

    A ValueError says that it may be part of one, which cannot be read for certain.
    """
    caught = line[start:end]
    line = line.replace("−", "-")

    def doubt(whole: str) -> ValueError:
        return ValueError(f"catches {caught[:40]!r}, which may be only part of {whole[:80]!r}")

    for run in _DIGIT_GROUPS.finditer(line):
        if run.start() < end and start < run.end() and not start <= run.start() < run.end() <= end:
            marks = (mark for mark in ",'’_" if mark in run[0] and not _splits_at(mark, pattern))
            if any(marks) and _readings(run[0].replace("_", " ")):
                raise doubt(run[0])
    touched = [each for each in NUMERAL.finditer(line) if each.start() < end and start < each.end()]
    if not touched:
        return caught
    first = min(start, touched[0].start())
    last = max(end, touched[-1].end())
    if power := _POWER_OF_TEN.match(line, last):
        raise doubt(line[first : power.end()])
    if first < start and line[first] in "-." and re.fullmatch(r"[\w-]", line[first - 1 : first]):
        raise doubt(line[first - 1 : last])  # a hyphen or a full stop, perhaps
    return line[first:last]


def _splits_at(mark: str, pattern: str) -> bool:
    """Whether `pattern` takes `mark` to separate fields: it has it beside its group, or in [^…]."""
    return bool(re.search(rf"{mark}(?:\\s.| .|\))?\(|\)(?:\(\?=)?{mark}|\[\^[^\]]*{mark}", pattern))


class CellReader:
    """Reads the `cells` of one table, whose decimal mark it learns from those that show it.

    When none does, the mark is the `usual` one for the table's delimiter, if there is one.
    """

    def __init__(self, cells: Iterable[str], usual: str) -> None:
        readings = (_readings(cell) for cell in cells)
        shown = {mark for reading in readings if len(reading) == 1 for mark in reading}
        self._marks = shown or set(usual)

    def __call__(self, cell: str) -> float:
        readings = _readings(cell)
        if not readings:
            raise ValueError(f"{cell!r} is not a number")
        first, *others = readings.values()
        if not others or others[0] == first or math.isnan(first):
            return first
        if len(self._marks) == 1:
            return readings[next(iter(self._marks))]
        raise ValueError(
            f"{cell!r} could be {min(readings.values(), key=abs):g} or "
            f"{max(readings.values(), key=abs):g}; save the numbers with one decimal mark "
            "and no thousands separators, or add a decimal place"
        )


def _readings(cell: str) -> dict[str, float]:
    """What `cell` means under each decimal mark that makes a number of it."""
    text = cell.translate(_TYPOGRAPHY).strip().removeprefix("'")
    readings = {}
    for mark, other in (".,", ",."):
        plain = re.sub(f"[{other} '’]", "", text) if _GROUPED[mark].fullmatch(text) else text
        if other not in plain and (number := read_number(plain.replace(mark, "."))) is not None:
            readings[mark] = number
    return readings
