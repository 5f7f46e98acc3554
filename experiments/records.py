"""The peers' runs. They are costly, so they are kept in the repository, one to a line."""

import importlib.metadata
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from experiments.peers import PACKAGES
from experiments.store import lock, replace

RECORDED = Path(__file__).parent / "recorded"


def recorded(peer: str, suite: str) -> dict[str, dict[str, Any]]:
    """The outcomes there are, by the name of the run. It runs nothing."""
    path = RECORDED / suite / f"{peer}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return {outcome["run"]: outcome for outcome in map(json.loads, lines)}


def record(peer: str, suite: str, runs: Mapping[str, Callable[[], dict]], redo: bool) -> None:
    """Make the `runs` that are missing, or all of them, saving after each."""
    path = RECORDED / suite / f"{peer}.jsonl"
    package = PACKAGES[peer]
    version = f"{package} {importlib.metadata.version(package)}"
    known = {} if redo else recorded(peer, suite)
    for name in (name for name in runs if name not in known):
        outcome = {"run": name, "by": version, **runs[name]()}
        with lock(f"recorded/{suite}/{peer}"):
            outcomes = (recorded(peer, suite) | {name: outcome}).values()
            replace(path, "".join(json.dumps(o, separators=(",", ":")) + "\n" for o in outcomes))
