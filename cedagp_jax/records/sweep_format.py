"""A saved sweep, or a piece of a sweep's checkpoint: named arrays and a JSON header in an .npz.

It is written whole or not at all. docs/reference/formats.md lists the arrays.
"""

import json
import os
import secrets
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cedagp_jax.records.checkpoint import sync_folder
from cedagp_jax.records.tree_arrays import arrays_of


class Format(NamedTuple):
    """A kind of archive: its `name` in the header, newest `version`, and what errors `call` it."""

    name: str
    version: int
    call: str


_HEADER = "header.json"
RESULT = Format("cedagp-sweep", 1, "a saved sweep")
PIECE = Format("cedagp-sweep-checkpoint", 1, "a piece of a sweep's checkpoint")
# Pytrees of arrays, and the first axes of their leaves.
TREES = {"diagnostics": ("rounds",), "recorded": ("rounds",), "aux": (), "auxs": ("evaluations",)}

# Each array's axes, after those of the runs.
SHAPES = {
    "x": ("variables",),
    "fun": (),
    "nfev": (),
    "nfail": (),
    "curves": ("evaluations",),
    "ys": ("evaluations",),
    "xs": ("evaluations", "variables"),
    "spent": ("rounds",),
    "residuals": ("residuals",),
    "length_scales": ("rounds", "variables"),
    "origins": ("evaluations",),
    "constraints": ("evaluations", "constraints"),
    "maxcv": (),
    "recommended_x": ("variables",),
    "estimated_fun": (),
    "standard_error": (),
}
_REQUIRED = ("x", "fun", "nfev", "nfail", "curves", "ys", "spent")


def write_archive(
    path: Path, kind: Format, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """A kill or a full disk leaves the old file, or the new one."""
    path = path.resolve()  # write through a link, not over it
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot write {path}: it is not a file")
    header = {"format": kind.name, "format_version": kind.version, **header, "arrays": [*arrays]}
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                with archive.open(_HEADER, "w") as member:
                    member.write(json.dumps(header, allow_nan=False).encode())
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def read_archive(path: Path, kind: Format) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. A file that is foreign, newer or damaged is refused."""
    with path.open("rb") as file:
        start = file.read(2)
        if start != b"PK":
            why = "it is no .npz archive" if start else "it is empty"
            raise ValueError(f"{path} is not {kind.call}: {why}")
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else {}
                if not (objection := _objection(header, kind)):
                    return header, {name: _array(archive, name) for name in header["arrays"]}
        except Exception as error:  # zipfile and NumPy have a dozen ways to fail on bad bytes
            raise ValueError(f"{path} is cut short or damaged: {error}") from error
    raise ValueError(f"{path} {objection}")


def _objection(header: Any, kind: Format) -> str | None:
    if not isinstance(header, dict) or "format" not in header:
        return f"is not {kind.call}: it has no {_HEADER} that names a format"
    if header["format"] != kind.name:
        return f"is not {kind.call}: its format is {header['format']!r}"
    version = header.get("format_version")
    if type(version) is not int or version < 1:
        return f"is damaged: its format_version is {version!r}"
    if version > kind.version:
        return f"has format {version}, and this release reads up to {kind.version}: upgrade it"
    return None


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is only tested at the member's end
            raise ValueError(f"{name} is longer than its shape")
    return array


def check_arrays(path: Path, arrays: Mapping[str, np.ndarray], runs: tuple[int, ...]) -> None:
    """Refuse `arrays` that are not the record of so many `runs`."""
    if missing := [name for name in _REQUIRED if name not in arrays]:
        raise ValueError(f"{path} is damaged: it lacks {', '.join(missing)}")
    sizes: dict[str, int] = {}
    in_trees = {name: TREES[tree] for tree in TREES for name in arrays_of(tree, arrays)}
    for name, array in arrays.items():
        axes = in_trees.get(name, SHAPES.get(name))
        if axes is None:  # a later release may add arrays
            continue
        shape = array.shape[: len(runs) + len(axes)] if name in in_trees else array.shape
        rest = shape[len(runs) :]
        expected = runs + tuple(map(sizes.setdefault, axes, rest))
        if shape != expected or len(rest) != len(axes) or array.dtype.kind not in "fiubc":
            raise ValueError(
                f"{path} is damaged: {name}, {array.dtype} of shape {array.shape}, "
                "does not fit the rest"
            )
