"""The one runner: it makes the runs that are missing, keeps each as it ends, and prints tables.

Our runs are kept in experiments/runs under a digest of the source, so no figure can rest on the
runs of other code. The peers' costly runs are kept in the repository, in experiments/recorded.
"""

import contextlib
import hashlib
import importlib.metadata
import json
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

import cedagp_jax

_HERE = Path(__file__).parent
ROOT = _HERE.parent
DOCS = ROOT / "docs"
RECORDED = _HERE / "recorded"


def source_digest(*folders: Path) -> str:
    """A digest of the names and contents of the code and data in `folders`."""
    hashed = hashlib.sha256()
    for folder in folders:
        for path in sorted([*folder.rglob("*.py"), *folder.rglob("*.csv")]):
            if RECORDED not in path.parents:
                name = path.relative_to(folder).as_posix()
                hashed.update(repr((name, path.read_bytes())).encode())
    return hashed.hexdigest()[:12]


RUNS = _HERE / "runs" / source_digest(Path(cedagp_jax.__file__).parent, _HERE)
_PEERS_RUNS = _HERE / "runs" / "peers"
_PACKAGES = {"IPOP-CMA-ES": "cma", "lq-CMA-ES": "cma", "PyBADS": "pybads", "DYCORS": "pySOT"}
_PACKAGES |= dict.fromkeys(["SLSQP", "COBYQA"], "scipy")
_PACKAGES |= dict.fromkeys(["TPE", "CMA-ES", "GP"], "optuna")

Runs = Mapping[str, Callable[[], Any]]


def run_all(folder: str, runs: Runs, ours: bool = True) -> dict[str, Any]:
    """What each of the `runs` returns, from `folder` if an earlier process got that far.

    Processes that ask for the same ones share the work. Unless `ours`, they outlast edits.
    """
    found = {}
    for patience in (0, -1):  # first pass over what another process is at, then wait for it
        for name, run in runs.items():
            path = (RUNS if ours else _PEERS_RUNS) / folder / f"{name}.json"
            with contextlib.suppress(Timeout), _lock(f"{folder}/{name}").acquire(patience):
                if not path.exists():
                    write_whole(path, json.dumps(run()))
                found[name] = json.loads(path.read_text())
    return {name: found[name] for name in runs}


def run_one(name: str, run: Callable[[], Any], ours: bool = True) -> Any:
    return run_all(".", {name: run}, ours)[name]


def run_contender(contender: str, suite: str, runs: Runs) -> dict[str, Any]:
    """`run_all`, for one of ours. A peer is not run: it has its recorded runs, if any."""
    if contender not in _PACKAGES:
        return run_all(f"{suite}/{contender}", runs)
    path = RECORDED / suite / f"{contender}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return {outcome["run"]: outcome for outcome in map(json.loads, lines)}


def record_peer(peer: str, suite: str, runs: Runs, redo: bool) -> None:
    """Make the `runs` that its record lacks, or all of them, and add them to that."""
    version = f"{_PACKAGES[peer]} {importlib.metadata.version(_PACKAGES[peer])}"
    known = {} if redo else run_contender(peer, suite, {})
    missing = {name: run for name, run in runs.items() if name not in known}
    made = run_all(f"{suite}/{peer}/{version}", missing)
    with _lock(f"recorded/{suite}/{peer}"):
        outcomes = run_contender(peer, suite, {})
        outcomes |= {name: {"run": name, "by": version, **made[name]} for name in made}
        lines = (json.dumps(each, separators=(",", ":")) + "\n" for each in outcomes.values())
        write_whole(RECORDED / suite / f"{peer}.jsonl", "".join(lines))


@contextlib.contextmanager
def checkout(commit: str, *paths: str) -> Iterator[Path]:
    """A temporary folder with the repository, or only these `paths`, as it was at `commit`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, *paths], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def _lock(name: str) -> FileLock:
    return FileLock(RUNS / "locks" / name)


def write_whole(path: Path, text: str) -> None:
    """Write so that a kill leaves the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(text)
    path.with_suffix(".part").replace(path)


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, marker: str, table: str) -> None:
    """Print `table`, and put it between `<!-- marker -->` and `<!-- end -->` in docs/results."""
    print(f"\n{table}")
    path = DOCS / "results" / page
    block = re.compile(rf"(<!-- {re.escape(marker)} -->\n).*?(<!-- end -->)", re.DOTALL)
    text, count = block.subn(lambda old: f"{old[1]}{table}\n{old[2]}", path.read_text("utf-8"))
    if count != 1:
        raise ValueError(f"{path} has {count} places for the table {marker!r}")
    path.write_text(text, "utf-8")
