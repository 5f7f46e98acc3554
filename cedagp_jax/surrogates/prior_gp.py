"""A GP whose mean and kernel are a network's, learned from earlier runs. Points are in [0, 1]^d.

    w((y − y*) / δ) = b + m(x) + s(x) g(x)
    cov g = φ(x)ᵀ W φ(x′) + v M52(‖z(x) − z(x′)‖) + noise,    z = (Ax, φ(x)) / λ

The network gives the mean m, the scale s and the features φ. A run has its own best value y*, unit
δ and level b, so neither its scale nor its offset matters. Each `OutputWarp` w has its own GP.
"""

import enum
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics.signatures import full_precision, shapes
from cedagp_jax.surrogates import core
from cedagp_jax.surrogates.gp import Prediction
from cedagp_jax.surrogates.kernels import matern52
from cedagp_jax.surrogates.scaling import without_penalties

HEADS = 3  # a network's outputs that are no features: a mean for each warp, and log s
_WIDTHS = (96, 96, HEADS + 32)
_UNITS = (-6, 4, 96)  # the decades of a run's range of values that δ spans, in so many steps
_PLAY = 0.1  # of the mean, which may be off by as much between two steps of δ
_DEGREES = 6  # of freedom: a run's variance is uncertain too, so its values are Student's t
_NOISE_FLOOR = 1e-5
_PLAIN_LENGTH = 0.3  # in diagonals of the box


class OutputWarp(enum.IntEnum):
    """w(u) = u suits smooth sums of squares. log(1 + u), with s = 1, suits cliffs and walls."""

    LINEAR = 0
    LOG = 1


class Perceptron(NamedTuple):
    """The default network, from a point (d,) to its outputs. Each layer is weights and biases."""

    layers: tuple[tuple[Array, Array], ...]

    def __call__(self, x: Array) -> Array:
        hidden = 4 * x - 2
        for weights, biases in self.layers[:-1]:
            hidden = jax.nn.silu(hidden @ weights + biases)
        weights, biases = self.layers[-1]
        return hidden @ weights + biases


class KernelWeights(NamedTuple):
    """A row for each warp: A, the `mixing` (d, d), and the logarithms of the rest.

    Those are W^½, the `slopes` (f,); λ, the `lengths` (d + f,); v, the `variance`; and the `noise`.
    """

    mixing: Array
    slopes: Array
    lengths: Array
    variance: Array
    noise: Array


class PriorGP(NamedTuple):
    """The `network` and the `kernel`'s weights, and where the earlier runs ended.

    `optima` (a, d) are their best points, the most typical first. Their good points lay about
    those with the covariance `shape` (d, d) times its transpose, up to a factor. `promise` is by
    how much its loss per point was below a plain GP's on runs that it had not seen, or 0.
    """

    network: Callable[[Array], Array]
    kernel: KernelWeights
    optima: Array
    shape: Array
    promise: Array | float = 0.0


class Adjustment(NamedTuple):
    """The logarithms of a run's own factors on W, v, the noise and λ."""

    slopes: Array | float = 0.0
    variance: Array | float = 0.0
    noise: Array | float = 0.0
    length: Array | float = 0.0


class Embedding(NamedTuple):
    """For n points: m and s v^½ (n,), the linear kernel's `features`, z (n, d + f), `noise`."""

    mean: Array
    deviation: Array
    features: Array
    z: Array
    noise: Array


class RunPosterior(NamedTuple):
    """Given a run's `known` points. `loss` is minus Eq. 6, for values whose range is 1.

    `best` is y*, `unit` the likeliest δ and `level` the likeliest b. `variance` multiplies Eq. 10.
    """

    loss: Array
    known: Embedding
    factor: core.Factor
    weights: Array
    level: Array
    variance: Array
    best: Array
    unit: Array
    warp: Array
    adjustment: Adjustment

    def unwarp(self, warped: Array) -> Array:
        """From the units of `predict` to those of the values."""
        return self.best + self.unit * jnp.where(
            self.warp == OutputWarp.LOG, jnp.expm1(warped), warped
        )


def perceptron(key: Array, dim: int) -> Perceptron:
    """One that is untrained, with outputs near zero."""
    layers = []
    sizes = itertools.pairwise((dim, *_WIDTHS))
    for own, (inputs, outputs) in zip(jax.random.split(key, len(_WIDTHS)), sizes, strict=True):
        draws = jax.random.normal(own, (inputs + 1, outputs))
        layers.append((draws[1:] / inputs**0.5, 0.3 * draws[0]))
    weights, biases = layers[-1]
    return Perceptron((*layers[:-1], (0.3 * weights, 0 * biases)))


def first_kernel(dim: int, features: int) -> KernelWeights:
    lengths = jnp.concatenate([jnp.full(dim, -0.7), jnp.ones(features)])
    one = KernelWeights(jnp.eye(dim), -jnp.ones(features), lengths, jnp.zeros(()), jnp.array(-4.0))
    return jax.tree.map(lambda leaf: jnp.stack([leaf] * len(OutputWarp)), one)


@shapes(x="n d", y="n")
@full_precision
def condition(
    prior: PriorGP,
    x: Array,
    y: Array,
    used: Array | None = None,
    warp: Array | int = OutputWarp.LOG,
    adjustment: Adjustment = Adjustment(),  # noqa: B008
) -> RunPosterior:
    """Given the values `y` (n,) at the `used` rows of `x` (n, d). A failure counts as the worst."""
    return _condition(embed(prior, x, warp, adjustment), x, y, used, warp, adjustment)


