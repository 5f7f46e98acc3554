"""The checkpoint as a file: locked for one run, only ever appended to, and synced to disk."""

import contextlib
import errno
import json
import os
import reprlib
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import filelock

from cedagp_jax.records import checkpoint_format as records
from cedagp_jax.records.checkpoint_format import Note, Saved, SavedState
from cedagp_jax.records.trials import Evaluation

_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}
_REPLAYED_SHARE = 0.02  # of a long asynchronous run: the most that a resumed one goes through again
_RECLAIM_SECONDS = 0.2  # one try removes the marker of a dead run, and the next takes the lock


class Checkpoint:
    """The open checkpoint of the run that `identity` describes; `saved` is what it held.

    Notes are written with the next evaluation, so a run that never got going binds nobody.
    """

    def __init__(self, path: str | os.PathLike[str], identity: Mapping[str, Any]) -> None:
        self.path = Path(path).expanduser()
        if self.path.is_dir():
            raise ValueError(f"checkpoint {self.path} is a folder: name a file")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            stack.enter_context(lock(self.path, self.path))
            self.saved = _load(self.path, json.loads(json.dumps(identity)))
            self._file = stack.enter_context(self.path.open("a+b", buffering=0))
            sync_folder(self.path.parent)
            self._resources = stack.pop_all()
        self._size = self.saved.size
        self._state_span = self.saved.state_span
        self._unwritten = self._missing_newline() if self._size else records.header_line(identity)
        self._unwritten += b"".join(map(records.evaluation_line, self.saved.secured.values()))
        self._writing = threading.RLock()

    @property
    def state_is_due(self) -> bool:
        """States take up at most half of the file, and ever less of it."""
        since = self._size - self._state_span.stop
        return since > max(len(self._state_span), _REPLAYED_SHARE * self._size)

    def note(self, note: Note) -> None:
        line = records.note_line(note)
        with self._writing:
            start = self._size + len(self._unwritten)
            self._unwritten += line
        if isinstance(note, SavedState):
            self._state_span = range(start, start + len(line))

    def keep_outcome(self, outcome: dict[str, Any]) -> None:
        """Write it if it is news. A result can be had after the checkpoint is closed or full."""
        if outcome != self.saved.outcome:
            with contextlib.suppress(OSError, ValueError):
                self._write(records.outcome_line(outcome))
                self.saved.outcome = outcome

    def append(self, evaluations: Iterable[Evaluation]) -> None:
        """Return once the notes and `evaluations` are on the disk."""
        self._write(b"".join(map(records.evaluation_line, evaluations)))

    def secure(self, evaluation: Evaluation) -> None:
        """From any thread: a copy that stands in if no `append` follows, which reports any fault.

        After `close` the file is opened again, unless another run has taken it or added to it.
        """
        line = records.evaluation_line(evaluation, "finished")
        with (
            self._writing,
            contextlib.suppress(OSError, ValueError),
            contextlib.ExitStack() as stack,
        ):
            if self._file.closed and self.path.exists():
                stack.enter_context(lock(self.path, self.path))
                if self.path.stat().st_size == self._size:
                    self._file = stack.enter_context(self.path.open("a+b", buffering=0))
            self._write(line)

    def close(self) -> None:
        with self._writing:
            self._resources.close()

    def _write(self, lines: bytes) -> None:
        with self._writing:
            if self._file.closed:
                raise ValueError(f"checkpoint {self.path} is closed")
            if not (data := self._unwritten + lines):
                return
            self._file.truncate(self._size)  # drops what a crash or a full disk left half written
            rest = memoryview(data)
            while rest:
                rest = rest[self._file.write(rest) :]
            os.fsync(self._file.fileno())
            self._size = self._size + len(data)
            self._unwritten = b""

    def _missing_newline(self) -> bytes:
        self._file.seek(self._size - 1)
        return b"" if self._file.read(1) == b"\n" else b"\n"


def lock(path: Path, stem: Path) -> contextlib.AbstractContextManager[Any]:
    """Hold `path` by a file named after `stem`. The system frees it when the process ends."""
    held = filelock.FileLock(f"{stem.resolve()}.lock", thread_local=False, fallback_to_soft=False)
    try:
        return held.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"checkpoint {path} is in use by another run") from None
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    return _lock_by_marker(path, stem)


def _lock_by_marker(path: Path, stem: Path) -> contextlib.AbstractContextManager[Any]:
    """For file systems without `flock`. Only its own machine can tell that a holder has died."""
    marker = f"{stem.resolve()}.held"
    try:
        return filelock.SoftFileLock(marker, thread_local=False).acquire(timeout=_RECLAIM_SECONDS)
    except filelock.Timeout:
        raise ValueError(
            f"checkpoint {path} is in use by another run. Its file system has no locks, "
            f"so if that run was killed, delete {marker}"
        ) from None


def _load(path: Path, identity: dict[str, Any]) -> Saved:
    if not path.exists() or path.stat().st_size == 0:
        return Saved(identity, records.empty_trials(identity))
    saved = records.read_checkpoint(path)
    for field in {**identity, **saved.identity}:
        theirs = saved.identity.get(field)
        ours = identity.get(field)
        if theirs != ours:
            raise ValueError(
                f"checkpoint {path} belongs to another problem or run: "
                f"{difference(field, theirs, ours)}. Use a new checkpoint; "
                "if the objective is the same, warm-start from the old one"
            )
    return saved


def difference(field: str, theirs: Any, ours: Any) -> str:
    if field == "measurements" and theirs and ours:  # digests, which would tell a user nothing
        return "the measurements or their weights have changed"
    if field == "inputs":
        place, _ = min((theirs or {}).items() ^ (ours or {}).items())
        return f"the input file {place} has been changed, added or removed"
    if isinstance(theirs, list) and isinstance(ours, list) and len(theirs) == len(ours):
        at = next(i for i in range(len(ours)) if theirs[i] != ours[i])
        return f"it has {field}[{at}] = {theirs[at]!r}, not {ours[at]!r}"
    return f"it has {field} = {reprlib.repr(theirs)}, not {reprlib.repr(ours)}"


def sync_folder(folder: Path) -> None:
    """Make a new file's name durable too, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
