"""`ceda-gp` with the plain preset in NumPy and SciPy: the speed baseline, and a cross-check.

It shares no code with the package. It is vectorised, uses analytic gradients and warm starts, and
stops a fit once a step gains less than the package's tolerance.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import minimize
from scipy.special import softmax

from cedagp_jax.algorithms.paper.settings import PRESETS, Config, Params

CONFIG = Config(training_size=270)
PARAMS = Params(**{k: v for k, v in PRESETS["plain"].items() if k in Params._fields})
SIZE = CONFIG.population
ELITES = CONFIG.elites
SELECTED = CONFIG.selected


def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    exponent = 2 * a @ b.T
    exponent -= (a * a).sum(1)[:, None]
    exponent -= (b * b).sum(1)
    return np.exp(exponent, out=exponent)


class GP:
    def __init__(self, x: np.ndarray, y: np.ndarray, logs: np.ndarray | None) -> None:
        self.centre = x.mean(0)
        self.spread = x.std(0) + 1e-300
        self.level = y.mean()
        self.scale = y.std() + 1e-300
        self.x = (x - self.centre) / self.spread
        self.y = (y - self.level) / self.scale
        self.prior = np.log(np.r_[1, np.full(x.shape[1], np.sqrt(2 * x.shape[1])), 0.01])
        start = self.prior if logs is None else np.r_[logs[:-1], max(logs[-1], np.log(1e-6))]
        options = {"maxfun": CONFIG.fit_steps - 1, "ftol": 0.5 / len(y) / 4}
        self.logs = minimize(self.loss, start, jac=True, method="L-BFGS-B", options=options).x
        self.factorise(self.logs)

    def factorise(self, logs: np.ndarray) -> tuple[np.ndarray, bool]:
        self.variance = np.exp(logs[0])
        self.lengths = np.exp(logs[1:-1])
        self.z = self.x / self.lengths
        signal = self.variance * correlation(self.z, self.z)
        noise = np.exp(logs[-1]) + PARAMS.noise_floor * self.variance
        self.factor, failed = lapack.dpotrf(signal + noise * np.eye(len(signal)), lower=True)
        self.weights = lapack.dpotrs(self.factor, self.y, lower=True)[0]
        return signal, bool(failed)

    def loss(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        signal, failed = self.factorise(logs)
        if failed:
            return 1e10, np.zeros_like(logs)
        half = lapack.dpotri(self.factor, lower=True)[0]
        outer = np.outer(self.weights, self.weights) - half - half.T + np.diag(np.diag(half))
        weighted = outer * signal
        trace = np.trace(outer)
        by_length = 2 * (weighted.sum(1) @ self.z**2 - (self.z * (weighted @ self.z)).sum(0))
        by_variance = (weighted.sum() + trace * PARAMS.noise_floor * self.variance) / 2
        uneven = np.r_[0, logs[1:-1] - logs[1:-1].mean(), 0]
        away = logs - self.prior
        pull = PARAMS.length_pull * uneven + PARAMS.scale_pull * away
        penalty = (PARAMS.length_pull * uneven @ uneven + PARAMS.scale_pull * away @ away) / 2
        misfit = self.y @ self.weights / 2 + np.log(np.diag(self.factor)).sum()
        return misfit + penalty, pull - np.r_[by_variance, by_length, trace * np.exp(logs[-1]) / 2]

    def scores(self, x: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        """Eq. 1; `y` holds exact values, and NaN where there is none."""
        cross = self.variance * correlation((x - self.centre) / self.spread / self.lengths, self.z)
        mean = self.level + self.scale * (cross @ self.weights)
        white = blas.dtrsm(1.0, self.factor, cross.T, lower=True, overwrite_b=True)
        std = self.scale * np.sqrt(
            np.maximum(self.variance - np.einsum("ij,ij->j", white, white), 0)
        )
        scores = PARAMS.alpha * mean + PARAMS.beta * std
        return scores if y is None else np.where(np.isnan(y), scores, PARAMS.alpha * y)


def fit_mixture(x: np.ndarray, anchor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    pooled = (x - anchor).T @ (x - anchor) / len(x)
    along = x[:, x.var(0).argmax()]
    joint = -2 * ((along - along.mean()) / (along.std() + 1e-300) - np.array([[-1], [1]])) ** 2
    for _ in range(CONFIG.em_steps + 1):
        shares = softmax(joint, axis=0) + 1e-16
        counts = shares.sum(1)
        means = shares @ x / counts[:, None]
        away = x - means[:, None]
        scatters = (away * shares[..., None]).mT @ away + PARAMS.shrinkage * pooled
        covariances = scatters / (counts + PARAMS.shrinkage)[:, None, None]
        factors = np.linalg.cholesky(
            covariances + np.eye(x.shape[1]) * (1e-13 * covariances + 1e-32)
        )
        volumes = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(1)
        joint = (np.log(counts) - volumes)[:, None] - (np.linalg.solve(factors, away.mT) ** 2).sum(
            1
        ) / 2
    return counts / counts.sum(), means, factors


def halves_by_loadings(x: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(-np.abs(np.linalg.eigh(np.cov(x.T))[1][:, -1]))
    return np.array_split(order, 2)


def ceda_gp(fun: Callable[[np.ndarray], np.ndarray], d: int, seed: int) -> float:
    """The best exact value of `fun`, which maps (n, d) points of the unit box to (n,)."""
    rng = np.random.default_rng(seed)
    xs = rng.uniform(size=(2 * SIZE, d))
    ys = fun(xs)
    second = xs[:SIZE]
    exact = ys[:SIZE]
    first = xs[SIZE:][np.argsort(ys[SIZE:])[:SELECTED]]
    model = GP(xs[: CONFIG.training_size], ys[: CONFIG.training_size], None)
    scores = exact
    anchor = np.full(d, 0.5)
    groups = np.array_split(np.arange(d), 2)
    for generation in range(1, CONFIG.generations + 1):
        rows = np.argsort(scores)[:SELECTED]
        best = np.argmin(ys)
        selected = second[rows]
        elites = second[rows[:ELITES]]
        elite_values = exact[rows[:ELITES]]
        if ys[best] not in elite_values:
            elites[-1] = xs[best]
            elite_values[-1] = ys[best]
        weights, means, factors = fit_mixture(selected, anchor)
        anchor = weights @ means
        picks = rng.choice(2, SIZE - ELITES, p=weights)
        draws = means[:, None] + rng.normal(size=(SIZE - ELITES, d)) @ factors.mT
        second = np.vstack([np.clip(draws[picks, np.arange(len(picks))], 0, 1), elites])
        exact = np.r_[np.full(SIZE - ELITES, np.nan), elite_values]
        scores = model.scores(second, exact)

        draws = rng.normal(first.mean(0), first.std(0), (SIZE - 2 * ELITES, d))
        candidates = np.vstack([np.clip(draws, 0, 1), elites, first[:ELITES]])
        context = xs[best]
        bests = []
        for group in groups:
            complete = np.tile(context, (SIZE, 1))
            complete[:, group] = candidates[:, group]
            turn = model.scores(complete)
            first[:, group] = complete[np.argsort(turn)[:SELECTED]][:, group]
            bests.append(context := complete[np.argmin(turn[: len(draws)])])

        rebuild = generation % CONFIG.interval == 0
        top = np.argmin(scores[: SIZE - ELITES])
        paid = np.r_[top, np.delete(np.arange(SIZE), top)[: SELECTED * rebuild]]
        batch = np.vstack([second[paid], *bests, first[: ELITES * rebuild]])
        values = fun(batch)
        exact[paid] = values[: len(paid)]
        scores[paid] = PARAMS.alpha * values[: len(paid)]
        xs = np.vstack([batch, xs])
        ys = np.r_[values, ys]
        if rebuild:
            model = GP(xs[: CONFIG.training_size], ys[: CONFIG.training_size], model.logs)
            scores = model.scores(second, exact)
            groups = halves_by_loadings(selected)
    return float(ys.min())
