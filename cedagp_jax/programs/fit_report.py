"""What `cedagp optimize` shows of a fit: the parameters, and the best run beside the data."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.programs.comparison import Comparison
from cedagp_jax.programs.problem_file import ProblemFile
from cedagp_jax.records.tables import write_table

_FIT = "fit.csv"
_PARAMETERS = "parameters.csv"
_NAMES_SHOWN = 20


def remove_tables(spec: ProblemFile) -> None:
    """Those of an earlier call would no longer belong to the history beside them."""
    for name in (_FIT, _PARAMETERS):
        (spec.output / name).unlink(missing_ok=True)


def write_tables(spec: ProblemFile, fit: Comparison, result: OptimizeResult) -> list[str]:
    """Write what the `result` has, and return lines that say so."""
    if math.isnan(result.fun):
        return []
    write_table(spec.output / _PARAMETERS, _parameter_rows(spec, result))
    lines = [f"Parameters: {spec.output / _PARAMETERS}"]
    residuals = result.residuals
    if fit.columns is None or not residuals.size or np.isnan(residuals).any():
        return [*lines, f"No {_FIT}: the best point is from a warm start that has only its sum."]
    write_table(spec.output / _FIT, _fit_rows(fit, fit.columns, residuals))
    compared = f"{len(residuals)} measurements of {_listed(fit.columns)}"
    return [*lines, f"Fit to {compared}: {spec.output / _FIT}"]


def columns_left_out(fit: Comparison) -> str | None:
    """A note, since a column may be left out only because its name is spelt in two ways."""
    compared = set(fit.measurements.values if fit.columns is None else fit.columns)
    if names := [name for name in fit.measurements.values if name not in compared]:
        return f"measured, but not in {fit.file} and so not compared: {_listed(names)}"
    return None


def uncertainties(result: OptimizeResult) -> list[str]:
    """What follows each parameter's value: its standard error, its caveat, or nothing."""
    return [
        f" ± {error:.2g}" * math.isfinite(error) + f" ({caveat})" * bool(caveat)
        for error, caveat in _doubts(result)
    ]


def basis_of_errors(result: OptimizeResult, absolute: bool) -> str:
    """Whether the standard errors were rescaled, and how well the sigmas explain the misfit."""
    ratio = result.reduced_chi_square
    freedom = result.degrees_of_freedom
    misfit = f"Chi-square per degree of freedom: {ratio:.3g}, with {freedom} degrees. " * bool(
        freedom
    )
    if absolute:
        return f"{misfit}The standard errors are absolute: they take the sigmas as known."
    return (
        f"{misfit}The standard errors are rescaled to the scatter about the fit; "
        "if the sigmas are known, set absolute_sigma."
    )


def _doubts(result: OptimizeResult) -> Iterator[tuple[float, str]]:
    errors = result.get("standard_errors", [math.nan] * len(result.x))
    return zip(map(float, errors), result.get("caveats", [""] * len(result.x)), strict=True)


def _parameter_rows(spec: ProblemFile, result: OptimizeResult) -> Iterator[list[Any]]:
    yield ["parameter", "value", "standard_error", "caveat"]
    values = spec.command.variables.values(result.x)
    for (name, value), (error, caveat) in zip(values.items(), _doubts(result), strict=True):
        yield [name, value, error if math.isfinite(error) else "", caveat]


def _fit_rows(fit: Comparison, columns: list[str], residuals: np.ndarray) -> Iterator[list[Any]]:
    data = fit.measurements
    keys = data.keys or {"row": np.arange(1, len(data.lines) + 1)}
    yield [*keys, "column", "measured", "simulated", "residual"]
    places = np.argwhere(data.present(columns))
    for (column, row), residual in zip(places, residuals.tolist(), strict=True):
        name = columns[column]
        measured = data.values[name][row].item()
        # The working folder may be gone. Fewer digits hide the rounding of this way back.
        simulated = float(f"{measured + residual / data.weights[name][row]:.12g}")
        yield [*(key[row].item() for key in keys.values()), name, measured, simulated, residual]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMES_SHOWN]) + ", …" * (len(names) > _NAMES_SHOWN)
