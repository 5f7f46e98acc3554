"""The largest inputs that are taken. Past them a run is refused before it starts."""

from pathlib import Path

MAX_VARIABLES = 1_000
MAX_EVALUATIONS = 1_000_000
MAX_COORDINATES = 50_000_000  # evaluations × variables; keeps a checkpoint within its own limit
MAX_CONSTRAINTS = 1_000
MAX_WORKERS = 512

_MIB = 2**20
MAX_PROBLEM_BYTES = _MIB
MAX_TABLE_BYTES = 256 * _MIB
MAX_CHECKPOINT_BYTES = 2048 * _MIB


def check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise ValueError(f"too many {what}: {count:,}; the limit is {limit:,}")


def check_file_size(path: Path, limit: int) -> None:
    size = path.stat().st_size
    if size > limit:
        raise ValueError(f"{path} is too large: {size:,} bytes; the limit is {limit // _MIB:,} MiB")
