"""The `cedagp` command."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from tqdm import tqdm

from cedagp_jax.cli import optimize, report, run


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cedagp: error: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    parser = _Parser(prog="cedagp", description="Optimise expensive black-box functions.")
    parser.add_argument("--version", action="version", version=version("cedagp-jax"))
    subparsers = parser.add_subparsers(dest="command", required=True)
    run.add_parser(subparsers)
    optimize.add_parser(subparsers)
    report.add_parser(subparsers)
    args = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the locale's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: tqdm.write(f"cedagp: {text}", sys.stderr)
            return int(args.handler(args))
    except (ValueError, OSError, ImportError) as error:
        print(f"cedagp: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("cedagp: interrupted", file=sys.stderr)
        return 130
