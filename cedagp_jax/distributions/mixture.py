"""A Gaussian mixture with full covariances, fitted by EM: population 2's distribution (Eq. 4)."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.distributions.univariate import least_variance
from cedagp_jax.numerics import flow, linalg
from cedagp_jax.numerics.signatures import shapes

_MIXTURE = ("p", "p d", "p d d")
_SHRINKAGE = ("", "d d")


class Mixture(NamedTuple):
    """Eq. 4: `weights` ω (p,), `means` μ (p, d) and `covariances` Σ (p, d, d)."""

    weights: Array
    means: Array
    covariances: Array


class Shrinkage(NamedTuple):
    """A prior that adds `points` pseudo-points of covariance `target` (d, d) to each component."""

    points: Array | float
    target: Array


@shapes(mixture=_MIXTURE, x="n d")
def log_density(mixture: Mixture, x: Array) -> Array:
    """The logarithm of Eq. 4 at (n, d) points: (n,)."""
    return jax.nn.logsumexp(_log_joint(mixture, x), axis=0)


@shapes(mixture=_MIXTURE, x="n d", weights="n", shrinkage=_SHRINKAGE)
def em_step(
    mixture: Mixture, x: Array, weights: Array | None = None, shrinkage: Shrinkage | None = None
) -> Mixture:
    """One EM step on (n, d) points with optional weights (n,); MAP-EM with `shrinkage`."""
    return _maximise(_expect(mixture, x), x, weights, shrinkage)


@shapes(x="n d", weights="n", shrinkage=_SHRINKAGE)
def fit(
    x: Array,
    components: int = 2,
    *,
    weights: Array | None = None,
    shrinkage: Shrinkage | None = None,
    steps: int = 10,
) -> Mixture:
    """EM on (n, d) points, started from soft slices across their most variable coordinate."""
    deviations = x - jnp.average(x, axis=0, weights=weights)[None]
    variances = jnp.average(deviations**2, axis=0, weights=weights) + least_variance(x[0])
    widest = jnp.argmax(variances)
    along = deviations[:, widest] / jnp.sqrt(variances[widest])
    slices = jnp.linspace(-1, 1, components, dtype=x.dtype)

    start = jax.nn.softmax(-2 * (along[None] - slices[:, None]) ** 2, axis=0)
    maximise = functools.partial(_maximise, x=x, weights=weights, shrinkage=shrinkage)

    # The M-step comes first, so that the start needs no copy of it in the compiled program.
    def step(carry: tuple[Array, Mixture]) -> tuple[Array, Mixture]:
        mixture = maximise(carry[0])
        return _expect(mixture, x), mixture

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(maximise, start))
    return flow.repeat(1 + steps, step, (start, blank))[1]


@shapes(x="n d", about="d", weights="n")
def scatter(x: Array, about: Array, weights: Array) -> Array:
    """Σ w_i (x_i − about)(x_i − about)ᵀ for (n, d) points: (d, d)."""
    deviations = x - about[None]
    return (weights[:, None] * deviations).T @ deviations


@shapes(mixture=_MIXTURE)
def mean(mixture: Mixture) -> Array:
    """Σ ω_i μ_i: (d,)."""
    return mixture.weights @ mixture.means


@shapes(mixture=_MIXTURE, noise="n d", picks="n")
def sample(mixture: Mixture, noise: Array, picks: Array) -> Array:
    """Draws (n, d) from standard normal `noise` (n, d) and uniform `picks` (n,) of a component."""
    component = jnp.sum(picks[:, None] > jnp.cumsum(mixture.weights)[None, :-1], axis=1)
    draws = mixture.means[:, None] + jnp.einsum("pij,nj->pni", _factors(mixture), noise)
    return draws[component, jnp.arange(len(noise))]


def _factors(mixture: Mixture) -> Array:
    """Cholesky factors (p, d, d), with a ridge at rounding level for collapsed components."""
    eps = jnp.finfo(mixture.means.dtype).eps
    d = mixture.means.shape[1]
    identity = jnp.eye(d, dtype=mixture.means.dtype)[None]
    ridge = identity * (
        100 * d * eps * mixture.covariances + least_variance(mixture.means)[:, None]
    )
    return jax.vmap(linalg.cholesky)(mixture.covariances + ridge)


def _log_joint(mixture: Mixture, x: Array) -> Array:
    """log ω_i N(x; μ_i, Σ_i): (p, n)."""

    def log_normal(mean: Array, factor: Array) -> Array:
        white = (x - mean[None]) @ linalg.invert_factor(factor).T
        log_volume = jnp.sum(jnp.log(linalg.diagonal(factor) * math.sqrt(2 * math.pi)))
        return -jnp.sum(white**2, axis=1) / 2 - log_volume

    log_normals = jax.vmap(log_normal)(mixture.means, _factors(mixture))
    return jnp.log(mixture.weights)[:, None] + log_normals


def _expect(mixture: Mixture, x: Array) -> Array:
    """Each component's responsibility for each point: (p, n)."""
    return jax.nn.softmax(_log_joint(mixture, x), axis=0)


def _maximise(
    responsibilities: Array, x: Array, weights: Array | None, shrinkage: Shrinkage | None
) -> Mixture:
    # The tiny share keeps an empty component alive, at the data's mean. Any larger, and the points
    # of a distant cluster would widen a component by more than their own rounding.
    shares = responsibilities + jnp.finfo(x.dtype).eps ** 2
    shares = shares if weights is None else shares * weights[None]
    counts = jnp.sum(shares, axis=1)
    means = shares @ x / counts[:, None]
    scatters = jax.vmap(scatter, in_axes=(None, 0, 0))(x, means, shares)
    points, target = shrinkage or (0.0, jnp.zeros_like(scatters[0]))
    covariances = (scatters + points * target[None]) / (counts + points)[:, None, None]
    return Mixture(counts / jnp.sum(counts), means, covariances)
