"""The sections of the report, in their order."""

import datetime
import json
import math
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.analysis.findings import Cause, Findings, causes_of, from_saved
from cedagp_jax.analysis.importance import CannotTell, Importance, importance_of
from cedagp_jax.cli import report_figures
from cedagp_jax.cli.report_markup import Markup, document, joined, table, tag
from cedagp_jax.programs.fit_report import basis_of_errors
from cedagp_jax.records.checkpoint_format import Saved
from cedagp_jax.records.trials import Evaluation
from cedagp_jax.scheduling.result import caveat_about
from cedagp_jax.space.problem import has_nonlinear_equality
from cedagp_jax.uncertainty.fit import add_fit

_MOST_PANELS = 100
_MOST_CAUSES = 20
_NUMBERS_SHOWN = 5


def page_of(checkpoint: Path, saved: Saved) -> str:
    run = from_saved(saved)
    path = checkpoint.absolute()
    title = path.parent.name if path.stem == "checkpoint" else path.name
    sections = [tag("h1", tag("bdi", title)), *_summary(run, path), *best_point(run)]
    if len(run.xs):
        sections += [tag("h2", "Progress"), report_figures.progress(run)]
        sections.append(tag("h2", "Which variables matter"))
        order = run.problem.box.free
        try:
            sections += _importance(run, found := importance_of(run))
            order = found.variables
        except CannotTell as reason:
            sections.append(tag("p", f"This run cannot tell: {reason}.", kind="warning"))
        sections += [*_variables(run, order), *_failures(run)]
    return document(f"{title}: cedagp report", [*sections, *_settings(run)])


def _summary(run: Findings, checkpoint: Path) -> Iterator[Markup]:
    history = run.history
    paid = ~run.given
    counts = [f"{history.paid:,} evaluation{'s' * (history.paid != 1)}"]
    counts.append(f"{history.failures:,} failed")
    if run.problem.constrained:
        counts.append(f"{np.sum(run.feasible & paid):,} feasible")
    if run.given.any():
        counts.append(f"and {run.given.sum():,} more from a warm start")
    written = datetime.datetime.fromtimestamp(checkpoint.stat().st_mtime).astimezone()
    yield tag("p", ", ".join(counts) + ".")
    since = f"The checkpoint was last written on {written:%Y-%m-%d at %H:%M:%S %Z}."
    yield tag("p", since, " If the run goes on, report again to see more.", kind="aside")


def best_point(run: Findings) -> Iterator[Markup]:
    if (best := run.history.best) is None:
        yield tag("h2", "No best point")
        yield tag("p", _why_none(run), kind="warning")
        yield _best_variables(run, None)
        return
    feasible = not run.history.violation
    noisy = run.problem.noisy
    extreme = "Highest" if run.problem.maximize else "Lowest"
    title = f"{extreme} observation" if noisy else "Best point"
    yield tag("h2", title if feasible else "Least violating point")
    name = "Sum of squares" if run.problem.residuals else "Value"
    source = ", from the warm start" if best.given else f", at evaluation {best.number}"
    yield tag("p", f"{name} ", tag("strong", repr(best.y)), source, kind="lead")
    if folder := best.extra.get("folder"):
        yield tag("p", "Its files are in ", tag("code", str(folder)), kind="aside")
    for warning in _warnings(run, best):
        yield tag("p", warning, kind="warning")
    yield _best_variables(run, best)
    if best.constraints:
        yield _constraints(run, best.constraints)
    if best.residuals is not None:
        yield report_figures.residuals(best.residuals)


