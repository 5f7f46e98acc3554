"""Hyperparameters of scikit-learn's models, on three folds of its diabetes data."""

import functools
from typing import Any

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem


def svr() -> Problem:
    """The logarithms of a support vector regression's C, γ and ε."""
    from sklearn.svm import SVR

    def error(x: np.ndarray) -> float:
        penalty, gamma, epsilon = 10**x
        return _validation_error(SVR(C=penalty, gamma=gamma, epsilon=epsilon), 1.0)

    return Problem(error, moved([(-2, 2), (-4, 1), (-3, 0)], 0.15))


def ard_ridge() -> Problem:
    """The logarithms of a kernel ridge regression's penalty and of each feature's weight."""
    from sklearn.kernel_ridge import KernelRidge

    def error(x: np.ndarray) -> float:
        return _validation_error(KernelRidge(10 ** x[0], kernel="rbf", gamma=1), 10 ** x[1:])

    return Problem(error, moved([(-4, 1)] + [(-3, 0.5)] * 10, 0.15))


def _validation_error(model: Any, weights: np.ndarray | float) -> float:
    features, target, folds = _diabetes()
    features = features * weights
    errors = []
    for train, test in folds:
        predicted = model.fit(features[train], target[train]).predict(features[test])
        errors.append(np.mean((predicted - target[test]) ** 2))
    return np.mean(errors)


@functools.cache
def _diabetes() -> tuple[np.ndarray, np.ndarray, list]:
    from sklearn.datasets import load_diabetes
    from sklearn.model_selection import KFold
    from sklearn.preprocessing import scale

    features, target = map(scale, load_diabetes(return_X_y=True))
    return features, target, list(KFold(3, shuffle=True, random_state=0).split(features))


PROBLEMS = {"svr": svr, "ard_ridge": ard_ridge}
