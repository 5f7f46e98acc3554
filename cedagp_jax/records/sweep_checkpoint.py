"""A sweep's checkpoint: a folder with one archive for each finished chunk, none ever rewritten."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cedagp_jax.records.checkpoint import difference, lock
from cedagp_jax.records.sweep_format import PIECE, check_arrays, read_archive, write_archive

Arrays = dict[str, np.ndarray]
# These fields are digests, whose values would tell a user nothing.
_DIGESTS = {
    "objective": "fun computes something else, or per_seed has another shape",
    "data": "an array or a number that fun reads has changed",
    "search": "the method's kernel or score has changed, or another part, or its code",
    "record": "record has changed",
}


class Label(NamedTuple):
    """Which run: its values on the `grid`, its `seed`, and how many such runs came before it."""

    grid: tuple[float, ...]
    seed: int
    repeat: int


class Piece(NamedTuple):
    """One chunk. `runs` has the labels in the arrays' order, each with its `per_seed` digest."""

    identity: dict[str, Any]
    runs: dict[Label, str]
    arrays: Arrays


class SweepCheckpoint:
    """The folder `path`, for the sweep that `identity` describes and that asks for `runs`."""

    def __init__(self, path: Path, identity: Mapping[str, Any], runs: Mapping[Label, str]) -> None:
        self.path = path
        self._identity = json.loads(json.dumps(identity))
        self._runs = list(runs.items())

    def finished(self) -> Iterator[tuple[list[int], Arrays]]:
        """The places among `runs` that are already done, and their arrays, a piece at a time."""
        places = {label: place for place, (label, _) in enumerate(self._runs)}
        # By seed alone, so that a new point of the grid cannot bring other data in.
        rows = {(label.seed, label.repeat): row for label, row in self._runs}
        for piece in read_pieces(self.path):
            if cause := mismatch(piece.identity, self._identity):
                raise self._refusal(cause)
            for label, row in piece.runs.items():
                if rows.get((label.seed, label.repeat), row) != row:
                    raise self._refusal(f"seed {label.seed} has another row of per_seed")
            wanted = np.array([label in places for label in piece.runs])
            arrays = {name: array[wanted] for name, array in piece.arrays.items()}
            yield [places[label] for label in piece.runs if label in places], arrays

    def add(self, places: Sequence[int], arrays: Arrays) -> None:
        """Return once the runs at `places` are on the disk."""
        chosen = (self._runs[place] for place in places)
        runs = [label._asdict() | {"per_seed": row} for label, row in chosen]
        name = f"runs-{hashlib.sha256(json.dumps(runs).encode()).hexdigest()[:20]}.npz"
        write_archive(self.path / name, PIECE, {"identity": self._identity, "runs": runs}, arrays)

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} belongs to another sweep: {cause}. "
            "Use a new folder; load_sweep still reads this one"
        )


@contextlib.contextmanager
def claimed(given: str | os.PathLike[str]) -> Iterator[Path]:
    """The folder, made if need be, and locked against other sweeps."""
    if not isinstance(given, str | os.PathLike) or not os.fspath(given):
        raise ValueError(f"checkpoint must be the path of a folder, not {given!r}")
    path = Path(given).expanduser().absolute()
    if path.exists() and not path.is_dir():
        raise ValueError(f"checkpoint {path} is a file, and a sweep's checkpoint is a folder")
    path.mkdir(parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise ValueError(f"cannot write to checkpoint {path}: permission denied")
    with lock(path, path / "sweep"):
        yield path


def read_pieces(folder: Path) -> Iterator[Piece]:
    for path in sorted(folder.glob("runs-*.npz")):
        try:
            yield _read_piece(path)
        except ValueError as error:
            raise ValueError(f"{error}. Without that file, its runs are made again") from error


def mismatch(theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> str | None:
    """The first way in which two identities differ."""
    for field in {**ours, **theirs}:
        if theirs.get(field) != ours.get(field):
            return _DIGESTS.get(field) or difference(field, theirs.get(field), ours.get(field))
    return None


def _read_piece(path: Path) -> Piece:
    header, arrays = read_archive(path, PIECE)
    try:
        identity = dict(header["identity"])
        runs = {
            Label(tuple(map(float, run["grid"])), int(run["seed"]), run["repeat"]): run["per_seed"]
            for run in header["runs"]
        }
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its header has {error!r}") from error
    check_arrays(path, arrays, (len(runs),))
    return Piece(identity, runs, arrays)