@shapes(x="m d")
@full_precision
def predict(prior: PriorGP, posterior: RunPosterior, x: Array) -> Prediction:
    """Eq. 9 and 10 at points (m, d), in warped units, in which the run's best value is 0."""
    new = embed(prior, x, posterior.warp, posterior.adjustment)
    cross = _covariance(posterior.known, new)
    whole = jnp.sum(new.features**2, axis=1) + new.deviation**2
    unexplained = core.unexplained(posterior.factor, cross, whole, jnp.ones_like(x[:, :1]))
    floor = jnp.finfo(x.dtype).eps * whole
    std = jnp.sqrt(posterior.variance * jnp.maximum(unexplained, floor))
    return Prediction(posterior.level + new.mean + posterior.weights @ cross, std)


def likelihood_loss(prior: PriorGP, x: Array, y: Array, used: Array) -> Array:
    """Minus Eq. 6 for each `used` point of one run, averaged over the warps."""
    losses = jax.vmap(lambda warp: condition(prior, x, y, used, warp).loss)(
        jnp.arange(len(OutputWarp))
    )
    return jnp.mean(losses) / jnp.sum(used, dtype=x.dtype)


def plain_loss(x: Array, y: Array, used: Array, warp: Array | int) -> Array:
    """The `loss` of a GP that has learned nothing: a flat mean and a round Matérn kernel."""
    ones = jnp.ones_like(x[:, 0])
    z = x / (_PLAIN_LENGTH * x.shape[1] ** 0.5)
    plain = Embedding(0 * ones, ones, x[:, :0], z, 10 * _NOISE_FLOOR * ones)
    return _condition(plain, x, y, used, warp, Adjustment()).loss


def embed(prior: PriorGP, x: Array, warp: Array | int, adjustment: Adjustment) -> Embedding:
    """What the GP of that `warp` sees of the points (n, d)."""
    outputs = jax.vmap(prior.network)(x).astype(x.dtype)
    linear, logarithmic, log_scale = outputs[:, :HEADS].T
    features = outputs[:, HEADS:]
    own = jax.tree.map(lambda rows: jnp.asarray(rows)[warp], prior.kernel)
    scale = jnp.where(warp == OutputWarp.LOG, 1, jnp.exp(log_scale))
    z = jnp.concatenate([x @ own.mixing, features], axis=1)
    mean = jnp.where(warp == OutputWarp.LOG, logarithmic, linear + scale)
    slopes = jnp.exp(own.slopes + adjustment.slopes / 2)
    return Embedding(
        mean=mean,
        deviation=scale * jnp.exp((own.variance + adjustment.variance) / 2),
        features=jnp.column_stack([_PLAY * mean, scale[:, None] * features * slopes[None]]),
        z=z / jnp.exp(own.lengths + adjustment.length)[None],
        noise=scale**2 * (jnp.exp(own.noise) + _NOISE_FLOOR) * jnp.exp(adjustment.noise),
    )


def _covariance(a: Embedding, b: Embedding) -> Array:
    return a.features @ b.features.T + jnp.outer(a.deviation, b.deviation) * matern52(a.z, b.z)


def _condition(
    known: Embedding,
    x: Array,
    y: Array,
    used: Array | None,
    warp: Array | int,
    adjustment: Adjustment,
) -> RunPosterior:
    """K does not depend on δ, so one factor serves the whole grid of units."""
    used = jnp.ones(len(x), bool) if used is None else used
    others = jnp.sum(used, dtype=x.dtype) - 1  # one value goes into b
    values = without_penalties(x, jnp.where(used, y, jnp.inf)).astype(x.dtype)
    best = jnp.min(values)
    gaps = jnp.where(used, values / 2 - best / 2, 0)  # halved, so that none overflows
    widest = jnp.where(jnp.max(gaps) > 0, jnp.max(gaps), 1)
    units = jnp.logspace(*_UNITS, dtype=x.dtype)
    ratios = (gaps / widest)[:, None] / units[None]
    warped = jnp.where(warp == OutputWarp.LOG, jnp.log1p(ratios), ratios)
    # The warp's slope, without which a wider δ would always seem likelier.
    log_slopes = -others * jnp.log(units) - jnp.where(
        warp == OutputWarp.LOG, jnp.sum(warped, axis=0), 0
    )

    signal = _covariance(known, known)
    jitter = 100 * jnp.finfo(x.dtype).eps * jnp.diagonal(signal)
    k = core.with_noise(signal, known.noise + jitter, used)
    factor = core.with_a_level(core.factorise(k, used))
    residuals = jnp.where(used[:, None], warped - known.mean[:, None], 0)
    misfits, log_determinant = core.likelihood_terms(k, residuals, factor)
    likelihoods = (
        log_slopes - (log_determinant + (_DEGREES + others) * jnp.log1p(misfits / _DEGREES)) / 2
    )
    likeliest = jnp.argmax(likelihoods)
    return RunPosterior(
        loss=jnp.log(len(units)) - jax.nn.logsumexp(likelihoods),
        known=known,
        factor=factor,
        weights=core.weights(factor, residuals[:, likeliest]),
        level=core.coefficients(factor, residuals[:, likeliest])[0],
        variance=(_DEGREES + misfits[likeliest]) / (_DEGREES + others),
        best=best,
        unit=2 * widest * units[likeliest],
        warp=jnp.asarray(warp),
        adjustment=adjustment,
    )
