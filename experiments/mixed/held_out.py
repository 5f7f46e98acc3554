"""The problems that no setting was chosen on."""

import functools
import warnings

import numpy as np
from scipy import ndimage, signal
from scipy.optimize import rosen

from cedagp_jax import Choice, Integer, Problem, Real
from experiments.mixed.tuning import Point, numbered

_SCALERS = ["StandardScaler", "MinMaxScaler", "RobustScaler"]


def func_3c(x: Point) -> float:
    """Func-3C (Ru et al., 2020), without its noise: three categories pick the terms of a sum."""
    a = x["a"]
    b = x["b"]
    valley = rosen([a, b]) / 300
    camel = (4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4) / 10
    misses = [1.5, 2.25, 2.625] - a / 2 * (1 - (b / 2) ** np.arange(1, 4))
    beale = misses @ misses / 50
    terms = (
        [valley, camel, beale],
        [valley, camel, beale, beale, beale],
        [5 * camel, 2 * valley, 2 * beale, 3 * beale],
    )
    return float(sum(each[x[f"h{i}"]] for i, each in enumerate(terms)))


def ackley_3c(x: Point) -> float:
    """Ackley-3C (Ru et al., 2020): three of four variables are 17 levels without an order."""
    z = np.array([x["z"], *(x[f"h{i}"] / 8 - 1 for i in range(3))])
    funnel = 20 - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2)))
    return float(funnel + np.e - np.exp(np.mean(np.cos(2 * np.pi * z))))


