"""The number that an outside program left in its output."""

import dataclasses
import os
import re
from collections import deque
from pathlib import Path

from cedagp_jax.records.numerals import NUMERAL, read_number, whole_numeral
from cedagp_jax.records.text import encoding_of

_TAIL_BYTES = 16 * 2**20  # the value is looked for in this much of the output's end
_LONGEST_LABEL = 200
# A terminal's control sequences: colours and cursor moves, titles and links, character sets.
_CONTROLS = re.compile(
    r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\a\x1b\n]*(?:\a|\x1b\\)|[ -/]*[0-~])|[\0\a\x0e\x0f\x1a]"
)


@dataclasses.dataclass(frozen=True)
class ValueRule:
    """Where the value is: in `file`, as the last match of `pattern` or else as the last line.

    Messages call the pattern by its `label`.
    """

    file: str = "stdout.txt"
    pattern: re.Pattern[str] | None = None
    label: str = "value_pattern"

    def identity(self) -> list[str | None]:
        return [self.file, self.pattern.pattern if self.pattern else None]

    def read(self, folder: Path) -> float:
        """The value that a program left in `folder`. A ValueError says why there is none."""
        try:
            raw = _tail(folder / self.file)
        except OSError as error:
            raise ValueError(f"cannot read {self.file}: {error.strerror}") from None
        output = _plain(raw)
        if (last := _last_line(output)) is None:
            raise ValueError(f"nothing in {self.file}")
        if self.pattern is None:
            where = f"the last line of {self.file}"
            found = last
        # A pattern may spell out the colour codes.
        elif match := _last_match(self.pattern, output) or _last_match(self.pattern, raw):
            where = f"the last match of {self.label} in {self.file}"
            try:
                found = _caught(match)
            except ValueError as error:
                raise ValueError(f"{self.label} '{self.pattern.pattern}' {error}") from None
        else:
            raise ValueError(
                f"no match of {self.label} in {self.file}, whose last line is {last[:80]!r}"
            )
        if (value := read_number(found)) is None:
            raise ValueError(f"{where} is not a number: {found[:80]!r}")
        return value


def compile_pattern(label: str, text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(text, re.MULTILINE)
    except re.error as error:
        raise ValueError(f"{label} is not a regular expression: {error}") from None
    if pattern.groups != 1:
        raise ValueError(rf"{label} needs one group around the number, as in 'cost = (\S+)'")
    return pattern


def last_words(path: Path) -> str | None:
    """The last line of `path` that is not blank, if the program left the file and wrote one."""
    try:
        return _last_line(_plain(_tail(path)))
    except OSError:
        return None


def _caught(match: re.Match[str]) -> str:
    """The whole number that `match` stands for, however little of it the group took."""
    if not (match[1] or "").strip():
        return ""
    if later := _missed_later(match):
        return later
    line_start, line_end = _line_around(match.string, *match.span(1))
    if re.search(r"(?<!\[)-\((?!\?[^P])", match.re.pattern):
        line_start = match.start(1)  # the pattern spells out a dash, so that is no sign
    start = match.end(1) - len(match[1].lstrip()) - line_start
    line = match.string[line_start:line_end]
    return whole_numeral(line, start, start + len(match[1].strip()), match.re.pattern)


def _missed_later(match: re.Match[str]) -> str | None:
    """The last number under the label of `match` that the pattern missed only for its spelling.

    Otherwise `loss = ([0-9.]+)` would pass over a final -0.5 or nan, and take an earlier value.
    """
    text = match.string
    label = text[match.start() : match.start(1)]
    if len(label) > _LONGEST_LABEL or not any(map(str.isalpha, label)):
        return None
    words = (re.sub(r"\d+", r"\\d+", re.escape(word)) for word in label.split())
    labelled = re.compile(r"\s*".join([*words, f"((?i:{NUMERAL.pattern}))"]))
    for later in reversed(list(labelled.finditer(text, match.end()))):
        start, end = _line_around(text, *later.span())
        if match.re.search(text[start : later.start(1)] + match[1] + text[later.end(1) : end]):
            return whole_numeral(text[later.start(1) : end], 0, len(later[1]), match.re.pattern)
    return None


def _line_around(text: str, start: int, end: int) -> tuple[int, int]:
    line_end = text.find("\n", end)
    return text.rfind("\n", 0, start) + 1, len(text) if line_end < 0 else line_end


def _last_match(pattern: re.Pattern[str], text: str) -> re.Match[str] | None:
    return next(iter(deque(pattern.finditer(text), maxlen=1)), None)


def _last_line(text: str) -> str | None:
    return next(reversed(text.strip().splitlines()), None)


def _plain(text: str) -> str:
    """Without control sequences. A carriage return, as progress bars print it, ends a line."""
    return _CONTROLS.sub("", text).replace("\r", "\n")


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        encoding = encoding_of(file.read(200))
        file.seek(max(os.fstat(file.fileno()).st_size - _TAIL_BYTES, 0))
        text = file.read().decode(encoding, errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n")
