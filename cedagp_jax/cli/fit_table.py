"""A problem file's table [fit], read and checked. docs/optimize.md describes it."""

from pathlib import Path
from typing import Any

from cedagp_jax.checks import check_name, is_number
from cedagp_jax.evaluation.comparison import Comparison
from cedagp_jax.evaluation.output import ValueRule
from cedagp_jax.records.checkpoint_format import is_checkpoint, read_checkpoint
from cedagp_jax.records.measurements import Weighting, read_measurements

_KEYS = ("measured", "simulated", "keys", "columns", "weights", "sigma", "absolute_sigma")


def read_fit(table: Any, here: Path) -> Comparison:
    if not isinstance(table, dict):
        raise ValueError('fit must be a table [fit] with lines like measured = "data.csv"')
    for key in table:
        check_name("key of [fit],", key, _KEYS)
    measured, file = table.get("measured"), table.get("simulated", ValueRule.file)
    if not (isinstance(measured, str) and isinstance(file, str) and measured and file):
        raise ValueError('[fit] needs the names of files, as in measured = "data.csv"')
    if Path(file).expanduser().is_absolute() or ".." in Path(file).parts or "{here}" in file:
        raise ValueError(
            f"simulated must be a file in the program's working folder, not {file!r}: "
            "elsewhere, one evaluation could read the table of another"
        )
    keys, columns, weighting = _names(table, "keys"), _names(table, "columns"), _weighting(table)
    if "columns" in table and not columns:
        raise ValueError("columns of [fit] is empty")
    sources = [source for source in weighting.by_column.values() if isinstance(source, str)]
    if both := sorted({*keys} & {*columns} | {*sources} & {*keys, *columns}):
        raise ValueError(f"the column {both[0]!r} can be only one of key, compared and weight")
    path = here / Path(measured).expanduser()
    try:
        measurements = read_measurements(path, list(keys), list(columns) or None, weighting)
    except OSError as error:
        raise ValueError(f"cannot read the measurements {path}: {error.strerror}") from None
    if not ("keys" in table or columns) and len(measurements.values) > 1:
        raise ValueError(
            f"[fit] needs keys or columns: of {', '.join(list(measurements.values)[:20])}, name "
            "those that tell the rows apart, such as the time, in keys. keys = [] goes by order"
        )
    watching = not ("keys" in table and columns)
    return Comparison(measurements, file, keys | columns, bool(columns), watching)


def carries_residuals(source: Path, fit: Comparison) -> bool:
    """Whether the warm start `source` has residuals for `fit`, which then keeps to its columns."""
    if (
        not is_checkpoint(source)
        or "measurements" not in (saved := read_checkpoint(source)).identity
    ):
        return False
    if any(saved.identity.get(field) != value for field, value in fit.identity().items()):
        raise ValueError(
            f"the warm start {source} is a fit to other measurements, weights or columns. If its "
            "sums of squares still hold, warm-start from the history.csv beside it"
        )
    fit.recall(saved.history)
    return True


def _names(table: dict[str, Any], key: str) -> dict[str, str]:
    """Each column's name in the measurements, with its name in the program's table."""
    given = table.get(key, [])
    given = [given] if isinstance(given, str) else given
    theirs = list(given.values()) if isinstance(given, dict) else given
    if not (isinstance(theirs, list) and all(isinstance(name, str) for name in theirs)):
        raise ValueError(f'{key} of [fit] must look like ["t"] or {{ t = "time" }}: {given!r}')
    if len(set(theirs)) < len(theirs):
        raise ValueError(f"{key} of [fit] names a column twice: {given!r}")
    return dict(zip(given, theirs, strict=True))


def _weighting(table: dict[str, Any]) -> Weighting:
    if "weights" in table and "sigma" in table:
        raise ValueError("[fit] takes weights or sigma, not both: a weight is 1 / sigma")
    if table.get("absolute_sigma") and not ("weights" in table or "sigma" in table):
        raise ValueError("absolute_sigma of [fit] needs sigma: the measurements' known deviations")
    key = "sigma" if "sigma" in table else "weights"
    given = table.get(key, {})
    by_column = given if isinstance(given, dict) else {None: given}
    for source in by_column.values():
        if not (isinstance(source, str) or (is_number(source) and source > 0)):
            raise ValueError(
                f"{key} of [fit] must be a positive number, the name of a column, "
                f'or one for each column as in {{ y1 = 2, y2 = "w" }}: {given!r}'
            )
    return Weighting(by_column, key == "sigma")
