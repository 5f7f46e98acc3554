"""`load_sweep`: a result from its file, or from the runs that a checkpoint has so far."""

import itertools
import os
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np

from cedagp_jax.drivers.sweep_result import SweepResult, from_arrays, from_runs
from cedagp_jax.records.archive import read_archive
from cedagp_jax.records.sweep_checkpoint import Label, mismatch, read_pieces
from cedagp_jax.records.sweep_format import RESULT, check_arrays


def load_sweep(path: str | os.PathLike[str]) -> SweepResult:
    """The result that `SweepResult.save` wrote to `path`.

    Given a sweep's checkpoint, it has the finished runs, with each axis sorted. The least
    finished seeds and grid values are left out until every combination of the rest is there.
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
    return from_arrays(header["method"], axes, arrays, header.get("log_scale"))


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
    return from_runs(identity["method"], axes, arrays, identity.get("log_scale"))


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
