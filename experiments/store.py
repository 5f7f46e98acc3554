"""Resumable experiments: each finished piece is a JSON file under experiments/runs."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

RUNS = Path(__file__).parent / "runs"
DOCS = Path(__file__).parent.parent / "docs"


def stored(name: str, compute: Callable[[], Any], redo: bool = False) -> Any:
    """What `compute` returns, from the file `name` if an earlier run got that far."""
    path = RUNS / f"{name}.json"
    if redo or not path.exists():
        text = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(text)
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())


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