def svr(x: Point) -> float:
    """The share of held-out variance in the diabetes data that a support vector machine misses.

    Which parameters count depends on the kernel.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm import NuSVR

    own = {"linear": [], "rbf": ["gamma"], "sigmoid": ["gamma", "coef0"]}
    names = ["kernel", "C", "nu", *own.get(x["kernel"], ["gamma", "coef0", "degree"])]
    features, y = _scaled("diabetes", x["scaler"])
    y = (y - y.mean()) / y.std()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = NuSVR(max_iter=3000, **{name: x[name] for name in names})
        model.fit(features[::2], y[::2])
    return 1 - model.score(features[1::2], y[1::2])


def neighbours(x: Point) -> float:
    """The Brier score of nearest neighbours on held-out breast cancer data."""
    from scipy.spatial.distance import cdist

    features, y = _scaled("breast_cancer", x["scaler"])
    if x["reduction"] == "components":
        centred = features - features[::2].mean(axis=0)
        features = centred @ np.linalg.svd(centred[::2], full_matrices=False)[2][: x["kept"]].T
    elif x["reduction"] == "correlation":
        strengths = np.abs(np.corrcoef(y[::2], features[::2].T)[0, 1:])
        features = features[:, np.argsort(-strengths)[: x["kept"]]]
    distances = cdist(features[1::2], features[::2], x["metric"])
    nearest = np.argsort(distances, axis=1)[:, : x["count"]]
    weights = (np.take_along_axis(distances, nearest, axis=1) + 1e-9) ** -x["power"]
    return float(np.mean((np.average(y[::2][nearest], 1, weights) - y[1::2]) ** 2))


@functools.cache
def _scaled(data: str, scaler: str) -> tuple[np.ndarray, np.ndarray]:
    from sklearn import datasets, preprocessing

    raw = {"scaled": False} if data == "diabetes" else {}
    features, y = getattr(datasets, f"load_{data}")(return_X_y=True, **raw)
    return getattr(preprocessing, scaler)().fit(features[::2]).transform(features), y


_SENSOR_NOISE = 0.01 * np.random.default_rng(0).normal(size=300)


def controller(x: Point) -> float:
    """The tracking error and wear of a saturating PID loop, whose structure is chosen too."""
    lags = [0.0] * 3
    integral = filtered = last = cost = 0.0
    for step, noise in enumerate(_SENSOR_NOISE.tolist()):
        measured = lags[2] + noise
        error = 1 - measured
        watched = error if x["derivative"] == "error" else -measured
        slope = (watched - filtered) / (x["filter"] + 0.1) if x["derivative"] != "none" else 0.0
        filtered += 0.1 * slope
        wanted = x["gain"] * (x["weight"] - measured + x["lead"] * slope) + integral
        drive = min(max(wanted, -0.2), 1.6)
        if x["windup"] != "freeze" or drive == wanted:
            integral += 0.1 * x["gain"] * error / x["reset"]
        if x["windup"] == "track":
            integral += 0.1 * (drive - wanted) / x["tracking"]
        elif x["windup"] == "clamp":
            integral = min(max(integral, -0.2), 1.6)
        sources = [drive - 0.4 * (step >= 150), *lags[:2]]
        lags = [
            lag + 0.1 * (new - lag) / t
            for lag, new, t in zip(lags, sources, (3, 1, 0.5), strict=True)
        ]
        cost += 0.1 * abs(1 - lags[2]) + 0.02 * abs(drive - last)
        last = drive
    return cost


_TIMES = np.linspace(0, 1, 600)
_CLEAN = np.sin(2 * np.pi * (3 + 9 * _TIMES) * _TIMES) + np.exp(-(((_TIMES - 0.3) / 0.02) ** 2))
_HUM = 0.5 * np.sin(2 * np.pi * 43 * _TIMES)
_MEASURED = _CLEAN + _HUM + 0.1 * np.random.default_rng(1).standard_t(1.5, 600)


def denoising(x: Point) -> float:
    """log10 of what is left of hum and spikes in a chirp, after two filters of chosen kinds."""
    y = _MEASURED
    if x["despiking"] != "none":
        smooth = (ndimage.uniform_filter1d if x["despiking"] == "mean" else ndimage.median_filter)(
            y, x["window"]
        )
        y = (
            np.where(abs(y - smooth) > x["limit"], smooth, y)
            if x["despiking"] == "gate"
            else smooth
        )
    ripples = {"cheby1": ["rp"], "cheby2": ["rs"], "ellip": ["rp", "rs"]}.get(x["family"], [])
    design = {"btype": "low", "ftype": x["family"], "output": "sos"}
    sections = signal.iirfilter(x["order"], x["cutoff"], **design, **{k: x[k] for k in ripples})
    y = signal.sosfiltfilt(sections, y, padtype=x["padding"])
    return float(np.log10(np.mean((y - _CLEAN) ** 2)))


# E1, E2 and G12 in GPa, Poisson's ratio, and the price per millimetre.
_FIBRES = {
    "carbon": (138, 9, 7.1, 0.3, 8),
    "stiff carbon": (290, 6, 4.8, 0.25, 22),
    "glass": (43, 9, 4.5, 0.27, 1.3),
    "aramid": (76, 5.5, 2.3, 0.34, 5),
    "flax": (22, 4, 1.8, 0.35, 0.8),
}


def laminate(x: Point) -> float:
    """The price of a symmetric plate of four angle plies, more if it buckles or is too thick."""
    bending = np.zeros(3)  # D11, D22 and D12 + 2 D66
    below = price = 0.0
    for ply in range(4):
        along, across, shear, poisson, cost = _FIBRES[x[f"fibre{ply}"]]
        q11, q22, q12 = np.array([along, across, poisson * across]) / (
            1 - poisson**2 * across / along
        )
        c2 = np.cos(np.radians(x[f"angle{ply}"])) ** 2
        s2 = 1 - c2
        mixed = q12 + 2 * shear
        turned = [
            q11 * c2**2 + 2 * mixed * c2 * s2 + q22 * s2**2,
            q11 * s2**2 + 2 * mixed * c2 * s2 + q22 * c2**2,
            3 * (q11 + q22) * c2 * s2 + mixed * (1 - 6 * c2 * s2),
        ]
        above = below + x[f"mm{ply}"]
        bending += 2 / 3 * (above**3 - below**3) * np.array(turned)
        price += cost * x[f"mm{ply}"]
        below = above
    m2, n2 = np.meshgrid((np.arange(1, 6) / 0.5) ** 2, (np.arange(1, 4) / 0.25) ** 2)
    load = np.min(
        (bending[0] * m2**2 + 2 * bending[2] * m2 * n2 + bending[1] * n2**2) / (m2 + n2 / 4)
    )
    return float(price * max(2e4 / load, 1) * max(below / 2, 1) ** 3)


PROBLEMS = {
    "func-3c": Problem(
        func_3c,
        {"a": Real(-2, 2), "b": Real(-2, 2)}
        | {f"h{i}": Choice(range(count)) for i, count in enumerate((3, 5, 4))},
    ),
    "ackley-3c": Problem(ackley_3c, numbered("h", 3, Choice(range(17))) | {"z": Real(-0.4, 1.6)}),
    "svr": Problem(
        svr,
        {
            "kernel": Choice(["linear", "poly", "rbf", "sigmoid"]),
            "scaler": Choice(_SCALERS),
            "C": Real(1e-3, 1e2, log=True),
            "nu": Real(0.05, 1),
            "gamma": Real(1e-4, 1, log=True),
            "coef0": Real(-1, 2),
            "degree": Integer(2, 5),
        },
    ),
    "neighbours": Problem(
        neighbours,
        {
            "scaler": Choice([*_SCALERS, "MaxAbsScaler", "Normalizer"]),
            "reduction": Choice(["none", "components", "correlation"]),
            "metric": Choice(["euclidean", "cityblock", "chebyshev", "cosine", "canberra"]),
            "kept": Integer(2, 30),
            "count": Integer(1, 100, log=True),
            "power": Real(0, 12),
        },
    ),
    "controller": Problem(
        controller,
        {
            "windup": Choice(["none", "freeze", "clamp", "track"]),
            "derivative": Choice(["none", "error", "measurement"]),
            "gain": Real(0.1, 30, log=True),
            "reset": Real(0.3, 50, log=True),
            "lead": Real(0.01, 5, log=True),
            "filter": Real(0.01, 3, log=True),
            "tracking": Real(0.1, 30, log=True),
            "weight": Real(0, 1),
        },
    ),
    "denoising": Problem(
        denoising,
        {
            "despiking": Choice(["none", "median", "mean", "gate"]),
            "family": Choice(["butter", "bessel", "cheby1", "cheby2", "ellip"]),
            "padding": Choice(["odd", "even", "constant"]),
            "window": Integer(3, 31, step=2),
            "limit": Real(0.05, 5, log=True),
            "order": Integer(1, 8),
            "cutoff": Real(0.02, 0.6, log=True),
            "rp": Real(0.01, 3, log=True),
            "rs": Real(10, 80),
        },
    ),
    "laminate": Problem(
        laminate,
        numbered("fibre", 4, Choice(list(_FIBRES)))
        | numbered("angle", 4, Real(0, 90))
        | numbered("mm", 4, Real(0.1, 1.5)),
    ),
}
