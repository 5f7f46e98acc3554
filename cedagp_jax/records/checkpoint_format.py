"""The checkpoint as bytes: a JSON record and its checksum a line. See docs/reference/formats.md."""

import base64
import dataclasses
import json
import math
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cedagp_jax import limits
from cedagp_jax.records import aux
from cedagp_jax.records.trials import Asked, Evaluation, Event, GivenUp, Trial, Trials
from cedagp_jax.space.guess import Guess

FORMAT = "cedagp-checkpoint"
VERSION = 1
USUAL_NAME = "checkpoint.jsonl"  # in the output folder of a problem file
_RECORD_OPENING = b'{"kind": '
_RESIDUAL = np.dtype("<f8")


class Start(NamedTuple):
    """The method was started knowing every evaluation before `number`, about any `guess`."""

    number: int
    batch_size: int
    guess: Guess | None = None


class SavedState(NamedTuple):
    """The method's `arrays`, which only a method with the same `layout` can use."""

    layout: str
    arrays: bytes


class RoundsLeft(NamedTuple):
    """From here on, the run depends on the order of its events, so those are recorded."""


Note = Start | RoundsLeft | Asked | GivenUp | SavedState


@dataclasses.dataclass
class Saved:
    """What a checkpoint holds. Its first `size` bytes are whole records.

    Unless the run is `in_rounds`, it has the `events` since the last `state`, which lies at
    `state_span`. The `secured` evaluations were never recorded in order. The `outcome` has what
    the last result said beyond the evaluations.
    """

    identity: dict[str, Any]
    trials: Trials
    start: Start | None = None
    size: int = 0
    in_rounds: bool = True
    state: SavedState | None = None
    events: list[Event] = dataclasses.field(default_factory=list)
    state_span: range = range(0)
    secured: dict[int, Evaluation] = dataclasses.field(default_factory=dict)
    outcome: dict[str, Any] = dataclasses.field(default_factory=dict)

    def add(self, evaluation: Evaluation) -> None:
        if self.trials.numbered(evaluation.number):
            raise ValueError("two evaluations share a number")
        self.trials.check_residuals([evaluation])
        settled = self.trials.add(evaluation)
        if not self.in_rounds:
            self.events.append(settled)


def empty_trials(identity: Mapping[str, Any]) -> Trials:
    sizes = len(identity["bounds"]), len(identity.get("expensive_constraints", ()))
    return Trials(*sizes, sign=-1 if identity.get("maximize") else 1)


def header_line(identity: Mapping[str, Any]) -> bytes:
    return _line({"format": FORMAT, "version": VERSION, "run": identity})


def note_line(note: Note) -> bytes:
    record: dict[str, Any]
    match note:
        case Start(number, batch_size, guess):
            record = {"kind": "start", "number": number, "batch_size": batch_size}
            if guess:
                record.update(centre=guess.centre.tolist(), scales=guess.scales.tolist())
        case RoundsLeft():
            record = {"kind": "stream"}
        case Asked(number, x, elsewhere):
            record = {"kind": "expected" if elsewhere else "asked", "number": number}
            record["x"] = x.tolist()
        case GivenUp(number):
            record = {"kind": "given up", "number": number}
        case SavedState(layout, arrays):
            record = {
                "kind": "state",
                "layout": layout,
                "arrays": base64.b64encode(arrays).decode(),
            }
    return _line(record)


def outcome_line(outcome: Mapping[str, Any]) -> bytes:
    return _line({"kind": "outcome", **outcome})


def evaluation_line(evaluation: Evaluation, kind: str = "evaluation") -> bytes:
    record = {"kind": kind, "number": evaluation.number, "x": evaluation.x.tolist()}
    record["y"] = None if evaluation.failure else evaluation.y
    if evaluation.constraints:
        record["constraints"] = list(evaluation.constraints)
    if evaluation.residuals is not None:
        packed = evaluation.residuals.astype(_RESIDUAL).tobytes()
        record["residuals"] = base64.b64encode(packed).decode()
    if evaluation.aux is not None:
        record["aux"] = aux.to_json(evaluation.aux)
    if evaluation.failure:
        record["failure"] = evaluation.failure
    if evaluation.given:
        record["given"] = True
    return _line({**record, **evaluation.extra})


def is_checkpoint(path: Path) -> bool:
    opening = f'{{"format": "{FORMAT}"'.encode()
    with path.open("rb") as file:
        return file.read(len(opening)) == opening


