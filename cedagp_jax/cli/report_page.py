"""The sections of the report, in their order."""

import datetime
import json
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from cedagp_jax.analysis.failures import Cause, causes_of
from cedagp_jax.analysis.findings import Findings, from_saved
from cedagp_jax.analysis.importance import CannotTell, Importance, importance_of
from cedagp_jax.cli import report_figures
from cedagp_jax.cli.report_best import best_point, number, span
from cedagp_jax.cli.report_markup import Markup, document, joined, table, tag
from cedagp_jax.records.checkpoint_format import Saved

_MOST_PANELS, _MOST_CAUSES, _NUMBERS_SHOWN = 100, 20, 5


def page_of(checkpoint: Path, saved: Saved) -> str:
    run, path = from_saved(saved), checkpoint.absolute()
    title = path.parent.name if path.stem == "checkpoint" else path.name
    sections = [tag("h1", tag("bdi", title)), *_summary(run, path), *best_point(run)]
    if len(run.xs):
        sections += [tag("h2", "Progress"), report_figures.progress(run)]
        sections.append(tag("h2", "Which variables matter"))
        order = run.demands.region.bounds.free
        try:
            sections += _importance(run, found := importance_of(run))
            order = found.variables
        except CannotTell as reason:
            sections.append(tag("p", f"This run cannot tell: {reason}.", kind="warning"))
        sections += [*_variables(run, order), *_failures(run)]
    return document(f"{title}: cedagp report", [*sections, *_settings(run)])


def _summary(run: Findings, checkpoint: Path) -> Iterator[Markup]:
    history, paid = run.history, ~run.given
    counts = [f"{history.paid:,} evaluation{'s' * (history.paid != 1)}"]
    counts.append(f"{history.failures:,} failed")
    if run.demands.constrained:
        counts.append(f"{np.sum(run.feasible & paid):,} feasible")
    if run.given.any():
        counts.append(f"and {run.given.sum():,} more from a warm start")
    written = datetime.datetime.fromtimestamp(checkpoint.stat().st_mtime).astimezone()
    yield tag("p", ", ".join(counts) + ".")
    since = f"The checkpoint was last written on {written:%Y-%m-%d at %H:%M:%S %Z}."
    yield tag("p", since, " If the run goes on, report again to see more.", kind="aside")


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
            span(tried[0], tried[1], digits=3),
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
        * run.demands.constrained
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
