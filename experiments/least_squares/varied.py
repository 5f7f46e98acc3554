"""Seeded fits whose bounds, scales and weights vary, each beside its textbook answer."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

import cedagp_jax
from experiments.least_squares.errors import linearised

BOUNDS = ("tight", "huge", "open", "log")
COLUMNS = ["Linear, at the minimum", "Others", "Errors given", "Largest deviation", "Withheld"]
COLUMNS += ["Because", "Untrue reasons"]
EVALUATIONS_PER_PARAMETER = 50


class Curve(NamedTuple):
    """A `model` of parameters and times, its `usual` parameters, and the `span` of its times."""

    model: Callable[[Any, np.ndarray], np.ndarray]
    usual: tuple[float, ...]
    span: tuple[float, float]
    linear: bool = False


def _polynomial(p: Any, t: np.ndarray) -> np.ndarray:
    return sum(each * t**power for power, each in enumerate(p))


CURVES = {
    "line": Curve(_polynomial, (1, 2), (0, 4), linear=True),
    "line in years": Curve(_polynomial, (300, 0.5), (1990, 2029), linear=True),
    "parabola": Curve(_polynomial, (1, 2, 0.5), (0, 4), linear=True),
    "parabola in years": Curve(_polynomial, (4e4, -40, 0.01), (1990, 2029), linear=True),
    "cubic": Curve(_polynomial, (5, 1, -0.3, 0.02), (0, 12), linear=True),
    "saturation": Curve(lambda p, t: p[0] * t / (p[1] + t), (3, 1), (0.1, 6)),
    "decay": Curve(lambda p, t: p[0] + p[1] * np.exp(-p[2] * t), (0.5, 2.5, 1.3), (0, 4)),
    "logistic": Curve(lambda p, t: p[0] / (1 + np.exp(p[1] - p[2] * t)), (5, 3, 1), (0, 8)),
    "peak": Curve(
        lambda p, t: p[0] + p[1] * np.exp(-(((t - p[2]) / p[3]) ** 2)), (0.5, 3, 4, 2), (0, 9)
    ),
}


class Case(NamedTuple):
    """A fit's `residuals`, their `solution` without bounds, and the `arguments` of `minimize`."""

    curve: str
    kind: str
    residuals: Callable[[np.ndarray], np.ndarray]
    solution: np.ndarray
    arguments: dict[str, Any]


def case(seed: int) -> Case:
    """Parameters come in units from 1e-6 to 1e6, and an offset may be far below its error."""
    random = np.random.default_rng(seed)
    name = list(CURVES)[seed % len(CURVES)]
    kind = BOUNDS[seed % len(BOUNDS)]
    curve = CURVES[name]
    count = random.integers(20, 80)
    t = np.linspace(*curve.span, count)
    d = len(curve.usual)
    true = np.array(curve.usual) * random.uniform(0.7, 1.4, 1 if "years" in name else d)
    units = 10 ** random.uniform(-6, 6, d) if random.random() < 0.5 else np.ones(d)
    sigma = np.std(curve.model(true, t)) * 10 ** random.uniform(-3, -1)
    sigmas = sigma * (random.uniform(0.3, 3, count) if random.random() < 0.5 else 1)
    data = curve.model(true, t) + sigmas * random.normal(size=count)
    weights = 10 ** random.uniform(-3, 3) * sigma / sigmas * np.ones(count)
    if random.random() < 0.25:
        weights[random.permutation(count)[: count // 2]] = 0

    def residuals(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return weights * (curve.model(x / units, t) - data)

    tolerances = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    best = least_squares(lambda p: residuals(p * true * units), np.ones(d), "cs", **tolerances).x
    best = best * true
    sizes = np.abs(true * units)
    if name in ("line", "parabola", "cubic", "decay", "peak") and random.random() < 0.4:
        small = sigma * 10 ** random.uniform(-4, -1) * random.choice([1, 1, 1, -1])
        data = data - best[0] + small
        best[0] = small
    signs = np.sign(true)
    solution = best * units * signs
    units = units * signs
    guess = sizes * random.uniform(0.7, 1.4, d)
    if curve.linear and random.random() < 0.5:
        guess = np.abs(units)
    wide = np.maximum(sizes, np.abs(solution))
    arguments = {
        "tight": {"bounds": np.c_[0 * wide, wide * random.uniform(1.5, 4, d)]},
        "huge": {"bounds": np.c_[-1e7 * wide * random.integers(2), 1e7 * wide], "x0": guess},
        "open": {"bounds": [(-np.inf, np.inf)] * d, "x0": guess},
        "log": {"bounds": np.c_[1e-8 * wide, 100 * wide], "log_scale": True},
    }[kind]
    if kind == "log" and not curve.linear:
        arguments["x0"] = guess
    return Case(name, kind, residuals, solution, arguments)


def textbook(fit: Case, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """What `linearised` makes of the exact Jacobian at `x`, from complex steps."""
    steps = 1e-30 * np.abs(fit.solution)
    slopes = np.array([fit.residuals(x + 1j * step).imag for step in np.diag(steps)]).T / steps
    low, high = np.array(fit.arguments["bounds"]).T
    return linearised(slopes, fit.residuals(x), low - x, high - x)


def search(seed: int) -> Any:
    fit = case(seed)
    budget = EVALUATIONS_PER_PARAMETER * len(fit.solution)
    return cedagp_jax.minimize(
        fit.residuals, max_evals=budget, seed=seed, residuals=True, **fit.arguments
    )


def judged(seed: int, result: Any) -> dict[str, Any]:
    """The ratios of `result`'s errors to the textbook's, its caveats, and how many are untrue."""
    fit = case(seed)
    errors, bound, _ = textbook(fit, result.x)
    least = textbook(fit, fit.solution)[2]
    reached = bool(result.fun <= 1.001 * least)
    low, high = np.nan_to_num(fit.arguments["bounds"]).T
    true = {
        "on its lower bound": (bound & (result.x < (low + high) / 2)) | (result.x == low),
        "on its upper bound": (bound & (result.x > (low + high) / 2)) | (result.x == high),
        "not identified": ~(errors < 100 * np.abs(fit.solution)) & (not reached),
        "not at a minimum": np.full(len(bound), not reached),
        "too few evaluations near the best point": np.ones(len(bound), bool),
    }
    return {
        "kind": fit.kind,
        "linear": CURVES[fit.curve].linear,
        "reached": reached,
        "ratios": (result.standard_errors / errors).tolist(),
        "caveats": result.caveats,
        "untrue": sum(
            bool(why) and not (why in true and true[why][i]) for i, why in enumerate(result.caveats)
        ),
    }


def summary(fits: list[dict[str, Any]]) -> list[str]:
    """The `COLUMNS`, for some fits as they were `judged`."""
    off = np.abs(np.concatenate([fit["ratios"] for fit in fits]) - 1)
    reasons = Counter(why for fit in fits for why in fit["caveats"] if why)
    reached = [[fit["reached"] for fit in fits if fit["linear"] == kind] for kind in (True, False)]
    return [
        *(f"{sum(each)} of {len(each)}" for each in reached),
        str(np.isfinite(off).sum()),
        f"{np.nanmax(off):.1%}",
        f"{np.isnan(off).mean():.1%}",
        "; ".join(f"{why} ({count})" for why, count in reasons.most_common()),
        str(sum(fit["untrue"] for fit in fits)),
    ]
