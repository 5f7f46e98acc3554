"""An outside program as the objective: one process group and one folder per evaluation."""

import contextlib
import dataclasses
import itertools
import os
import re
import signal
import subprocess
import threading
from collections.abc import Sequence
from pathlib import Path

from cedagp_jax.drivers.command import Command
from cedagp_jax.drivers.history import Evaluation, Request
from cedagp_jax.drivers.numerals import read_number
from cedagp_jax.drivers.text import encoding_of

_TAIL_BYTES = 16 * 2**20  # the value is looked for in this much of the output's end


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
            output = _tail(folder / self.file)
        except OSError as error:
            raise ValueError(f"cannot read {self.file}: {error.strerror}") from None
        if self.pattern is None:
            where = f"the last line of {self.file}"
            found = output.strip().splitlines()
        else:
            where = f"the last match of {self.label} in {self.file}"
            found = self.pattern.findall(output)
        if not found:
            lack = f"no match of {self.label}" if self.pattern else "nothing"
            raise ValueError(f"{lack} in {self.file}")
        if (value := read_number(found[-1])) is None:
            raise ValueError(f"{where} is not a number: {found[-1][:80]!r}")
        return value


def compile_pattern(label: str, text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(text, re.MULTILINE)
    except re.error as error:
        raise ValueError(f"{label} is not a regular expression: {error}") from None
    if pattern.groups != 1:
        raise ValueError(rf"{label} needs one group around the number, as in 'cost = (\S+)'")
    return pattern


class Program:
    """Runs `command` in new folders under `output`, from any number of threads.

    `values` say where to find the objective, then each expensive constraint.
    """

    def __init__(
        self, command: Command, values: Sequence[ValueRule], timeout: float | None, output: Path
    ) -> None:
        self._command, self._values, self._timeout, self._output = command, values, timeout, output
        self._running: set[subprocess.Popen[bytes]] = set()
        self._lock, self._closed = threading.Lock(), False

    def __call__(self, request: Request) -> Evaluation:
        folder = self._new_folder(request.number)
        name = folder.relative_to(self._output).as_posix()
        failure = self._run(self._command.arguments(request.x), folder)
        try:
            if failure is None:
                return request.answered(*(rule.read(folder) for rule in self._values), folder=name)
        except ValueError as error:
            failure = str(error)
        last_words = _tail(folder / "stderr.txt").strip().splitlines()[-1:]
        return request.failed("; stderr: ".join([failure, *last_words])[:500], folder=name)

    def close(self) -> None:
        """End the running programs, and start no more."""
        with self._lock:
            self._closed = True
            for process in self._running:
                _end_group(process)

    def _new_folder(self, number: int) -> Path:
        """Never an old one: a program that outlived a killed run may still be writing there."""
        for attempt in itertools.count(1):
            suffix = f"-{attempt}" if attempt > 1 else ""
            folder = self._output / "evaluations" / f"{number:06}{suffix}"
            with contextlib.suppress(FileExistsError):
                folder.mkdir(parents=True)
                break
        return folder

    def _run(self, arguments: Sequence[str], folder: Path) -> str | None:
        """Run the program to its end, and return what went wrong, if anything."""
        process = self._start(arguments, folder)
        try:
            code = process.wait(self._timeout)
        except subprocess.TimeoutExpired:
            return f"timed out after {self._timeout:g} s"
        finally:
            with self._lock:
                _end_group(process)
                self._running.discard(process)
            process.wait()
        if code < 0:
            return f"killed by signal {-code} ({signal.strsignal(-code)})"
        return f"exit code {code}" if code else None

    def _start(self, arguments: Sequence[str], folder: Path) -> subprocess.Popen[bytes]:
        with (
            (folder / "stdout.txt").open("wb") as stdout,
            (folder / "stderr.txt").open("wb") as stderr,
            self._lock,
        ):
            if self._closed:
                raise InterruptedError("the run is ending")
            try:
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    start_new_session=True,
                )
            except OSError as error:
                raise OSError(f"cannot start {arguments[0]!r}: {error.strerror}") from None
            self._running.add(process)
            return process


def _end_group(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        encoding = encoding_of(file.read(200))
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        text = file.read().decode(encoding, errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n")
