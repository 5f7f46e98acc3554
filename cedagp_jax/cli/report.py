"""`cedagp report`: what a run has found so far, as one HTML page. It only reads the run."""

import argparse
import secrets
from pathlib import Path
from typing import Any

from cedagp_jax.analysis.findings import read_in_use
from cedagp_jax.cli.report_markup import OPENING
from cedagp_jax.programs.problem_file import read_output
from cedagp_jax.records.checkpoint_format import USUAL_NAME


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "report",
        help="write what a run found as an HTML page",
        description="Write the best point, the progress, the variables that matter and the "
        "failures of a run into one HTML page. The run may be in progress: it is only read.",
    )
    parser.add_argument(
        "run", type=Path, help="a checkpoint, or a problem file (.toml) or its output folder"
    )
    parser.add_argument(
        "--html", type=Path, metavar="FILE", help="the page (default: beside the checkpoint)"
    )
    parser.set_defaults(handler=report)


def report(args: argparse.Namespace) -> int:
    checkpoint = _checkpoint_of(args.run.expanduser())
    usual = "report" if checkpoint.name == USUAL_NAME else checkpoint.stem
    page = args.html.expanduser() if args.html else checkpoint.with_name(f"{usual}.html")
    _check_replaceable(page)
    from cedagp_jax import plot  # noqa: F401 (says how to install matplotlib)
    from cedagp_jax.cli.report_page import page_of

    _write(page, page_of(checkpoint, read_in_use(checkpoint)))
    print(f"Report: {page}")
    return 0


def _checkpoint_of(run: Path) -> Path:
    if not run.exists():
        raise ValueError(f"{run} does not exist")
    if run.is_dir():
        folder = run
        advice = "name the output folder of a run, or a checkpoint"
    elif run.suffix.lower() == ".toml":
        folder = read_output(run)
        advice = "if the run was given --output, name that folder"
    else:
        return run
    if not (folder / USUAL_NAME).is_file():
        raise ValueError(f"{folder} has no {USUAL_NAME}: {advice}")
    return folder / USUAL_NAME


def _check_replaceable(page: Path) -> None:
    """Judged by what the file holds, so no link or other name can lead to a run's own files."""
    if page.resolve().suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"will not write the page to {page.resolve()}: its name must end in .html")
    if page.exists() and not (page.is_file() and _is_report(page)):
        raise ValueError(
            f"will not replace {page}, which is not an earlier report: name another with --html"
        )


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(OPENING)) == OPENING.encode()


def _write(page: Path, text: str) -> None:
    """In one step, so that a browser never loads half a page."""
    target = page.resolve()  # write through a link, not over it
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(text.encode())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(f"cannot write {page}: {error.strerror}; name another with --html") from None
