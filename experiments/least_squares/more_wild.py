"""The 22 least-squares functions of Moré and Wild, in the 37 sizes of their benchmark.

"Benchmarking derivative-free optimization algorithms", SIAM J. Optim. 20 (2009). Most functions,
and the measurements, are from Moré, Garbow and Hillstrom, ACM Trans. Math. Software 7 (1981).
"""

from collections.abc import Callable

import numpy as np
from numpy import arange, exp

Residuals = Callable[[np.ndarray], np.ndarray]

# fmt: off
_BARD = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
_KOWALIK_U = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
_KOWALIK = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
_MEYER = np.array([
    34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307,
    2872,
])
_OSBORNE_1 = np.array([
    844, 908, 932, 936, 925, 908, 881, 850, 818, 784, 751, 718, 685, 658, 628, 603, 580, 558, 538,
    522, 506, 490, 478, 467, 457, 448, 438, 431, 424, 420, 414, 411, 406,
]) / 1e3
_OSBORNE_2 = np.array([
    1366, 1191, 1112, 1013, 991, 885, 831, 847, 786, 725, 746, 679, 608, 655, 616, 606, 602, 626,
    651, 724, 649, 649, 694, 644, 624, 661, 612, 558, 533, 495, 500, 423, 395, 375, 372, 391, 396,
    405, 428, 429, 523, 562, 607, 653, 672, 708, 633, 668, 645, 632, 591, 559, 597, 625, 739, 710,
    729, 720, 636, 581, 428, 292, 162, 98, 54,
]) / 1e3
# fmt: on


def linear(x: np.ndarray) -> np.ndarray:
    return np.pad(x, (0, 45 - len(x))) - 2 * x.sum() / 45 - 1


def rank_one(x: np.ndarray) -> np.ndarray:
    return arange(1, 36) * (arange(1, 8) @ x) - 1


def rank_one_with_zeros(x: np.ndarray) -> np.ndarray:
    return np.append(arange(34), 0) * (arange(2, 7) @ x[1:-1]) - 1


def rosenbrock(x: np.ndarray) -> np.ndarray:
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def helical_valley(x: np.ndarray) -> np.ndarray:
    turn = (np.arctan2(x[1], x[0]) / (2 * np.pi) + 0.25) % 1 - 0.25
    return np.array([10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def powell_singular(x: np.ndarray) -> np.ndarray:
    a, b, c, d = x
    return np.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def freudenstein_roth(x: np.ndarray) -> np.ndarray:
    a, b = x
    return np.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((1 + b) * b - 14) * b])


def bard(x: np.ndarray) -> np.ndarray:
    u = arange(1, 16)
    return _BARD - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def kowalik_osborne(x: np.ndarray) -> np.ndarray:
    u = _KOWALIK_U
    return _KOWALIK - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


def meyer(x: np.ndarray) -> np.ndarray:
    return x[0] * exp(x[1] / (45 + 5 * arange(1, 17) + x[2])) - _MEYER


def watson(x: np.ndarray) -> np.ndarray:
    t = arange(1, 30) / 29
    polynomial = np.polynomial.Polynomial(x)
    misfit = polynomial.deriv()(t) - polynomial(t) ** 2 - 1
    return np.append(misfit, [x[0], x[1] - x[0] ** 2 - 1])


def box_3d(x: np.ndarray) -> np.ndarray:
    t = arange(1, 11) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def jennrich_sampson(x: np.ndarray) -> np.ndarray:
    i = arange(1, 11)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def brown_dennis(x: np.ndarray) -> np.ndarray:
    t = arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + np.sin(t) * x[3] - np.cos(t)) ** 2


def chebyquad(x: np.ndarray) -> np.ndarray:
    integrals = [0 if i % 2 else 1 / (1 - i**2) for i in range(1, len(x) + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(axis=0)[1:] - integrals


def brown_almost_linear(x: np.ndarray) -> np.ndarray:
    return np.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def osborne_1(x: np.ndarray) -> np.ndarray:
    t = 10 * arange(33)
    return _OSBORNE_1 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def osborne_2(x: np.ndarray) -> np.ndarray:
    t = arange(65) / 10
    peaks = exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]
    return _OSBORNE_2 - x[0] * exp(-t * x[4]) - peaks


def bdqrtic(x: np.ndarray) -> np.ndarray:
    bands = np.correlate(x[:-1] ** 2, [1, 2, 3, 4]) + 5 * x[-1] ** 2
    return np.append(3 - 4 * x[:-4], bands)


def cube(x: np.ndarray) -> np.ndarray:
    return np.append(x[0] - 1, 10 * (x[1:] - x[:-1] ** 3))


def mancino(x: np.ndarray) -> np.ndarray:
    i = arange(1, len(x) + 1)
    v = np.sqrt(x[:, None] ** 2 + i[:, None] / i)
    waves = v * (np.sin(np.log(v)) ** 5 + np.cos(np.log(v)) ** 5)
    return 1400 * x + (i - 50) ** 3 + waves.sum(axis=1)


def heart(x: np.ndarray) -> np.ndarray:
    """The first four moments of two dipoles in the complex plane."""
    strengths = x[:2] + 1j * x[2:4]
    places = x[4:6] + 1j * x[6:]
    moments = places ** arange(4)[:, None] @ strengths
    misfit = moments - np.array([-0.69 - 0.044j, -1.57 - 1.31j, -2.65 + 2j, -12.6 + 9.48j])
    return np.append(misfit.real, misfit.imag)


_STANDARD_STARTS: list[tuple[Residuals, list[float] | np.ndarray]] = [
    (linear, [1] * 9),
    (rank_one, [1] * 7),
    (rank_one_with_zeros, [1] * 7),
    (rosenbrock, [-1.2, 1]),
    (helical_valley, [-1, 0, 0]),
    (powell_singular, [3, -1, 0, 1]),
    (freudenstein_roth, [0.5, -2]),
    (bard, [1, 1, 1]),
    (kowalik_osborne, [0.25, 0.39, 0.415, 0.39]),
    (meyer, [0.02, 4000, 250]),
    *((watson, [0.5] * d) for d in (6, 9, 12)),
    (box_3d, [0, 10, 20]),
    (jennrich_sampson, [0.3, 0.4]),
    (brown_dennis, [25, 5, -5, -1]),
    *((chebyquad, arange(1, d + 1) / (d + 1)) for d in range(6, 12)),
    (brown_almost_linear, [0.5] * 10),
    (osborne_1, [0.5, 1.5, -1, 0.01, 0.02]),
    (osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5]),
    *((bdqrtic, [1] * d) for d in (8, 10, 11, 12)),
    *((cube, [0.5] * d) for d in (5, 6, 8)),
    *((mancino, -8.710996e-4 * mancino(np.zeros(d))) for d in (5, 8, 10, 12)),
    (heart, [-0.3, -0.39, 0.3, -0.344, -1.2, 2.69, 1.59, -1.5]),
]
MORE_WILD = {
    f"{function.__name__}_{len(start)}": (function, np.array(start, float))
    for function, start in _STANDARD_STARTS
}
