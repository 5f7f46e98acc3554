"""`cedagp optimize`: minimise the value that an outside program prints, or fit its table."""

import argparse
import contextlib
import math
import os
import signal
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from tqdm import tqdm

from cedagp_jax import compile_cache
from cedagp_jax.evaluation.objective import retried
from cedagp_jax.evaluation.workers import Workers
from cedagp_jax.programs import fit_report
from cedagp_jax.programs.problem_file import ProblemFile, read_problem
from cedagp_jax.programs.program import Program
from cedagp_jax.records.checkpoint_format import USUAL_NAME
from cedagp_jax.records.tables import write_history
from cedagp_jax.records.trials import Evaluation, Trials
from cedagp_jax.scheduling.loop import drive
from cedagp_jax.scheduling.scheduler import Scheduler

_FAILURES_SHOWN = 5
_SECONDS_BETWEEN_TABLES = 10
_INTERRUPTED = 130


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "optimize",
        help="minimise the value that an outside program prints",
        description="Minimise the value that an outside program prints, or fit the table that it "
        "writes to measurements. The same command resumes a run. Options replace the problem "
        "file's keys of the same name.",
    )
    parser.add_argument("problem", type=Path, help="the problem file, in TOML")
    parser.add_argument("--max-evals", type=int, metavar="N", help="the budget of evaluations")
    parser.add_argument("--workers", type=int, metavar="N", help="programs to run at once")
    parser.add_argument("--retries", type=int, metavar="N", help="further tries after a failure")
    parser.add_argument(
        "--patience", type=int, metavar="N", help="stop after N evaluations without a gain"
    )
    parser.add_argument(
        "--output", type=os.path.abspath, metavar="FOLDER", help="where the run is kept"
    )
    parser.add_argument(
        "--warm-start", type=os.path.abspath, metavar="FILE", help="known values: CSV or checkpoint"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    parser.set_defaults(handler=optimize)


def optimize(args: argparse.Namespace) -> int:
    keys = ("max_evals", "workers", "retries", "patience", "output", "warm_start")
    overrides = {key: value for key in keys if (value := getattr(args, key)) is not None}
    spec = read_problem(args.problem, overrides)
    for note in spec.notes:
        _note(note)
    given = spec.plan.given.xs
    if outside := np.count_nonzero(~spec.plan.problem.box.holds(given)):
        _note(f"outside the bounds, and so never the answer: {outside} of the warm start's points")
    try:
        with _signals_as_interrupts(), compile_cache.in_users_cache():
            result = _run(spec, progress=not args.quiet)
    except KeyboardInterrupt:
        _note("interrupted; the finished evaluations are saved, and the same command resumes")
        return _INTERRUPTED
    _print_result(spec, result)
    return 0 if result.success else 1


def _run(spec: ProblemFile, progress: bool) -> OptimizeResult:
    checkpoint = spec.output / USUAL_NAME
    scheduler = Scheduler(spec.plan, checkpoint, spec.workers, spec.objective())
    objective = spec.fit or spec.value
    constraints = list(spec.measured.values())
    program = Program(spec.command, spec.inputs, objective, constraints, spec.attempts, spec.output)
    reporter = _Reporter(spec, scheduler.trials, program)
    with (
        contextlib.closing(scheduler),
        contextlib.closing(reporter),
        ThreadPoolExecutor(spec.workers) as threads,
        contextlib.closing(program),  # closes first, since the threads wait for their programs
    ):
        spec.inputs.keep(spec.output)
        if spec.fit:
            spec.fit.recall(scheduler.trials)
            fit_report.remove_tables(spec)
        workers = Workers(threads, spec.workers, timeout=spec.attempts.timeout)
        return drive(scheduler, program, workers, spec.rules, progress, reporter)


class _Reporter:
    """Shows the first failures as they happen, stops a hopeless run, and writes history.csv."""

    def __init__(self, spec: ProblemFile, history: Trials, program: Program) -> None:
        self._spec = spec
        self._history = history
        self._program = program
        self._failures = 0
        self._retries = 0
        self._last_written = time.monotonic()
        self._unannounced = spec.fit

    def __call__(self, evaluation: Evaluation) -> None:
        for number, attempt in retried([evaluation]):
            self._retries += 1
            if self._retries <= _FAILURES_SHOWN:
                self._show(f"evaluation {number} was tried again: {attempt['failure']}", attempt)
        self._failures += evaluation.failure is not None
        if evaluation.failure and self._failures <= _FAILURES_SHOWN:
            self._show(
                f"evaluation {evaluation.number} failed: {evaluation.failure}", evaluation.extra
            )
        if self._unannounced and not evaluation.failure:
            if note := fit_report.columns_left_out(self._unannounced):
                _note(note)
            self._unannounced = None
        if reason := self._program.hopeless():
            self._spec.rules.call_off(reason)
        if time.monotonic() - self._last_written > _SECONDS_BETWEEN_TABLES:
            self._write()

    def close(self) -> None:
        if self._history:
            self._write()

    def _show(self, event: str, attempt: Mapping[str, Any]) -> None:
        folder = attempt.get("folder")
        _note(f"{event} (see {self._spec.output / folder})" if folder else event)

    def _write(self) -> None:
        spec = self._spec
        path = spec.output / "history.csv"
        integers = np.flatnonzero(spec.plan.problem.region.integers).tolist()
        write_history(path, self._history, spec.plan.problem.space, list(spec.measured), integers)
        self._last_written = time.monotonic()


@contextlib.contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """The programs have their own process groups, so a signal to end must be passed on."""
    ending = (signal.SIGTERM, signal.SIGHUP)
    taken = [number for number in ending if signal.getsignal(number) is signal.SIG_DFL]
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _print_result(spec: ProblemFile, result: OptimizeResult) -> None:
    print(f"Stopped after {result.nfev} evaluations ({result.nfail} failed): {result.message}.")
    if result.nretry:
        print(f"Further runs of the program, for retries: {result.nretry}")
    if result.get("maxcv", 0) > 0:
        _print_point(spec, f"Least violation: {result.maxcv!r}", result.x)
    elif not math.isnan(result.fun):
        title = "Least sum of squares" if spec.fit else "Best value"
        doubts = fit_report.uncertainties(result)
        _print_point(spec, f"{title}: {result.fun!r}", result.x, doubts)
        if spec.fit:
            print(fit_report.basis_of_errors(result, spec.plan.problem.absolute_sigma))
    if not math.isnan(result.get("estimated_fun", math.nan)):
        estimate = f"{result.estimated_fun:.6g}, standard error {result.standard_error:.2g}"
        _print_point(spec, f"Recommended, with the estimate {estimate}:", result.recommended_x)
    if len(result.xs):
        print(f"History: {spec.output / 'history.csv'}")
    if spec.fit:
        for line in fit_report.write_tables(spec, spec.fit, result):
            print(line)


def _print_point(spec: ProblemFile, title: str, x: np.ndarray, doubts: Sequence[str] = ()) -> None:
    print(title)
    for i, (name, value) in enumerate(spec.command.variables.values(x).items()):
        print(f"  {name} = {value}{doubts[i] if doubts else ''}")


def _note(message: str) -> None:
    tqdm.write(f"cedagp: {message}", file=sys.stderr)