def _importance(run: Findings, found: Importance) -> Iterator[Markup]:
    yield tag(
        "p",
        "Each variable's share in the change of the value, when one at a time is drawn afresh "
        "from the range tried. The changes start from points of this run, so a variable with no "
        "share may still matter where the run never went.",
    )
    rows = [
        [
            tag("bdi", run.names[i]),
            joined([f"{share:.0%} ", tag("small", number(f"{low:.0%} to {high:.0%}"))]),
            _bar(*np.divide([share, low, high], found.shares.high.max())),
            _range(run, i, tried[0], tried[1], digits=3),
        ]
        for i, tried, share, low, high in zip(
            found.variables, found.tried, *found.shares[:3], strict=True
        )
    ]
    yield table(["Variable", "Share", "", "Range tried"], rows)
    yield tag(
        "p",
        f"These are estimates, from a model of {len(found.rows)} points that lie apart. It "
        f"explains {1 - found.shares.missed:.0%} of the variance at points it has not seen. "
        "Where two black lines overlap, the order is uncertain."
        + " Constraints are left aside: a variable may matter through them alone."
        * run.problem.constrained
        + " Failures are left aside too." * bool(run.failed.any()),
        kind="aside",
    )


def _bar(share: float, low: float, high: float) -> Markup:
    filled = tag("div", kind="share", style=f"width: {share:.1%}")
    line = tag("div", kind="range", style=f"left: {low:.1%}; width: {high - low:.1%}")
    return tag("div", filled, line, kind="bar")


def _variables(run: Findings, order: np.ndarray) -> Iterator[Markup]:
    """Of too many variables, the first in `order` are shown."""
    if not len(order):
        return
    yield tag("h2", "Each variable against the value")
    left_out = f" Only {_MOST_PANELS} of the {len(order)} variables are drawn."
    yield tag(
        "p",
        "The marks are those of the progress, and later points are darker. A search gathers near "
        "its best point, so even a variable without effect can show a dip there."
        + left_out
        * (len(order) > _MOST_PANELS),
        kind="aside",
    )
    yield report_figures.variables(run, sorted(order[:_MOST_PANELS].tolist()))


def _failures(run: Findings) -> Iterator[Markup]:
    yield tag("h2", "Failures")
    if not (causes := causes_of(run.history)):
        yield tag("p", "No evaluation of this run failed.")
        return
    rows = [[*_counts([cause]), _described(cause)] for cause in causes[:_MOST_CAUSES]]
    if rest := causes[_MOST_CAUSES:]:
        rows.append([*_counts(rest), f"Other causes: {len(rest):,}"])
    yield table(["Failed", "Retried", "Cause"], rows)


def _counts(causes: Sequence[Cause]) -> list[str]:
    retried = sum(len(cause.retried) for cause in causes)
    return [f"{sum(len(cause.failed) for cause in causes):,}", f"{retried:,}" if retried else ""]


def _described(cause: Cause) -> Markup:
    numbers = sorted({*cause.failed, *cause.retried})
    listed = ", ".join(map(str, numbers[:_NUMBERS_SHOWN])) + ", …" * (len(numbers) > _NUMBERS_SHOWN)
    where = [f"At evaluation{'s' * (len(numbers) > 1)} {listed}"]
    where += ["the numbers in the message vary"] * cause.vary
    where += [f"see {cause.folder}"] * bool(cause.folder)
    return joined([tag("code", cause.message), tag("small", "; ".join(where))])


def _settings(run: Findings) -> Iterator[Markup]:
    identity = run.identity
    settings = {
        "Command": shlex.join(identity.get("command", ())),
        "Input files": "\n".join(identity.get("inputs", ())),
        "Method": identity["method"],
        "Seed": str(identity["seed"]),
        "Options": identity["options"] and json.dumps(identity["options"], ensure_ascii=False),
    }
    yield tag("h2", "Settings")
    yield table([], ([name, tag("code", text)] for name, text in settings.items() if text))


def number(text: str) -> Markup:
    return tag("span", text, kind="number")


def span(low: float, high: float, digits: int = 6) -> str:
    """With more than so many `digits` if it takes them to tell the ends apart."""
    while digits < 17 and low != high and f"{low:.{digits - 1}g}" == f"{high:.{digits - 1}g}":
        digits += 1
    ends = [f"{end:.{digits}g}".replace("inf", "∞") for end in (low, high)]
    return " to ".join(ends)


