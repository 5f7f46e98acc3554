"""`cedagp run`: a seed sweep on one of the paper's test functions."""

import argparse
import json
import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from cedagp_jax.problems import Benchmark
    from cedagp_jax.sweeps.result import SweepResult

FORMAT_VERSION = 1


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser("run", help="sweep seeds on a test function")
    add = parser.add_argument
    add("function", help="quadric, rosenbrock, ackley, griewank, rastrigin or schaffer_f7")
    add("--method", default="ceda-gp", help="default: %(default)s")
    add("--seeds", type=int, default=20, help="number of runs (default: %(default)s)")
    add("--dim", type=int, default=10, help="number of variables (default: %(default)s)")
    add("--moved", action="store_true", help="move the optimum, anew for each seed")
    add("--rotated", action="store_true", help="rotate about the optimum, anew for each seed")
    add("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="default: the paper's box")
    add("--max-evals", type=int, help="exact evaluations per run (default: the method's budget)")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a method's setting")
    add(
        "--vectorize",
        action=argparse.BooleanOptionalAction,
        help="run the seeds under vmap (default: on accelerators)",
    )
    add("--json", type=Path, metavar="FILE", help="write the results")
    add("--save", type=Path, metavar="FILE", help="write the whole result, for load_sweep")
    add("--checkpoint", metavar="FOLDER", help="keep finished runs here, and go on from them")
    add("--plot", type=Path, metavar="FILE", help="write a convergence plot")
    add("--quiet", action="store_true", help="show no progress bar")
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # before Python 3.14, not -1e3
    parser.set_defaults(handler=_run)


def _run(args: argparse.Namespace) -> int:
    # Imported here, so that `--help` does not wait for JAX.
    from cedagp_jax.checks import check_count, check_name
    from cedagp_jax.compile_cache import in_users_cache
    from cedagp_jax.problems import BENCHMARKS
    from cedagp_jax.sweeps.sweep import sweep

    check_name("function", args.function, BENCHMARKS)
    benchmark = BENCHMARKS[args.function]
    dim = check_count("--dim", args.dim)
    seeds = range(check_count("--seeds", args.seeds))
    options = dict(map(_setting, args.set))
    _check_size(args, options)
    bounds = [tuple(args.bounds)] * dim if args.bounds else benchmark.bounds(dim)
    for path in filter(None, (args.json, args.save, args.plot)):
        _check_writable(path)
    figure = _figure_for(args.plot) if args.plot else None
    shifts = benchmark.shifts(seeds, dim) * args.moved
    if args.moved or args.rotated:
        _check_optima(benchmark, shifts, bounds)
    rotations = benchmark.rotations(seeds, dim) if args.rotated else None
    with in_users_cache():
        result = sweep(
            benchmark.rotated if args.rotated else benchmark.moved,
            bounds,
            args.method,
            seeds,
            max_evals=args.max_evals,
            options=options,
            per_seed=(shifts, rotations) if args.rotated else shifts,
            vectorize=args.vectorize,
            progress=not args.quiet,
            checkpoint=args.checkpoint,
        )

    variant = ", moved" * args.moved + ", rotated" * args.rotated
    title = f"{args.function} (d = {dim}{variant}), {args.method}, {len(seeds)} seeds"
    print(title)
    for name, value in _summary(result).items():
        print(f"  {name:<12}{value:.6g}")
    if args.save:
        result.save(args.save)
    if args.json:
        problem = {
            "function": args.function,
            "bounds": bounds,
            "shifts": shifts,
            **({"rotations": rotations} if args.rotated else {}),
            "options": options,
        }
        args.json.write_text(json.dumps(_plain(_record(result, problem))) + "\n", encoding="utf-8")
    if figure is not None:
        from cedagp_jax import plot

        plot.convergence(result, figure.subplots()).set_title(title)
        figure.savefig(args.plot, format=args.plot.suffix[1:].lower() or "png", dpi=150)
    return 0


def _check_size(args: argparse.Namespace, options: dict[str, Any]) -> None:
    """Before a shift and a rotation are made for each seed."""
    from cedagp_jax import limits
    from cedagp_jax.algorithms import make_method

    limits.check_limit("variables", args.dim, limits.MAX_VARIABLES)
    budget = args.max_evals or make_method(args.method, args.dim, **options)[0].budget
    limits.check_sweep_size(args.seeds, budget, args.dim, False, args.rotated * args.dim**2)


def _check_optima(benchmark: "Benchmark", shifts: np.ndarray, bounds: Any) -> None:
    from cedagp_jax.problems.benchmarks import optimum
    from cedagp_jax.space.box import make_box

    inside = make_box(bounds).holds(shifts + optimum(benchmark))
    if not inside.all():
        raise ValueError(f"--bounds leave out the optimum of seed {inside.argmin()}: widen them")


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE, not {text!r}")
    if value.lower() in ("true", "false"):
        return name, value.lower() == "true"
    try:
        return name, int(value) if value.isdigit() else float(value)
    except ValueError:
        return name, value


def _check_writable(path: Path) -> None:
    """Fail now, not after the runs."""
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: it is not a file in an existing folder")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: permission denied")


def _figure_for(path: Path) -> Any:
    from cedagp_jax import plot  # noqa: F401 (says how to install matplotlib)
    from cedagp_jax.checks import check_name

    from matplotlib.figure import Figure  # isort: skip

    figure = Figure(layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    check_name("plot format", path.suffix[1:].lower() or "png", formats)
    return figure


def _summary(result: "SweepResult") -> dict[str, float]:
    return {
        "best": np.min(result.fun),
        "median": np.median(result.fun),
        "mean": np.mean(result.fun),
        "deviation": np.std(result.fun, ddof=1) if result.fun.size > 1 else 0.0,
        "evaluations": np.max(result.nfev),
    }


def _record(result: "SweepResult", problem: dict[str, Any]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        **problem,
        "method": result.method,
        "seeds": result.axes["seed"],
        "summary": _summary(result),
        "x": result.x,
        "fun": result.fun,
        "nfev": result.nfev,
        "curves": result.curves,
    }


def _plain(value: Any) -> Any:
    """Strict JSON has no arrays and no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
