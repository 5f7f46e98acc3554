"""A field such as `{rate:10.3e}`, in a command or a template, and how it writes its number."""

import dataclasses
import re
from collections.abc import Collection, Sequence

import numpy as np

HERE = "here"
# Python's formats, less those that change a number: a percentage, separators, zeros at the right.
FORMAT = re.compile(
    r"(?:[<>^][-+ ]?#?|[-+ ]?#?0?)(?P<width>[1-9]\d?)?(?:\.(?P<precision>\d\d?))?"
    r"(?P<kind>[dfFeEDgG]?)"
)
_DEFAULT_PRECISION = 6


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

    def text(self, value: float) -> str:
        """A ValueError if the program would read another number than `value`."""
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
    """What fields may name: the variables `names`, of which some are `integers`, and `here`."""

    names: Sequence[str]
    integers: Collection[str] = ()

    def split(self, inside: str) -> tuple[str, str]:
        """The name and the format in what stands `inside` a field. A name may hold a colon."""
        name, colon, spec = inside.rpartition(":")
        return (name, spec) if colon and inside not in self.names else (inside, "")

    def knows(self, name: str) -> bool:
        return name == HERE or name in self.names

    def field(self, name: str, spec: str, label: str) -> Field:
        if name == HERE and spec:
            raise ValueError(f"{label} is a folder, which takes no format")
        if (parts := FORMAT.fullmatch(spec)) is None:
            raise ValueError(
                f"{label} has no number format that is known; write one such as "
                f"{name}:.4f, {name}:12.5e or {name}:.6g"
            )
        kind, precision, whole = parts["kind"], parts["precision"], name in self.integers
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

    def values(self, x: np.ndarray) -> dict[str, float]:
        """The point `x` (d,) by name, with the integers as such."""
        pairs = zip(self.names, x.tolist(), strict=True)
        return {name: int(value) if name in self.integers else value for name, value in pairs}