def read_checkpoint(path: Path) -> Saved:
    """Every whole record of `path`. A last line that a crash cut short is left out."""
    limits.check_file_size(path, limits.MAX_CHECKPOINT_BYTES)
    if not is_checkpoint(path):
        raise ValueError(f"{path} is not a checkpoint, or its first line is damaged")
    with path.open("rb") as file:
        saved = _read_header(path, file.readline())
        for line_number, line in enumerate(file, start=2):
            try:
                if line.strip():  # an editor may have added a blank one
                    _read_record(_verified(json.loads(line)), saved, len(line))
            except (ValueError, KeyError, TypeError, AttributeError):
                if _is_cut_short(line):
                    break
                raise _damaged(path, line_number) from None
            saved.size += len(line)
    for number, evaluation in list(saved.secured.items()):
        try:
            saved.add(evaluation)
        except ValueError:  # it was recorded first, or the run would have refused it
            del saved.secured[number]
    return saved


def _read_header(path: Path, line: bytes) -> Saved:
    try:
        header = json.loads(line)
        # A newer format may checksum differently, so its version is all that can be read.
        if header["version"] <= VERSION:
            identity = _verified(header)["run"]
            return Saved(identity, empty_trials(identity), size=len(line))
    except (ValueError, KeyError, TypeError):
        raise _damaged(path, 1) from None
    raise ValueError(
        f"checkpoint {path} has the newer format version {header['version']}, "
        f"and this release reads up to {VERSION}: upgrade cedagp-jax"
    )


def _read_record(record: dict[str, Any], saved: Saved, size: int) -> None:
    """Add `record` to `saved`. Kinds and fields that later releases add do no harm."""
    kind = record.pop("kind")
    dim = saved.trials.dim
    if kind == "start":
        guess = None
        if "centre" in record:
            rows = np.array([record["centre"], record["scales"]], dtype=float)
            guess = Guess(*rows.reshape(2, dim))
        saved.start = Start(record["number"], record["batch_size"], guess)
        saved.state = None
    elif kind == "evaluation":
        saved.secured.pop(record["number"], None)
        saved.add(_evaluation(record, dim))
    elif kind == "finished":
        evaluation = _evaluation(record, dim)
        saved.secured[evaluation.number] = evaluation
    elif kind == "outcome":
        saved.outcome = record
    elif kind == "stream":
        saved.in_rounds = False
    elif kind in ("asked", "expected"):
        x = np.array(record["x"], dtype=float).reshape(dim)
        saved.trials.hand_out(Trial(record["number"], x))
        saved.events.append(Asked(record["number"], x, kind == "expected"))
    elif kind == "given up":
        saved.trials.give_up(record["number"])
        saved.events.append(GivenUp(record["number"]))
    elif kind == "state":
        saved.state = SavedState(
            record["layout"], base64.b64decode(record["arrays"], validate=True)
        )
        saved.events.clear()
        saved.state_span = range(saved.size, saved.size + size)


def _evaluation(record: dict[str, Any], dim: int) -> Evaluation:
    number = record.pop("number")
    y = record.pop("y")
    x = np.array(record.pop("x"), dtype=float).reshape(dim)
    failure = record.pop("failure", None)
    given = record.pop("given", False)
    y = math.nan if failure else y
    constraints = tuple(record.pop("constraints", ()))
    residuals = None
    if packed := record.pop("residuals", None):
        residuals = np.frombuffer(base64.b64decode(packed, validate=True), _RESIDUAL)
    kept = aux.from_json(record.pop("aux", None))
    return Evaluation(number, x, y, failure, given, record, constraints, residuals, kept)


def _line(record: Mapping[str, Any]) -> bytes:
    return json.dumps({**record, "crc": _checksum(record)}, allow_nan=False).encode() + b"\n"


def _verified(record: dict[str, Any]) -> dict[str, Any]:
    if record.pop("crc") != _checksum(record):
        raise ValueError("wrong checksum")
    return record


def _checksum(record: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(record).encode())


def _is_cut_short(line: bytes) -> bool:
    written = line.rstrip(b"\0")  # a power cut can leave zeros in place of the last write
    return not line.endswith(b"\n") and _RECORD_OPENING.startswith(written[: len(_RECORD_OPENING)])


def _damaged(path: Path, line_number: int) -> ValueError:
    advice = "" if line_number == 1 else "; delete that line to go on without it"
    return ValueError(f"checkpoint {path} is damaged at line {line_number}{advice}")
