"""A GP of a run's values in the unit box: a sum of curves, and a part that joins them.

One weight per variable scales its curve and its distances, so that a variable can drop out of
both. It is in NumPy because it is fitted once: every run has another shape, and JAX would compile
for longer than this computes.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.polynomial.legendre import legvander

_STEPS = 40
_DEGREES = np.arange(1, 11)
_KINDS = np.minimum(_DEGREES, 3) - 1  # straight, bent and rough terms each have an amplitude
_SIZES = np.sqrt(2 * _DEGREES + 1) * np.minimum(3 / _DEGREES, 1) / 5
_LOG_WEIGHTS, _LOG_AMPLITUDES, _LOG_NOISE = (-14.0, 6.0), (-8.0, 8.0), (-12.0, 5.0)
_SPARSITY = 1.0  # nats that a variable pays for an inverse length of one box width


class ValueModel(NamedTuple):
    """Legendre terms with `curves` (d, p) as coefficients, plus Matérn 5/2 about `x` (n, d).

    Squared distances have `weights` (d,), and the terms have prior `variances` (d, p). `inverse`
    (n, n) is that of the points' covariance, the `noise` included, in units of `variance`.
    """

    x: np.ndarray
    weights: np.ndarray
    variances: np.ndarray
    noise: float
    inverse: np.ndarray
    coefficients: np.ndarray
    curves: np.ndarray
    mean: float
    variance: float
    loss: float

    def predict(self, x: np.ndarray) -> np.ndarray:
        """The values (m,) at `x` (m, d)."""
        return self._joint(_squares(x, self.x, self.weights)) + self._apart(x).sum(axis=1)

    def exchanged(self, x: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The values (d, m) at `x` (m, d), with each variable in turn taken from `other`."""
        squares, apart = _squares(x, self.x, self.weights), self._apart(x)
        values = apart.sum(axis=1) + (self._apart(other) - apart).T
        for row, weight, old, new, known in zip(
            values, self.weights, x.T, other.T, self.x.T, strict=True
        ):
            change = (new**2 - old**2)[:, None] - 2 * np.outer(new - old, known)
            row += self._joint(squares + weight * change)
        return values

    def _joint(self, squares: np.ndarray) -> np.ndarray:
        return self.mean + _matern(squares)[0] @ self.coefficients

    def _apart(self, x: np.ndarray) -> np.ndarray:
        return np.sum(_terms(x) * self.curves, axis=2)


def fit(x: np.ndarray, y: np.ndarray) -> ValueModel:
    """The likeliest model of `y` (n,) at `x` (n, d)."""
    d, terms = x.shape[1], _terms(x)
    found = scipy.optimize.minimize(
        _loss_and_slopes,
        np.log(np.r_[np.full(d, 1 / d), 1, 1, 0.05, 0.05]),
        args=(x, terms, y),
        jac=True,
        method="L-BFGS-B",
        bounds=[_LOG_WEIGHTS] * d + [_LOG_AMPLITUDES] * 3 + [_LOG_NOISE],
        options={"maxfun": _STEPS, "maxiter": _STEPS, "ftol": 1e-4},
    )
    return _model(found.x, x, terms, y)[0]


def _model(
    logs: np.ndarray, x: np.ndarray, terms: np.ndarray, y: np.ndarray
) -> tuple[ValueModel, np.ndarray]:
    """With the mean and variance at their best, and the Matérn kernel's slopes (n, n)."""
    (weights, amplitudes, (noise,)), n = np.split(np.exp(logs), [-4, -1]), len(y)
    variances = np.outer(weights, amplitudes[_KINDS])
    scaled = (terms * np.sqrt(variances)).reshape(n, -1)
    k, slopes = _matern(_squares(x, x, weights))
    factor = scipy.linalg.cho_factor(k + scaled @ scaled.T + noise * np.eye(n))
    inverse = scipy.linalg.cho_solve(factor, np.eye(n))
    mean = np.sum(inverse @ y) / inverse.sum()
    coefficients = inverse @ (y - mean)
    curves = variances * np.tensordot(coefficients, terms, 1)
    variance = max((y - mean) @ coefficients / n, 1e-300)
    loss = n / 2 * np.log(variance) + np.log(np.diag(factor[0])).sum()
    loss += _SPARSITY * np.sqrt(weights).sum()
    fitted = inverse, coefficients, curves, mean, variance, loss
    return ValueModel(x, weights, variances, noise, *fitted), slopes


def _loss_and_slopes(
    logs: np.ndarray, x: np.ndarray, terms: np.ndarray, y: np.ndarray
) -> tuple[float, np.ndarray]:
    model, slopes = _model(logs, x, terms, y)
    outer = np.outer(model.coefficients, model.coefficients)
    by_kernel = (model.inverse - outer / model.variance) / 2
    by_term = model.variances * np.sum(np.tensordot(by_kernel, terms, 1) * terms, axis=0)
    by_square = by_kernel * slopes
    by_weight = 2 * (by_square.sum(axis=1) @ x**2 - np.sum(by_square @ x * x, axis=0))
    by_weight = by_weight * model.weights + _SPARSITY / 2 * np.sqrt(model.weights)
    return model.loss, np.r_[
        by_weight + by_term.sum(axis=1),
        np.bincount(_KINDS, by_term.sum(axis=0)),
        np.trace(by_kernel) * model.noise,
    ]


def _terms(x: np.ndarray) -> np.ndarray:
    """(n, d, p) of `x` (n, d)."""
    return legvander(2 * x - 1, _DEGREES[-1])[..., 1:] * _SIZES


def _squares(a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (a**2 @ weights)[:, None] + b**2 @ weights - 2 * (a * weights) @ b.T


def _matern(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel, and its slope in the squared distance."""
    r = np.sqrt(5 * np.maximum(squares, 0))
    decay = np.exp(-r)
    near = (1 + r) * decay
    return near + r * r / 3 * decay, -5 / 6 * near
