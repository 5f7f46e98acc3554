"""The largest inputs that are taken. Past them a run is refused before it starts."""

from pathlib import Path

import psutil

MAX_VARIABLES = 1_000
MAX_EVALUATIONS = 1_000_000
MAX_COORDINATES = 50_000_000  # evaluations × variables; keeps a checkpoint within its own limit
MAX_RUNS = 10_000_000
MAX_CONSTRAINTS = 1_000
MAX_RESIDUALS = 200_000
MAX_KEPT_RESIDUALS = 80_000_000  # evaluations × residuals: 640 MB in memory, 850 in a checkpoint
MAX_RUN_BYTES = 4 * 2**30  # of one compiled run
MAX_SWEEP_BYTES = 16 * 2**30  # of a result
MAX_WORKERS = 512
FILES_PER_WORKER = 8  # the pipes to a local process
_SPARE_FILES = 32

_MIB = 2**20
MAX_PROBLEM_BYTES = _MIB
MAX_TABLE_BYTES = 256 * _MIB
MAX_CHECKPOINT_BYTES = 8192 * _MIB


def check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise ValueError(f"too many {what}: {count:,}; the limit is {limit:,}")


def check_fit_size(evaluations: int, residuals: int) -> None:
    """Refuse a fit whose history would grow too large. `evaluations` include a warm start's."""
    check_limit("residuals", residuals, MAX_RESIDUALS)
    if evaluations * residuals > MAX_KEPT_RESIDUALS:
        raise ValueError(
            f"too many evaluations × residuals: {evaluations:,} × {residuals:,}; the limit is "
            f"{MAX_KEPT_RESIDUALS:,}, so max_evals and any warm start may come to "
            f"{MAX_KEPT_RESIDUALS // residuals:,}"
        )


def check_sweep_size(
    runs: int, budget: int, dim: int, keep_points: bool, residuals: int = 0
) -> None:
    """Refuse `runs` of `budget` evaluations that would not fit in memory, alone or together."""
    if (size := budget * (2 + dim) * 8) > MAX_RUN_BYTES:
        raise ValueError(
            f"a run of {budget:,} evaluations in {dim} variables would hold {size / 2**30:,.0f} "
            f"GiB, over the limit of {MAX_RUN_BYTES // 2**30}: lower max_evals"
        )
    if (size := runs * (budget * (2 + dim * keep_points) + dim + residuals) * 8) > MAX_SWEEP_BYTES:
        raise ValueError(
            f"{runs:,} runs of {budget:,} evaluations would return {size / 2**30:,.0f} GiB, "
            f"over the limit of {MAX_SWEEP_BYTES // 2**30}: split the sweep"
        )
    check_limit("runs", runs, MAX_RUNS)


def check_open_files(workers: int) -> None:
    """Refuse more local processes than this one may keep pipes to."""
    try:
        import resource
    except ImportError:  # Windows has no such limit
        return
    allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    others = psutil.Process().num_fds() + _SPARE_FILES
    needed = others + FILES_PER_WORKER * workers
    if allowed != resource.RLIM_INFINITY and needed > allowed:
        raise ValueError(
            f"too many workers: {workers} need {needed:,} open files, and the limit of {allowed:,} "
            f"allows {max((allowed - others) // FILES_PER_WORKER, 1)}; raise it with `ulimit -n`"
        )


def check_file_size(path: Path, limit: int) -> None:
    size = path.stat().st_size
    if size > limit:
        raise ValueError(f"{path} is too large: {size:,} bytes; the limit is {limit // _MIB:,} MiB")
