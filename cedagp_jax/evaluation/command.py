"""A command as an argument list with placeholders. No shell ever sees it."""

import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

HERE = "here"
_TOKEN = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")


class Command:
    """`template`, in which `{name}` is a variable's value and `{here}` is the folder `here`.

    The variables named in `integers` are written without a decimal point.
    """

    def __init__(
        self, template: Any, names: Sequence[str], here: Path, integers: Sequence[str] = ()
    ) -> None:
        listed = isinstance(template, list) and all(isinstance(part, str) for part in template)
        if not (listed and template):
            raise ValueError(
                'command must be a list of strings such as ["./simulate", "{x}"], '
                f"since no shell splits it, not {template!r}"
            )
        self.template: list[str] = template
        self._names, self._here, self._integers = names, here, integers
        self._check_placeholders()

    def spelled(self, x: np.ndarray) -> dict[str, str]:
        """Each variable's value at `x`, as the program gets it."""
        pairs = zip(self._names, x.tolist(), strict=True)
        return {
            name: repr(int(value) if name in self._integers else value) for name, value in pairs
        }

    def arguments(self, x: np.ndarray) -> list[str]:
        """The argument list for `x`, with numbers that read back exactly."""
        values = {**self.spelled(x), HERE: str(self._here)}

        def fill(token: re.Match[str]) -> str:
            if token[1] is None:
                return token[0][0]
            text, before = values[token[1]], token.string[: token.start()]
            # Parsers such as argparse take a word like -3e-05 for an option, but not -0.00003.
            if text[0] == "-" and "e" in text and before[-1:] in ("", " ", "'", '"'):
                return np.format_float_positional(float(text), trim="0")
            return text

        program, *rest = (_TOKEN.sub(fill, part) for part in self.template)
        return [self._locate(program), *rest]

    def stranded_files(self) -> list[str]:
        """Arguments that name a file beside the problem, which the program will not find."""
        relative = (part for part in self.template[1:] if not Path(part).is_absolute())
        return [part for part in relative if os.path.isfile(self._here / part)]

    def _locate(self, program: str) -> str:
        """A bare name is looked up on the PATH; a relative path starts at the problem's folder."""
        found = None if "/" in program else shutil.which(program)
        if found is None and ("/" in program or (self._here / program).is_file()):
            return str(self._here / Path(program).expanduser())
        return os.path.abspath(found) if found else program

    def _check_placeholders(self) -> None:
        tokens = (token for part in self.template for token in _TOKEN.finditer(part))
        used = [token[1] for token in tokens if token[1] is not None]
        valid = [*self._names, HERE]
        if unknown := [name for name in used if name not in valid]:
            raise ValueError(
                f"command has the unknown placeholder {{{unknown[0]}}}; valid: "
                f"{', '.join(f'{{{name}}}' for name in valid)}. Double a brace to keep it as text"
            )
        if unused := [name for name in self._names if name not in used]:
            raise ValueError(f"command never passes {{{unused[0]}}} to the program")
