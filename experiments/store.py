"""Resumable experiments: each finished piece is a JSON file under experiments/runs.

Our runs are kept under a digest of the source, so no figure can rest on the runs of other code.
"""

import contextlib
import hashlib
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


def source_digest(*folders: Path) -> str:
    """A digest of the names and contents of the code and data in `folders`."""
    hashed = hashlib.sha256()
    for folder in folders:
        for path in sorted([*folder.rglob("*.py"), *folder.rglob("*.csv")]):
            hashed.update(repr((path.relative_to(folder).as_posix(), path.read_bytes())).encode())
    return hashed.hexdigest()[:12]


RUNS = _HERE / "runs" / source_digest(Path(cedagp_jax.__file__).parent, _HERE)
_PEERS_RUNS = _HERE / "runs" / "peers"


def stored(name: str, compute: Callable[[], Any], redo: bool = False, ours: bool = True) -> Any:
    """What `compute` returns, from the file `name` if an earlier run got that far.

    A run that is not `ours` outlasts changes to the source.
    """
    path = (RUNS if ours else _PEERS_RUNS) / f"{name}.json"
    if redo or not path.exists():
        replace(path, json.dumps(compute()))
    return json.loads(path.read_text())


def stored_together(
    folder: str, pieces: Mapping[str, Callable[[], Any]], ours: bool = True
) -> dict[str, Any]:
    """Every piece, `stored` in `folder`. Processes that ask for the same ones share the work."""
    found = {}
    for patience in (0, -1):  # first pass over what another process is at, then wait for it
        for name, compute in pieces.items():
            with contextlib.suppress(Timeout), lock(f"{folder}/{name}").acquire(patience):
                found[name] = stored(f"{folder}/{name}", compute, ours=ours)
    return found


@contextlib.contextmanager
def checkout(commit: str, *paths: str) -> Iterator[Path]:
    """A temporary folder with the repository, or only these `paths`, as it was at `commit`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, *paths], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def lock(name: str) -> FileLock:
    return FileLock(RUNS / "locks" / name)


def replace(path: Path, text: str) -> None:
    """Write so that a kill leaves the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(text)
    path.with_suffix(".part").replace(path)


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, marker: str, table: str) -> None:
    """Print `table`, and put it between `<!-- marker -->` and `<!-- end -->` on a docs page."""
    print(f"\n{table}")
    path = DOCS / page
    if path.exists():
        block = re.compile(rf"(<!-- {re.escape(marker)} -->\n).*?(<!-- end -->)", re.DOTALL)
        text = block.sub(lambda found: f"{found[1]}{table}\n{found[2]}", path.read_text("utf-8"))
        path.write_text(text, "utf-8")
