"""A program's input file with fields in it. All other bytes reach the program as they are."""

import codecs
import difflib
import hashlib
import os
import re
from collections.abc import Mapping
from pathlib import Path

from cedagp_jax import limits
from cedagp_jax.programs.command import FORMAT, HERE, Field, Variables
from cedagp_jax.records.text import encoding_of

USUAL_FORM = "{name}"
_MOST_BYTES = 64 * 2**20
_MOST_REMARKS = 5
_ALIKE = 0.8  # difflib's ratio: one slip in a name of five letters
_WORD = r"[^\W\d][\w-]{0,99}"
_LINE_END = re.compile(r"\r\n?|\n")


class Template:
    """The file at `path`, read once. Its fields look like `form`, and messages call it `label`.

    `lookalikes` describes the first few places that seem to mean a variable and are kept as text,
    and `escapes` those where doubled marks ask for that.
    """

    def __init__(
        self, path: Path, label: str, variables: Variables, here: Path, form: str = USUAL_FORM
    ) -> None:
        limits.check_file_size(path, _MOST_BYTES)
        self.path = path
        self.label = label
        self.source = path.read_bytes()
        self._variables = variables
        self._here = here
        self._form = form
        self._opening, self._closing = _marks(form)
        self.fields: list[Field] = []
        self.lookalikes: list[str] = []
        self.escapes: list[str] = []
        text, self._encoding = _decoded(self.source, label)
        self._between = [self._encoded(part) for part in self._split(text)]

    def digest(self) -> str:
        return hashlib.sha256(self._form.encode() + b"\0" + self.source).hexdigest()

    def filled(self, values: Mapping[str, float]) -> bytes:
        parts = [self._between[0]]
        for field, after in zip(self.fields, self._between[1:], strict=True):
            parts += [self._written(field, values), after]
        return b"".join(parts)

    def can_hold(self, text: str) -> bool:
        return text.encode(self._encoding, "replace").decode(self._encoding) == text

    def _written(self, field: Field, values: Mapping[str, float]) -> bytes:
        if field.name == HERE:
            wide = self._encoding.startswith(("utf-16", "utf-32"))
            return self._encoded(str(self._here)) if wide else os.fsencode(self._here)
        text = field.text(values[field.name])
        plain_number = not (field.spec or field.name in self._variables.choices)
        if plain_number and "e" in text and "." not in text:
            # YAML takes 1e-05 for a string, and Fortran's E10.3 would imply a decimal point.
            text = text.replace("e", ".0e")
        return self._encoded(text)

    def _encoded(self, text: str) -> bytes:
        return text.encode(self._encoding, "surrogatepass")

    def _split(self, text: str) -> list[str]:
        """Note the fields, and return the text around them."""
        between: list[list[str]] = [[]]
        end = 0
        counted = 0
        line = 1
        for token in self._tokens().finditer(text):
            line += len(_LINE_END.findall(text, counted, token.start()))
            between[-1].append(text[end : token.start()])
            counted, end = token.span()
            meaning = self._meaning(token, f"line {line} of {self.label}")
            if isinstance(meaning, Field):
                self.fields.append(meaning)
                between[-1].append(self._opening * bool(token["triple"]))
                between.append([self._closing * bool(token["triple"])])
            else:
                between[-1].append(meaning)
        between[-1].append(text[end:])
        return list(map("".join, between))

    def _tokens(self) -> re.Pattern[str]:
        """A word and perhaps a format, within one to three pairs of marks; or else a `stray` mark.

        A stray takes up only its mark, so that it never hides a field.
        """
        opening = re.escape(self._opening)
        closing = re.escape(self._closing)
        names = "|".join(map(re.escape, self._variables.names))
        unmarked = rf"(?:(?!{opening}|{closing})[^\r\n\"'])"
        # A space after the colon means code, as in `{x: 1}`, unless it is that of `{x: .3f}`.
        spec = rf":(?: \d*\.\d+[a-zA-Z]|(?:(?!\s){unmarked}){{0,20}})"
        return re.compile(
            rf"(?:(?P<triple>{opening})?(?P<double>{opening}))?{opening}"
            rf"(?P<inside>(?:{names}|{_WORD})(?:{spec})?)"
            rf"{closing}(?(double){closing})(?(triple){closing})"
            rf"|{opening}(?=(?P<stray>{unmarked}{{1,60}}+)(?P<closed>{closing})?)"
        )

    def _meaning(self, token: re.Match[str], place: str) -> Field | str:
        """The field that `token` is, or the text that it stands for."""
        if stray := token["stray"]:
            if len(self.lookalikes) < _MOST_REMARKS and self._hints(stray, bool(token["closed"])):
                self.lookalikes.append(f"{token[0]}{stray}{token['closed'] or ''} in {place}")
            return token[0]
        name, spec = self._variables.split(token["inside"])
        single = f"{self._opening}{token['inside']}{self._closing}"
        known = self._variables.knows(name)
        if not (known or FORMAT.fullmatch(spec) or self._resembled(name)):  # as in {color:red}
            return token[0]
        if token["double"] and not token["triple"]:
            if known and len(self.escapes) < _MOST_REMARKS:
                self.escapes.append(f"{token[0]} in {place}")
            return single
        dollar = token.string.endswith("$", 0, token.start())  # as in a shell's ${x}
        if dollar and self._form == USUAL_FORM and not token["triple"]:
            if known and len(self.lookalikes) < _MOST_REMARKS:
                self.lookalikes.append(f"${single} in {place}")
            return single
        if not known:
            hint = f" (did you mean {meant!r}?)" if (meant := self._resembled(name)) else ""
            raise ValueError(
                f"{single} in {place} names no variable{hint}. To keep it as text, write "
                f"{self._opening}{single}{self._closing}, or choose other marks for the fields, as "
                f'in templates = [{{ from = "{self.label}", field = "<<name>>" }}]'
            )
        return self._variables.field(name, spec, f"{single} in {place}")

    def _hints(self, text: str, closed: bool) -> bool:
        """Whether `text` may be a field gone wrong, as in `{ x }`, `{2*x}` or `{x:.3f)`."""
        words = re.findall(r"\w+", text) if closed else re.findall(r"^\w+", text)
        if any(word in self._variables.names for word in words):
            return True
        phrase = closed and re.fullmatch(r" *([\w -]*\w) *(?::.*)?", text)
        return bool(phrase and self._resembled(phrase[1]))

    def _resembled(self, word: str) -> str | None:
        names = {name.casefold(): name for name in self._variables.names}
        close = difflib.get_close_matches(word.casefold(), names, n=1, cutoff=_ALIKE)
        return names[close[0]] if close else None


def _marks(form: str) -> tuple[str, str]:
    opening, _, closing = form.partition("name")
    if not (opening.strip() and closing.strip()) or "name" in closing:
        raise ValueError(f'field must be the word name between marks, as in "@name@", not {form!r}')
    return opening, closing


def _decoded(data: bytes, label: str) -> tuple[str, str]:
    """The text, and an encoding that gives back `data` exactly, with any byte-order mark."""
    encoding = encoding_of(data)
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be"
    try:
        text = data.decode(encoding, "surrogatepass")
    except UnicodeDecodeError:
        text = data.decode(encoding := "latin-1")  # which keeps the bytes of any code page
    if "\0" in text:
        raise ValueError(f"{label} is not a text file, so it cannot be a template")
    return text, encoding
