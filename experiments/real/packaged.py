"""Problems that other packages compute: CEC 2011 by minionpy, and tunings of scikit-learn."""

import functools
from typing import Any

import numpy as np

from experiments.suites import Problem

# minionpy's numbers.
CEC_2011 = {
    "fm_sound": 1,
    "lennard_jones10": 2,
    "tersoff_B": 5,
    "tersoff_C": 6,
    "radar_code": 7,
    "antenna_array": 10,
    "dispatch6": 13,
    "dispatch13": 14,
    "dispatch15": 15,
}


def cec_2011(number: int) -> Problem:
    from minionpy import CEC2011Functions

    batch = CEC2011Functions(number)
    return Problem(lambda x: batch([x.tolist()])[0], list(zip(batch.lb, batch.ub, strict=True)))


def svr() -> Problem:
    """The logarithms of a support vector regression's C, γ and ε."""
    from sklearn.svm import SVR

    def error(x: np.ndarray) -> float:
        penalty, gamma, epsilon = 10**x
        return _validation_error(SVR(C=penalty, gamma=gamma, epsilon=epsilon), 1.0)

    return Problem(error, [(-2, 2), (-4, 1), (-3, 0)])


def ard_ridge() -> Problem:
    """The logarithms of a kernel ridge regression's penalty and of each feature's weight."""
    from sklearn.kernel_ridge import KernelRidge

    def error(x: np.ndarray) -> float:
        return _validation_error(KernelRidge(10 ** x[0], kernel="rbf", gamma=1), 10 ** x[1:])

    return Problem(error, [(-4, 1)] + [(-3, 0.5)] * 10)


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
