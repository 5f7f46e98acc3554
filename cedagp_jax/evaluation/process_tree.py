"""Ending outside programs, with all that they started. Each program leads its own session."""

import contextlib
import os
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Collection

import psutil

GRACE_SECONDS = 5.0  # to free a licence or a scratch folder

_looking = threading.Lock()  # each look opens files, and hundreds of programs may end together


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
    found, children = list(known), defaultdict(list)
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
