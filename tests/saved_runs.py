"""Checkpoints that are written without a search, for the tests of plots and reports."""

import math

import numpy as np

from cedagp_jax.records.checkpoint import Checkpoint
from cedagp_jax.records.trials import Evaluation


def identity(bounds, **more):
    plain = {"log_scale": [False] * len(bounds), "method": "ceda-gp-plus", "seed": 0, "options": {}}
    return {"bounds": bounds, **plain, **more}


def evaluation(number, x, y, **more):
    """A string for `y` is a failure."""
    if isinstance(y, str):
        return Evaluation(number, np.array(x, float), math.nan, y, **more)
    return Evaluation(number, np.array(x, float), float(y), **more)


def numbered(xs, ys):
    return [evaluation(i, x, y) for i, (x, y) in enumerate(zip(xs, ys, strict=True), start=1)]


def save(path, bounds, evaluations, start=None, **more):
    checkpoint = Checkpoint(path, identity(bounds, **more))
    if start:
        checkpoint.note(start)
    checkpoint.append(evaluations)
    checkpoint.close()
    return path


def closing_in(count, dim, at=0.3, seed=0):
    """Points (count, dim) of the unit box that gather `at` one place, as those of a search do."""
    wide = np.random.default_rng(seed).random((count, dim))
    return at + (wide - at) * np.minimum(np.geomspace(10, 1e-6, count), 1)[:, None]
