"""Resumable experiments: each finished piece is a JSON file under experiments/runs."""

import contextlib
import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

RUNS = Path(__file__).parent / "runs"
DOCS = Path(__file__).parent.parent / "docs"


def stored(name: str, compute: Callable[[], Any], redo: bool = False) -> Any:
    """What `compute` returns, from the file `name` if an earlier run got that far."""
    path = RUNS / f"{name}.json"
    if redo or not path.exists():
        replace(path, json.dumps(compute()))
    return json.loads(path.read_text())


def stored_together(folder: str, pieces: Mapping[str, Callable[[], Any]]) -> dict[str, Any]:
    """Every piece, `stored` in `folder`. Processes that ask for the same ones share the work."""
    found = {}
    for patience in (0, -1):  # first pass over what another process is at, then wait for it
        for name, compute in pieces.items():
            with contextlib.suppress(Timeout), lock(f"{folder}/{name}").acquire(patience):
                found[name] = stored(f"{folder}/{name}", compute)
    return found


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