def _range(run: Findings, i: int, low: float, high: float, digits: int = 6) -> str:
    """What variable `i` takes between two codes."""
    owner = run.problem.space.owners[i]
    if owner.choices:
        return ", ".join(map(str, owner.labels))
    return span(float(owner.number(low)), float(owner.number(high)), digits)


def _why_none(run: Findings) -> str:
    if not len(run.xs):
        return "No evaluation has finished yet."
    if run.failed.all():
        return "Every evaluation failed."
    return "The only points with a value are from the warm start, and none can be the answer."


def _warnings(run: Findings, best: Evaluation) -> Iterator[str]:
    if violation := run.history.violation:
        yield f"No point is feasible. This one breaks a constraint by {violation:g}."
    elif doubt := caveat_about(best.x, run.history.paid, run.problem):
        yield f"Take care: {doubt.words}."
    if run.problem.noisy:
        repeats = run.values[(run.xs == best.x).all(axis=1) & ~run.failed]
        mean = f" Its {len(repeats)} observations average {np.sum(repeats / len(repeats)):.6g}."
        yield (
            "The objective is noisy, so this value is partly luck, and too "
            + ("high." if run.problem.maximize else "low.")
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
    shown = (run.problem.space.shown(i, code) for i, code in enumerate(run.recommended))
    values = zip(run.names, shown, strict=True)
    return (
        f" after {run.outcome['evaluations']} evaluations, whose value is estimated at "
        f"{run.outcome['estimated_fun']:.6g} ± {run.outcome['standard_error']:.2g}: "
        + ", ".join(f"{name} = {value!r}" for name, value in values)
    )


def _best_variables(run: Findings, best: Evaluation | None) -> Markup:
    region = run.problem.region
    errors, basis = _standard_errors(run, best) if best and run.problem.residuals else ([], "")
    rows = []
    for i, (name, low, high, log) in enumerate(zip(run.names, *region.bounds[:3], strict=True)):
        owner = run.problem.space.owners[i]
        whole = region.integers[i] and not (owner.choices or owner.steps)
        x = float(best.x[i]) if best else math.nan
        notes = {
            "pinned": low == high,
            "integer": whole,
            "log scale": log,
            "on its lower bound": x == low < high and not owner.choices,
            "on its upper bound": x == high > low and not owner.choices,
        }
        shown = int(x) if best and whole else run.problem.space.shown(i, x)
        value = number(str(shown)) if best else ""
        remarks = ", ".join(note for note in notes if notes[note])
        rows.append(
            [
                tag("bdi", name),
                value,
                errors[i] if errors else "",
                _range(run, i, low, high),
                remarks,
            ]
        )
    listed = table(["Variable", "Value", "Standard error", "Bounds", "Notes"], rows)
    return tag("div", listed, tag("p", basis)) if basis else listed


def _standard_errors(run: Findings, best: Evaluation) -> tuple[list[str], str]:
    """A cell for each variable, and what the errors rest on."""
    if has_nonlinear_equality(run.identity):
        return ["none: a nonlinear equality may tie it"] * len(run.names), ""
    fit = OptimizeResult(x=best.x, fun=best.y, success=False)
    absolute = run.outcome.get("absolute_sigma", False)
    add_fit(fit, run.history, run.problem, absolute)
    cells = [
        f"none: {caveat}" if caveat else number(f"± {error:.2g}")
        for error, caveat in zip(fit.standard_errors, fit.caveats, strict=True)
    ]
    return cells, basis_of_errors(fit, absolute)


def _constraints(run: Findings, values: Sequence[float]) -> Markup:
    limits = run.problem.expensive
    names = run.identity.get("constraint_names") or range(1, len(values) + 1)
    rows = [
        [tag("bdi", str(name)), number(repr(value)), span(low, high), _verdict(low, value, high)]
        for name, value, low, high in zip(names, values, limits.lower, limits.upper, strict=True)
    ]
    return table(["Constraint", "Value", "Limits", "Kept"], rows)


def _verdict(low: float, value: float, high: float) -> str:
    return "yes" if low <= value <= high else tag("strong", "no")
