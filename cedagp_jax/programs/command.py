"""A command as an argument list, and the fields such as `{rate:10.3e}` that carry its numbers.

No shell ever sees it.
"""

import dataclasses
import os
import re
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

HERE = "here"
# Python's formats, less those that change a number: a percentage, separators, zeros at the right.
FORMAT = re.compile(
    r"(?:[<>^][-+ ]?#?|[-+ ]?#?0?)(?P<width>[1-9]\d?)?(?:\.(?P<precision>\d\d?))?"
    r"(?P<kind>[dfFeEDgG]?)"
)
_DEFAULT_PRECISION = 6
_TOKEN = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")


@dataclasses.dataclass(frozen=True)
class Field:
    """The variable `name` in the format `spec`. Messages call it by its `label`.

    The format keeps so many decimal `places` or significant `digits`, or else everything.
    """

    name: str
    spec: str
    label: str
    width: int = 0
    places: int | None = None
    digits: int | None = None

    def text(self, value: float | str) -> str:
        """A ValueError if the program would read another number than `value`."""
        if isinstance(value, str):  # a choice
            return value
        text = format(value, self.spec.replace("D", "E"))
        if self.width and len(text) > self.width:  # a program that reads by columns would misread
            raise ValueError(
                f"{self.label} cannot hold {text.strip()} in a width of {self.width}: "
                "widen it, or leave the width out"
            )
        if float(text) != value:
            raise ValueError(f"{self.label} would write {value!r} as {text.strip()}")
        return text.replace("E", "D") if self.spec.endswith("D") else text


@dataclasses.dataclass(frozen=True)
class Variables:
    """What fields may name: the variables `names`, and `here`.

    Some are `integers`, and some are places among `choices`, which are listed by name.
    """

    names: Sequence[str]
    integers: Collection[str] = ()
    choices: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)

    def split(self, inside: str) -> tuple[str, str]:
        """The name and the format in what stands `inside` a field. A name may hold a colon."""
        name, colon, spec = inside.rpartition(":")
        return (name, spec) if colon and inside not in self.names else (inside, "")

    def knows(self, name: str) -> bool:
        return name == HERE or name in self.names

    def field(self, name: str, spec: str, label: str) -> Field:
        if name == HERE and spec:
            raise ValueError(f"{label} is a folder, which takes no format")
        if name in self.choices and spec:
            raise ValueError(f"{label} is a choice, which is written as it is, without a format")
        if (parts := FORMAT.fullmatch(spec)) is None:
            raise ValueError(
                f"{label} has no number format that is known; write one such as "
                f"{name}:.4f, {name}:12.5e or {name}:.6g"
            )
        kind = parts["kind"]
        precision = parts["precision"]
        whole = name in self.integers
        if kind == "d" and not whole:
            raise ValueError(f"{label} writes a whole number, so {name} needs integer = true")
        field = Field(name, spec, label, int(parts["width"] or 0))
        if kind in ("d", ""):
            if precision:
                raise ValueError(f"{label} has a precision, so it must end in f, e or g")
            return field
        count = int(precision or _DEFAULT_PRECISION)
        if kind in "fF":
            return dataclasses.replace(field, places=count)
        return dataclasses.replace(field, digits=max(count, 1) if kind in "gG" else count + 1)

    def values(self, x: np.ndarray) -> dict[str, Any]:
        """The point `x` (d,) by name, with the integers as such, and the choices as text."""
        values = dict(zip(self.names, x.tolist(), strict=True))
        values |= {name: int(values[name]) for name in self.integers}
        return values | {name: as_text(own[values[name]]) for name, own in self.choices.items()}


def as_text(choice: Any) -> str:
    """As TOML has it."""
    return str(choice).lower() if isinstance(choice, bool) else str(choice)


class Command:
    """`template`, in which `{name}` is a variable's value and `{here}` is the folder `here`.

    `inputs` are the files that the program will find in its working folder.
    """

    def __init__(
        self, template: Any, variables: Variables, here: Path, inputs: Collection[str] = ()
    ) -> None:
        listed = isinstance(template, list) and all(isinstance(part, str) for part in template)
        if not (listed and template):
            raise ValueError(
                'command must be a list of strings such as ["./simulate", "{x}"], '
                f"since no shell splits it, not {template!r}"
            )
        self.template: list[str] = template
        self.variables = variables
        self._here = here
        self._inputs = inputs
        tokens = (token[1] for part in template for token in _TOKEN.finditer(part))
        self.fields = {inside: self._field(inside) for inside in tokens if inside is not None}

    def arguments(self, values: Mapping[str, Any]) -> list[str]:
        """The argument list for the variables' `values`, with numbers that read back exactly."""

        def fill(token: re.Match[str]) -> str:
            if token[1] is None:
                return token[0][0]
            if (field := self.fields[token[1]]).name == HERE:
                return str(self._here)
            text = field.text(values[field.name])
            if field.name in self.variables.choices:
                return text
            before = token.string[: token.start()]
            # Parsers such as argparse take a word like -3e-05 for an option, but not -0.00003.
            like_an_option = text[0] == "-" and "e" in text and before[-1:] in ("", " ", "'", '"')
            if like_an_option and not field.spec:
                return np.format_float_positional(float(text), trim="0")
            return text

        program, *rest = (_TOKEN.sub(fill, part) for part in self.template)
        return [self._locate(program), *rest]

    def stranded_files(self) -> list[str]:
        """Arguments that name a file beside the problem, which the program will not find."""
        relative = (part for part in self.template[1:] if not Path(part).is_absolute())
        absent = (part for part in relative if os.path.normpath(part) not in self._inputs)
        return [part for part in absent if os.path.isfile(self._here / part)]

    def names_file(self, path: Path) -> bool:
        """Whether an argument leads to `path` by way of `{here}`."""
        ending = f"{{{HERE}}}/{os.path.relpath(path, self._here)}"
        return any(part.endswith(ending) for part in self.template)

    def _locate(self, program: str) -> str:
        """A bare name is looked up on the PATH; a relative path starts at the problem's folder.

        One of the inputs is run in the working folder, where a template has been filled in.
        """
        if (place := os.path.normpath(program)) in self._inputs:
            return f"./{place}"
        found = None if "/" in program else shutil.which(program)
        if found is None and ("/" in program or (self._here / program).is_file()):
            return str(self._here / Path(program).expanduser())
        return os.path.abspath(found) if found else program

    def _field(self, inside: str) -> Field:
        name, spec = self.variables.split(inside)
        if not self.variables.knows(name):
            valid = ", ".join(f"{{{name}}}" for name in (*self.variables.names, HERE))
            raise ValueError(
                f"command has the unknown placeholder {{{inside}}}; valid: {valid}. "
                "Double a brace to keep it as text"
            )
        return self.variables.field(name, spec, f"{{{inside}}} in the command")
