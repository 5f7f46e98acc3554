"""A command as an argument list with placeholders. No shell ever sees it."""

import os
import re
import shutil
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cedagp_jax.evaluation.fields import HERE, Field, Variables

_TOKEN = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")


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
        self.variables, self._here, self._inputs = variables, here, inputs
        tokens = (token[1] for part in template for token in _TOKEN.finditer(part))
        self.fields = {inside: self._field(inside) for inside in tokens if inside is not None}

    def arguments(self, values: Mapping[str, float]) -> list[str]:
        """The argument list for the variables' `values`, with numbers that read back exactly."""

        def fill(token: re.Match[str]) -> str:
            if token[1] is None:
                return token[0][0]
            if (field := self.fields[token[1]]).name == HERE:
                return str(self._here)
            text, before = field.text(values[field.name]), token.string[: token.start()]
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
