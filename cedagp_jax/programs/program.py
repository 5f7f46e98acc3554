"""An outside program as the objective: one process session and one folder per evaluation."""

import contextlib
import dataclasses
import itertools
import os
import signal
import subprocess
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import psutil

from cedagp_jax.evaluation.objective import with_retries
from cedagp_jax.programs.command import Command
from cedagp_jax.programs.comparison import Comparison
from cedagp_jax.programs.inputs import Inputs
from cedagp_jax.programs.output import ValueRule, last_words
from cedagp_jax.records.trials import Evaluation, Trial

_UNREADABLE_TRIES = 10
GRACE_SECONDS = 5.0  # to free a licence or a scratch folder

_looking = threading.Lock()  # each look opens files, and hundreds of programs may end together


@dataclasses.dataclass(frozen=True)
class Attempts:
    """Each may take `timeout` seconds. So many `retries` follow a failure, each after a `delay`."""

    timeout: float | None = None
    retries: int = 0
    delay: float = 0.0


class Program:
    """Runs `command` in new folders under `output` that hold the `inputs`, from any thread.

    `objective` says how to get its value or its residuals, and `constraints` the expensive ones.
    """

    def __init__(
        self,
        command: Command,
        inputs: Inputs,
        objective: ValueRule | Comparison,
        constraints: Sequence[ValueRule],
        attempts: Attempts,
        output: Path,
    ) -> None:
        self._command = command
        self._inputs = inputs
        self._attempts = attempts
        self._output = output
        self._objective = objective
        self._constraints = constraints
        self._running: set[subprocess.Popen[bytes]] = set()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._reading = threading.Lock()  # or each of hundreds of workers would hold a file open
        self._unreadable: list[str] = []
        self._ever_read = False

    def __call__(self, trial: Trial) -> Evaluation:
        values = self._command.variables.values(trial.x)
        try:
            arguments = self._command.arguments(values)
            filled = self._inputs.filled(values)
        except ValueError as error:
            return trial.failed(f"not run: {error}"[:500])

        def attempt(earlier: int) -> Evaluation:
            if self._closed.wait(self._attempts.delay if earlier else 0):
                raise InterruptedError("the run is ending")
            return self._attempt(trial, arguments, filled)

        return with_retries(attempt, self._attempts.retries)

    def hopeless(self) -> str | None:
        """Why more runs would be wasted: the program ends well, and never gives a value."""
        if self._ever_read or len(self._unreadable) < _UNREADABLE_TRIES:
            return None
        return (
            f"the program exited with 0 {len(self._unreadable)} times "
            f"and never gave a value that could be read ({self._unreadable[-1]})"
        )

    def close(self) -> None:
        """End the running programs, and start no more."""
        with self._lock:
            self._closed.set()
            end_programs({process.pid for process in self._running})

    def _attempt(
        self, trial: Trial, arguments: Sequence[str], filled: Mapping[str, bytes]
    ) -> Evaluation:
        folder = self._new_folder(trial.number)
        name = folder.relative_to(self._output).as_posix()
        self._inputs.lay_out(folder, filled)
        failure = self._run(arguments, folder)
        if self._closed.is_set():  # a program that was told to end may exit with 0, half done
            raise InterruptedError("the run is ending")
        with self._reading:
            try:
                if failure is None:
                    evaluation = self._read(trial, folder, name)
                    self._ever_read = True
                    return evaluation
            except ValueError as error:
                self._unreadable.append(failure := str(error))
            if words := last_words(folder / "stderr.txt"):
                failure = f"{failure}; stderr: {words}"
        return trial.failed(failure[:500], folder=name)

    def _read(self, trial: Trial, folder: Path, name: str) -> Evaluation:
        constraints = (rule.read(folder) for rule in self._constraints)
        if isinstance(self._objective, Comparison):
            return self._objective.answer(trial, folder, list(constraints), folder=name)
        return trial.answered(self._objective.read(folder), *constraints, folder=name)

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
            code = process.wait(self._attempts.timeout)
        except subprocess.TimeoutExpired:
            end_programs({process.pid})
            return f"timed out after {self._attempts.timeout:g} s"
        finally:
            with self._lock:
                kill_group(process.pid)
                self._running.discard(process)
            process.wait()
        if code < 0:
            return f"killed by signal {-code} ({signal.strsignal(-code)})"
        return f"exit code {code}" if code else None

    def _start(self, arguments: Sequence[str], folder: Path) -> subprocess.Popen[bytes]:
        with (
            self._lock,
            (folder / "stdout.txt").open("wb") as stdout,
            (folder / "stderr.txt").open("wb") as stderr,
        ):
            if self._closed.is_set():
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


def end_programs(leaders: Collection[int]) -> None:
    """Send SIGTERM to the programs and their offspring, and SIGKILL to those that stay."""
    family = _family(leaders, set())
    try:
        _send(family, signal.SIGTERM)
        deadline = time.monotonic() + GRACE_SECONDS
        while any(map(_is_alive, family)) and time.monotonic() < deadline:
            time.sleep(0.02)
    finally:  # a second Ctrl-C cuts the grace short
        _send(_family(leaders, set(filter(_is_alive, family))), signal.SIGKILL)
        for leader in leaders:
            kill_group(leader)


def kill_group(leader: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def _family(leaders: Collection[int], known: set[psutil.Process]) -> set[psutil.Process]:
    """The session finds orphans, and descent finds children that began a session of their own."""
    if not leaders:
        return set()
    found = list(known)
    children = defaultdict(list)
    with _looking:
        for process in psutil.process_iter():
            with contextlib.suppress(OSError, psutil.Error):
                children[process.ppid()].append(process)
                if process.pid and os.getsid(process.pid) in leaders:
                    found.append(process)
    for process in found:  # grows as it goes
        found.extend(children.pop(process.pid, ()))
    return set(found)


def _send(processes: set[psutil.Process], number: int) -> None:
    for process in processes:
        with _looking, contextlib.suppress(psutil.Error):
            process.send_signal(number)


def _is_alive(process: psutil.Process) -> bool:
    with _looking, contextlib.suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False
