"""`write_ioh`: results in IOHprofiler's format, which IOHanalyzer and iohinspector read."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cedagp_jax.analysis.contenders import Contender, Results, contenders, errors
from cedagp_jax.checks import check_count
from cedagp_jax.sweeps.result import codes_of

_FORMAT = "0.4.2"  # a release of IOHexperimenter that writes these files


def write_ioh(
    results: Results,
    folder: str | os.PathLike[str],
    *,
    function: str = "f",
    function_id: int = 1,
    optimum: ArrayLike = 0,
    dim: int | None = None,
) -> list[Path]:
    """Write one problem's results under `folder`, and return each contender's JSON file.

    Args:
        results: as for `compare`. Each contender is an algorithm, with a folder of its own.
        folder: it may hold other contenders, functions and dimensions. Nothing is overwritten.
        function: the problem's name.
        function_id: its number, by which IOHanalyzer tells problems apart.
        optimum: the best value, or one for each seed. The files hold distances from it.
        dim: the number of variables, which plain curves take from a sweep beside them.

    Example:
        >>> from cedagp_jax import write_ioh
        >>> len(write_ioh({"a": [[5, 0.5]]}, "ioh", function="bowl", function_id=1, dim=2))
        1
    """
    field = contenders(results)
    function_id = check_count("function_id", function_id)
    dims = {
        codes_of(each.sweep, "x").shape[-1] for each in field.values() if each.sweep is not None
    }
    dims |= set() if dim is None else {check_count("dim", dim)}
    if len(dims) != 1:
        raise ValueError(f"dim must be one number, given or that of the sweeps, not {sorted(dims)}")
    (dim,) = dims
    files = {}
    stem = f"IOHprofiler_f{function_id}"
    for name, curves in errors(field, optimum).items():
        home = Path(folder).expanduser() / f"{_safe(name)}-f{function_id}-d{dim}"
        data = f"data_f{function_id}_{_safe(function)}/{stem}_DIM{dim}.dat"
        if home.exists() or home / data in files:
            raise ValueError(f"{home} is taken: give {name!r} another name, or use another folder")
        runs, files[home / data] = _runs(name, field[name], curves)
        index = {
            "version": _FORMAT,
            "suite": "unknown_suite",
            "function_id": function_id,
            "function_name": function,
            "maximization": False,
            "algorithm": {"name": name, "info": "written by cedagp_jax"},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": [{"dimension": dim, "path": data, "runs": runs}],
        }
        files[home / f"{stem}_{_safe(function)}.json"] = json.dumps(index, indent=1)
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")
    return [path for path in files if path.suffix == ".json"]


def _runs(name: str, contender: Contender, curves: np.ndarray) -> tuple[list[dict[str, Any]], str]:
    """Each run's entry in the index, and the lines of all: one for each gain, and the last."""
    sweep = contender.sweep
    entries = []
    lines = []
    for row, curve in enumerate(curves):
        spent = len(curve) if sweep is None else int(sweep.nfev[contender.place][row])
        values = np.where(np.isnan(curve[:spent]), np.inf, curve[:spent])
        gains = np.flatnonzero(values < np.append(np.inf, values[:-1]))
        if not gains.size:
            raise ValueError(f"run {row} of {name!r} has no finite value, and the format needs one")
        lines.append("evaluations raw_y")
        lines += [f"{at + 1} {float(values[at])!r}" for at in np.union1d(gains, spent - 1)]
        x = [] if sweep is None else codes_of(sweep, "x")[contender.place][row].tolist()
        best = {"evals": int(gains[-1]) + 1, "y": float(values[-1]), "x": x}
        instance = row if contender.seeds is None else int(contender.seeds[row])
        entries.append({"instance": instance, "evals": spent, "best": best})
    return entries, "\n".join(lines) + "\n"


def _safe(name: str) -> str:
    """`name` as a part of a file's name."""
    return re.sub(r"[^\w=.+-]+", "_", name, flags=re.ASCII).strip("._") or "unnamed"
