"""What `sweep` returns, NumPy arrays with labelled leading axes, and how it is saved and loaded."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from cedagp_jax.algorithms.paper import state as paper
from cedagp_jax.algorithms.plus import method as plus
from cedagp_jax.checks import check_name
from cedagp_jax.records.sweep_checkpoint import Label, mismatch, read_pieces
from cedagp_jax.records.sweep_format import (
    RESULT,
    SHAPES,
    TREES,
    check_arrays,
    read_archive,
    write_archive,
)
from cedagp_jax.records.tree_arrays import arrays_of, rebuilt, tree_arrays
from cedagp_jax.space.space import Space, saved_space
from cedagp_jax.uncertainty.model import Model

_POINTS = ("x", "xs", "recommended_x")
_RECORDS: dict[tuple[str, ...], Any] = {
    record._fields: record for record in (paper.Diagnostics, plus.PlusDiagnostics)
}


@dataclasses.dataclass(frozen=True)
class SweepResult:
    """Results of independent runs. Every array starts with the `axes`: the grid's, then "seed".

    `x` (..., d) is each run's best point and `fun` (...) its exact value; both are NaN if every
    evaluation failed. `nfev` (...) counts exact evaluations and `nfail` (...) the failed ones.
    `curves` (..., max_evals) is the best value after 1, 2, ... exact evaluations, and `ys` holds
    the values themselves, NaN past `nfev`. `xs` (..., max_evals, d) holds the points, if kept.
    `spent` (..., rounds) counts evaluations up to each round, and `diagnostics` is the
    method's pytree of (..., rounds) arrays; `recorded` is the same for a `record` function.
    `length_scales` (..., rounds, d) are the GP's, in the variables' units, or in decades where
    `log_scale` (d,) is set. In a fit, `residuals` (..., m) are those at `x`.
    In the paper's methods, `origins` (..., max_evals) is each evaluation's population, 1 or 2.

    In a named space, points have its structure, and each leaf has those leading axes. Values keep
    their sign under `maximize`. `aux` is that of `x`, and `auxs` (..., max_evals) come with `xs`.
    With expensive `constraints` (..., max_evals, m), `curves` and `fun` count only feasible points,
    and `maxcv` (...) is the violation at `x`. Under noise, `recommended_x` has an `estimated_fun`
    with a `standard_error`. With `keyed`, those are means over fresh keys, and so are `fun`, `aux`
    and `curves`: `x` is then the recommended point.
    """

    method: str
    axes: dict[str, np.ndarray]
    x: Any
    fun: np.ndarray
    nfev: np.ndarray
    nfail: np.ndarray
    curves: np.ndarray
    ys: np.ndarray
    xs: Any
    spent: np.ndarray
    diagnostics: Any
    residuals: np.ndarray | None = None
    length_scales: np.ndarray | None = None
    recorded: Any = None
    log_scale: np.ndarray | None = None
    origins: np.ndarray | None = None
    maximize: bool = False
    aux: Any = None
    auxs: Any = None
    constraints: np.ndarray | None = None
    maxcv: np.ndarray | None = None
    recommended_x: Any = None
    estimated_fun: np.ndarray | None = None
    standard_error: np.ndarray | None = None
    # A named space as JSON, and the codes of the points, in plain values so that a pickle loads.
    _coded: dict[str, Any] | None = None

    @functools.cached_property
    def model(self) -> Model:
        """A GP of each run's evaluations, fitted on demand. Index it as you would `fun`."""
        if self.xs is None:
            raise ValueError("a model needs the points: pass keep_points=True to sweep")
        return Model(codes_of(self, "xs"), self.ys, self.log_scale, self._space, self.maximize)

    def table(self, per: Literal["run", "evaluation", "round"] = "run") -> dict[str, np.ndarray]:
        """One row per run, evaluation or round, as columns: pass it to `pandas.DataFrame`."""
        check_name("per", per, ("run", "evaluation", "round"))
        columns: dict[str, Any]
        if per == "run":
            kept = np.ones(self.fun.shape, bool)
            names = "fun", "nfev", "nfail", "maxcv", "estimated_fun", "standard_error"
            columns = {name: getattr(self, name) for name in names}
            columns |= self._single_values("aux", kept.shape)
        elif per == "evaluation":
            kept = np.arange(self.ys.shape[-1]) < self.nfev[..., None]
            columns = {"x": None if self._coded else self.xs, "y": self.ys, "best": self.curves}
            columns |= {"origin": self.origins, "constraint": self.constraints}
            columns |= self._single_values("auxs", kept.shape)
        else:
            kept = np.ones(self.spent.shape, bool)
            best = np.take_along_axis(self.curves, np.maximum(self.spent - 1, 0), axis=-1)
            columns = {"spent": self.spent, "best": np.where(self.spent > 0, best, np.nan)}
            columns |= {"length_scales": self.length_scales}
            columns |= tree_arrays({"diagnostics": self.diagnostics, "recorded": self.recorded})
        places = np.nonzero(kept)
        table = {
            name: labels[at] for (name, labels), at in zip(self.axes.items(), places, strict=False)
        }
        if per != "run":
            table[per] = places[-1] + (per == "evaluation")
        for name, array in columns.items():
            if array is not None:
                table |= _split_into_columns(name, array[kept])
        codes = codes_of(self, "x" if per == "run" else "xs")
        if self._coded and codes is not None and per != "round":
            table |= self._space.columns(codes[kept], taken=table)
        return table

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all of it to the .npz file `path`, for `load_sweep` or `numpy.load`."""
        axes = [{"name": name, "labels": labels.tolist()} for name, labels in self.axes.items()]
        fields = {name: getattr(self, name) for name in SHAPES}
        fields |= {name: codes_of(self, name) for name in _POINTS}
        arrays = {name: array for name, array in fields.items() if array is not None}
        arrays |= tree_arrays({name: getattr(self, name) for name in TREES})
        header: dict[str, Any] = {"method": self.method, "axes": axes}
        if self.log_scale is not None:
            header["log_scale"] = self.log_scale.tolist()
        if self.maximize:
            header["maximize"] = True
        if self._coded:
            header["space"] = self._coded["space"]
        write_archive(Path(path).expanduser(), RESULT, header, arrays)

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.axes.items())
        return f"SweepResult({self.method!r}, {axes}, median fun {np.median(self.fun):.3g})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "model"}

    @property
    def _space(self) -> Space:
        return saved_space(self._coded or {}, codes_of(self, "x").shape[-1])

    def _single_values(self, tree: str, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """The leaves of an aux `tree` that have one number for each row."""
        leaves = tree_arrays({"aux": getattr(self, tree)})
        return {name: leaf for name, leaf in leaves.items() if leaf.shape == shape}


class Facts(NamedTuple):
    """What a result knows of its problem."""

    log_scale: Any
    maximize: bool
    space: Space

    @classmethod
    def saved(cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Facts":
        space = saved_space(header, arrays["x"].shape[-1])
        return cls(header.get("log_scale"), bool(header.get("maximize")), space)


def codes_of(result: SweepResult, field: str) -> Any:
    """The points in that `field` as an array (..., d), or None."""
    return result._coded.get(field) if result._coded else getattr(result, field)


def from_arrays(
    method: str,
    axes: dict[str, np.ndarray],
    arrays: dict[str, np.ndarray],
    facts: Facts,
    structures: Mapping[str, Any] | None = None,
) -> SweepResult:
    """The result whose `arrays` are named as in its file.

    Its pytrees take their own classes again if their `structures` are known, or if they are ours.
    """
    fields: dict[str, Any] = {name: arrays.get(name) for name in SHAPES}
    for name in TREES:
        if structures:
            fields[name] = structures[name].unflatten(arrays_of(name, arrays).values())
        else:
            tree = rebuilt(name, arrays)
            ours = _RECORDS.get(getattr(tree, "_fields", ()))
            fields[name] = ours(*tree) if ours else tree
    if space := facts.space.as_json():
        codes = {name: fields[name] for name in _POINTS if fields[name] is not None}
        fields |= {name: facts.space.decode(array) for name, array in codes.items()}
        fields["_coded"] = {"space": space, **codes}
    log_scale = None if facts.log_scale is None else np.array(facts.log_scale, bool)
    return SweepResult(method, axes, **fields, log_scale=log_scale, maximize=facts.maximize)


def from_runs(
    method: str, axes: dict[str, np.ndarray], runs: dict[str, np.ndarray], *rest: Any
) -> SweepResult:
    """The same from arrays with a single axis of runs, in which the seed varies fastest."""
    shape = tuple(map(len, axes.values()))
    arrays = {name: array.reshape(shape + array.shape[1:]) for name, array in runs.items()}
    return from_arrays(method, axes, arrays, *rest)


def _split_into_columns(name: str, rows: np.ndarray) -> dict[str, np.ndarray]:
    """`rows` (n, ...) as columns (n,), named as in "x[0]"."""
    return {name + "".join(f"[{i}]" for i in at): rows[:, *at] for at in np.ndindex(rows.shape[1:])}


def load_sweep(path: str | os.PathLike[str]) -> SweepResult:
    """The result that `SweepResult.save` wrote to `path`.

    Given a sweep's checkpoint, it has the finished runs, with each axis sorted. The least
    finished seeds and grid values are left out until every combination of the rest is there.

    Example:
        >>> from cedagp_jax import load_sweep, sweep
        >>> small = {"method": "eda", "options": {"population": 30, "elites": 3}}
        >>> runs = sweep(lambda x: x @ x, [(-1, 2)] * 2, seeds=8, max_evals=300, **small)
        >>> runs.save("runs.npz")
        >>> load_sweep("runs.npz").method
        'eda'
    """
    path = Path(path).expanduser()
    return _from_checkpoint(path) if path.is_dir() else _from_file(path)


def _from_file(path: Path) -> SweepResult:
    header, arrays = read_archive(path, RESULT)
    try:
        axes = {axis["name"]: np.array(axis["labels"]) for axis in header["axes"]}
        numeric = all(axis.ndim == 1 and axis.dtype.kind in "fi" for axis in axes.values())
        sound = numeric and list(axes)[-1:] == ["seed"] and isinstance(header["method"], str)
    except (KeyError, TypeError, ValueError):
        sound = False
    if not sound:
        raise ValueError(f"{path} is damaged: its header needs a method, and axes that end in seed")
    check_arrays(path, arrays, tuple(map(len, axes.values())))
    return from_arrays(header["method"], axes, arrays, Facts.saved(header, arrays))


def _from_checkpoint(folder: Path) -> SweepResult:
    pieces = list(read_pieces(folder))
    if not pieces:
        raise ValueError(f"{folder} is a folder that holds no finished run of a sweep")
    identity = pieces[0].identity
    for piece in pieces:
        if cause := mismatch(piece.identity, identity):
            raise ValueError(f"{folder} holds the runs of different sweeps: {cause}")
    runs = {label: (piece, row) for piece in pieces for row, label in enumerate(piece.runs)}
    grid = [sorted({run.grid[i] for run in runs}) for i in range(len(identity["grid"]))]
    *grid, seeds = _full_block([*grid, sorted({(run.seed, run.repeat) for run in runs})], runs)
    chosen = [runs[label] for label in _labels([*grid, seeds])]
    arrays = {
        name: np.stack([piece.arrays[name][row] for piece, row in chosen])
        for name in pieces[0].arrays
    }
    axes = dict(zip(identity["grid"], map(np.array, grid), strict=True))
    axes["seed"] = np.array(seeds)[:, 0]
    return from_runs(identity["method"], axes, arrays, Facts.saved(identity, arrays))


def _labels(axes: list[list[Any]]) -> list[Label]:
    return [Label(tuple(point), *seed) for *point, seed in itertools.product(*axes)]


def _full_block(axes: list[list[Any]], finished: Container[Label]) -> list[list[Any]]:
    """A result has no holes, so drop the least finished values and seeds until none is left."""
    done = np.reshape([label in finished for label in _labels(axes)], [*map(len, axes)])
    axes = [list(axis) for axis in axes]
    while not done.all():
        shares = {
            at: np.moveaxis(done, at, 0).reshape(size, -1).mean(axis=1)
            for at, size in enumerate(done.shape)
            if size > 1
        }
        at = min(shares, key=lambda axis: shares[axis].min())
        emptiest = shares[at].argmin()
        done = np.delete(done, emptiest, at)
        del axes[at][emptiest]
    return axes
