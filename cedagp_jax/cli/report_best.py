"""The report's answer: the best point, how far it can be trusted, and its constraints."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.analysis.findings import Findings
from cedagp_jax.analysis.saved_problem import has_nonlinear_equality
from cedagp_jax.cli import report_figures
from cedagp_jax.cli.fit_report import basis_of_errors
from cedagp_jax.cli.report_markup import Markup, table, tag
from cedagp_jax.drivers.fit_results import add_fit
from cedagp_jax.drivers.results import doubts_about
from cedagp_jax.records.history import Evaluation


def best_point(run: Findings) -> Iterator[Markup]:
    if (best := run.history.best) is None:
        yield tag("h2", "No best point")
        yield tag("p", _why_none(run), kind="warning")
        yield _variables(run, None)
        return
    feasible, noisy = not run.history.violation, run.demands.noisy
    title = "Lowest observation" if noisy else "Best point"
    yield tag("h2", title if feasible else "Least violating point")
    name = "Sum of squares" if run.demands.residuals else "Value"
    source = ", from the warm start" if best.given else f", at evaluation {best.number}"
    yield tag("p", f"{name} ", tag("strong", repr(best.y)), source, kind="lead")
    if folder := best.extra.get("folder"):
        yield tag("p", "Its files are in ", tag("code", str(folder)), kind="aside")
    for warning in _warnings(run, best):
        yield tag("p", warning, kind="warning")
    yield _variables(run, best)
    if best.constraints:
        yield _constraints(run, best.constraints)
    if best.residuals is not None:
        yield report_figures.residuals(best.residuals)


def number(text: str) -> Markup:
    return tag("span", text, kind="number")


def span(low: float, high: float, digits: int = 6) -> str:
    """With more than so many `digits` if it takes them to tell the ends apart."""
    while digits < 17 and low != high and f"{low:.{digits - 1}g}" == f"{high:.{digits - 1}g}":
        digits += 1
    ends = [f"{end:.{digits}g}".replace("inf", "∞") for end in (low, high)]
    return " to ".join(ends)


def _why_none(run: Findings) -> str:
    if not len(run.xs):
        return "No evaluation has finished yet."
    if run.failed.all():
        return "Every evaluation failed."
    return "The only points with a value are from the warm start, and none can be the answer."


def _warnings(run: Findings, best: Evaluation) -> Iterator[str]:
    if violation := run.history.violation:
        yield f"No point is feasible. This one breaks a constraint by {violation:g}."
    elif doubt := doubts_about(best.x, run.history.paid, run.demands, run.names):
        yield f"Take care: {doubt.words}."
    if run.demands.noisy:
        repeats = run.values[(run.xs == best.x).all(axis=1) & ~run.failed]
        mean = f" Its {len(repeats)} observations average {np.sum(repeats / len(repeats)):.6g}."
        yield (
            "The objective is noisy, so this value is partly luck, and too low."
            + mean * (len(repeats) > 1)
            + f" Prefer the recommended point{_recommendation(run)}."
        )
    if run.unchecked.any():
        yield (
            "A checkpoint does not hold the functions of nonlinear constraints, so the warm "
            "start's points cannot be checked against them, and are not counted as answers."
        )


def _recommendation(run: Findings) -> str:
    if run.recommended is None:
        return ", which the run gives as it ends"
    values = zip(run.names, run.recommended.tolist(), strict=True)
    return (
        f" after {run.outcome['evaluations']} evaluations, whose value is estimated at "
        f"{run.outcome['estimated_fun']:.6g} ± {run.outcome['standard_error']:.2g}: "
        + ", ".join(f"{name} = {value!r}" for name, value in values)
    )


def _variables(run: Findings, best: Evaluation | None) -> Markup:
    region = run.demands.region
    errors, basis = _standard_errors(run, best) if best and run.demands.residuals else ([], "")
    rows = []
    for i, (name, low, high, log) in enumerate(zip(run.names, *region.bounds[:3], strict=True)):
        whole, x = region.integers[i], float(best.x[i]) if best else math.nan
        notes = {
            "pinned": low == high,
            "integer": whole,
            "log scale": log,
            "on its lower bound": x == low < high,
            "on its upper bound": x == high > low,
        }
        value = number(repr(int(x) if whole else x)) if best else ""
        remarks = ", ".join(note for note in notes if notes[note])
        rows.append(
            [tag("bdi", name), value, errors[i] if errors else "", span(low, high), remarks]
        )
    listed = table(["Variable", "Value", "Standard error", "Bounds", "Notes"], rows)
    return tag("div", listed, tag("p", basis)) if basis else listed


def _standard_errors(run: Findings, best: Evaluation) -> tuple[list[str], str]:
    """A cell for each variable, and what the errors rest on."""
    if has_nonlinear_equality(run.identity):
        return ["none: a nonlinear equality may tie it"] * len(run.names), ""
    fit = OptimizeResult(x=best.x, fun=best.y, success=False)
    absolute = run.outcome.get("absolute_sigma", False)
    add_fit(fit, run.history, run.demands, absolute)
    cells = [
        f"none: {caveat}" if caveat else number(f"± {error:.2g}")
        for error, caveat in zip(fit.standard_errors, fit.caveats, strict=True)
    ]
    return cells, basis_of_errors(fit, absolute)


def _constraints(run: Findings, values: Sequence[float]) -> Markup:
    limits = run.demands.expensive
    names = run.identity.get("constraint_names") or range(1, len(values) + 1)
    rows = [
        [tag("bdi", str(name)), number(repr(value)), span(low, high), _verdict(low, value, high)]
        for name, value, low, high in zip(names, values, limits.lower, limits.upper, strict=True)
    ]
    return table(["Constraint", "Value", "Limits", "Kept"], rows)


def _verdict(low: float, value: float, high: float) -> str:
    return "yes" if low <= value <= high else tag("strong", "no")
