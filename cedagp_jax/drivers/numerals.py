"""Numbers as programs print them and as spreadsheets save them."""

import math
import re
from collections.abc import Iterable

_MANTISSA = r"[+-]?(?:\d+\.?\d*|\.\d+)"
# Fortran writes D or Q for E, and drops the letter when the exponent needs three digits.
_NUMBER = re.compile(rf"({_MANTISSA})(?:[edq]([+-]?\d+))?", re.IGNORECASE)
_LETTERLESS = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})")
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[, '’]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. '’]\d{3})+(?:,\d*)?"),
}
_TYPOGRAPHY = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})


def read_number(text: str) -> float | None:
    """`text` as a number with a decimal point, or None if it is anything else."""
    text = text.strip()
    if match := _NUMBER.fullmatch(text) or _LETTERLESS.fullmatch(text):
        return float(f"{match[1]}e{match[2] or 0}")
    return float(text) if _NOT_FINITE.fullmatch(text) else None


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
    text, readings = cell.translate(_TYPOGRAPHY).strip().removeprefix("'"), {}
    for mark, other in (".,", ",."):
        plain = re.sub(f"[{other} '’]", "", text) if _GROUPED[mark].fullmatch(text) else text
        if other not in plain and (number := read_number(plain.replace(mark, "."))) is not None:
            readings[mark] = number
    return readings
