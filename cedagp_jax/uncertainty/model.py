"""`result.model`: a GP of a run's whole history, in the user's units."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cedagp_jax.host import double_on_cpu, jit_quickly, padded
from cedagp_jax.space.space import Space, vector_space
from cedagp_jax.surrogates import history_gp
from cedagp_jax.surrogates.gp import Prediction

_LEAST_POINTS = 3
_MOST_POINTS = 1024
_APART = 0.02  # in the history's ranges
_LEAST_APART = 20  # points
_MOST_APART = 512
_PENALTY = 1e6  # times the median gap above the best value
_FARTHEST = 1e3  # in the history's ranges: nothing is known there, and squares stay finite
_CHUNK = 1024

_fit_gp = jit_quickly(history_gp.fit)
_predict_gp = jit_quickly(history_gp.predict)


class _ScaledGP(NamedTuple):
    """The `gp` of (value − `offset`) / `scale` at (position − `origin`) / `ranges`."""

    gp: history_gp.HistoryGP
    origin: np.ndarray
    ranges: np.ndarray
    offset: float
    scale: float


class Model:
    """A GP of the values `ys` (..., n) at `xs` (..., n, d), fitted when it first predicts.

    Any leading axes are those of a sweep's runs: each has its own GP, and `model[i]` picks some.
    It works on the logarithms of the variables where `log_scale` (d,) is set. The `xs` are
    the codes of a `space`, whose choices it sees as flags.
    """

    def __init__(
        self,
        xs: np.ndarray,
        ys: np.ndarray,
        log_scale: ArrayLike | None = None,
        space: Space | None = None,
        maximize: bool = False,
    ) -> None:
        self._xs = xs
        self._sign = -1 if maximize else 1
        self._ys = self._sign * ys
        self._space = space or vector_space(range(xs.shape[-1]))
        self._log = np.zeros(xs.shape[-1], bool) if log_scale is None else np.array(log_scale, bool)
        self._runs = np.arange(math.prod(ys.shape[:-1])).reshape(ys.shape[:-1])
        self._fits: dict[int, _ScaledGP] = {}

    def predict(self, x: Any) -> Prediction:
        """The `mean` and deviation `std` of the value at points (m, d), or at one point (d,).

        Each is (..., m) or (...). The deviation includes any noise. In a sweep, a run with fewer
        than three finite values gets NaN. A named space takes its own points, one or a list.
        """
        given = self._space.encode("x", x)
        dim = len(self._log)
        if given.ndim not in (1, 2) or given.shape[-1] != dim:
            raise ValueError(f"x must have shape ({dim},) or (m, {dim}), not {given.shape}")
        if not np.isfinite(points := self._positions(np.atleast_2d(given))).all():
            raise ValueError("x must be finite, and positive where it is on a log scale")
        found = np.full((2, *self._runs.shape, len(points)), np.nan)
        for at, run in np.ndenumerate(self._runs):
            try:
                found[:, *at] = _predict(self._fit(int(run)), points)
            except _TooFewValues:
                if not at:
                    raise
        found[0] *= self._sign
        return Prediction(*found.reshape(2, *self._runs.shape, *given.shape[:-1]))

    def __getitem__(self, index: Any) -> "Model":
        chosen = copy.copy(self)  # which shares the fits
        chosen._runs = np.asarray(self._runs[index])
        return chosen

    def __repr__(self) -> str:
        runs = f"runs {self._runs.shape}, " * bool(self._runs.ndim)
        return f"Model({runs}{self._ys.shape[-1]} points in {len(self._log)} variables)"

    def _fit(self, run: int) -> _ScaledGP:
        if run not in self._fits:
            at = np.unravel_index(run, self._ys.shape[:-1])
            self._fits[run] = _fit(self._positions(self._xs[at]), self._ys[at].astype(float))
        return self._fits[run]

    def _positions(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            positions = np.where(self._log, np.log(x, dtype=float), x)
        counts = self._space.choice_counts
        flags = [x[..., i, None] == np.arange(counts[i]) for i in np.flatnonzero(counts)]
        return np.concatenate([positions[..., counts == 0], *flags], axis=-1)


class _TooFewValues(ValueError):
    pass


def _fit(x: np.ndarray, y: np.ndarray) -> _ScaledGP:
    """Failures are left out, and so are huge penalties, which would flatten all else."""
    finite = np.isfinite(y) & np.isfinite(x).all(axis=1)
    if (count := finite.sum()) < _LEAST_POINTS:
        raise _TooFewValues(f"a model needs {_LEAST_POINTS} finite values, and there are {count}")
    x = x[finite]
    y = y[finite]
    origin = x[y.argmin()]
    # A variable that never moved says nothing of any other place.
    ranges = np.maximum(np.ptp(x, axis=0), 1e-9 * np.abs(origin) + 1e-300)
    unit = (x - origin) / ranges
    rows, apart = _farthest_first(unit, y.argmin())
    gaps = y / 2 - y.min() / 2  # the whole difference may overflow
    typical = np.quantile(gaps[rows[:apart]], 0.5, method="lower")
    sane = gaps / _PENALTY <= typical
    if typical > 0 and _LEAST_POINTS <= sane.sum() < len(y):
        return _fit(x[sane], y[sane])
    scale = gaps.max() or 1.0
    values = gaps[rows] / scale
    middle = values[:apart].mean()
    deviation = values[:apart].std() or 1.0
    targets = (values - middle) / deviation
    with double_on_cpu():
        gp = _fit_gp(_data(unit[rows[:apart]], targets[:apart]), _data(unit[rows], targets))
    return _ScaledGP(gp, origin, ranges, y.min() + 2 * middle * scale, 2 * deviation * scale)


def _data(x: np.ndarray, y: np.ndarray) -> history_gp.Data:
    return history_gp.Data(padded(x), padded(y), padded(np.ones(len(y), bool)))


def _farthest_first(x: np.ndarray, first: Any) -> tuple[np.ndarray, int]:
    """Rows of `x` (n, d), each the farthest from those before it, and how many lie apart."""
    rows = [first]
    apart = 1
    distances = np.full(len(x), np.inf)
    while len(rows) < min(len(x), _MOST_POINTS):
        distances = np.minimum(distances, np.linalg.norm(x - x[rows[-1]], axis=1))
        distances[rows[-1]] = -1
        rows.append(distances.argmax())
        apart += distances.max() > _APART
    return np.array(rows), int(np.clip(apart, _LEAST_APART, _MOST_APART))


def _predict(fit: _ScaledGP, points: np.ndarray) -> np.ndarray:
    """The mean and deviation (2, m) at `points` (m, d)."""
    with np.errstate(over="ignore"):
        unit = np.clip((points - fit.origin) / fit.ranges, -_FARTHEST, _FARTHEST)
    chunks = np.split(unit, range(_CHUNK, len(unit), _CHUNK))
    with double_on_cpu():
        found = [np.array(_predict_gp(fit.gp, padded(x)))[:, : len(x)] for x in chunks]
    mean, std = np.hstack(found)
    return np.array([fit.offset + fit.scale * mean, fit.scale * std])
