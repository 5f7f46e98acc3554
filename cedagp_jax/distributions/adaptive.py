"""A Gaussian with memory: its mean, step size and shape each move a little every generation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics import linalg

_PATH_MEMORY = 0.8
_LARGEST_RESHAPE = 0.3
_LARGEST_STEP = 0.3


class Gaussian(NamedTuple):
    """x = `mean` (d,) + `step` () · `shape` (d, d) · n, with n standard normal and |shape| = 1.

    `inverse` is the shape's. `path` (d,) sums the directions of recent moves; its squared length is
    1 on average if they are unrelated.
    """

    mean: Array
    step: Array
    shape: Array
    inverse: Array
    path: Array

    def whiten(self, x: Array) -> Array:
        """Points (n, d) in coordinates where a typical draw has length 1."""
        return (x - self.mean[None]) @ self.inverse.T / self._radius

    def colour(self, z: Array) -> Array:
        """The inverse of `whiten`."""
        return self.mean[None] + z @ self.axes.T

    @property
    def axes(self) -> Array:
        """∂x/∂z: (d, d)."""
        return self._radius * self.shape

    @property
    def deviations(self) -> Array:
        """Each variable's standard deviation: (d,)."""
        return self.step * jnp.linalg.norm(self.shape, axis=1)

    @property
    def _radius(self) -> Array:
        return self.step * len(self.mean) ** 0.5


def round_gaussian(mean: Array, step: Array) -> Gaussian:
    identity = jnp.eye(len(mean), dtype=mean.dtype)
    return Gaussian(mean, step.astype(mean.dtype), identity, identity, jnp.zeros_like(mean))


def upright_gaussian(mean: Array, step: Array, scales: Array) -> Gaussian:
    """One whose axes are the box's, with deviations `step` · `scales` (d,)."""
    ball = round_gaussian(mean, step)
    return ball._replace(shape=ball.shape * scales[None], inverse=ball.shape / scales[None])


def sample(gaussian: Gaussian, noise: Array) -> Array:
    """Draws (n, d) from standard normal `noise` (n, d), reflected into the unit box."""
    return reflect(gaussian.colour(noise / noise.shape[1] ** 0.5))


def reflect(x: Array) -> Array:
    """Fold points into the unit box. Unlike clipping, it keeps them distinct."""
    folded = jnp.abs(x) % 2
    return jnp.minimum(folded, 2 - folded)


def move_to(gaussian: Gaussian, mean: Array) -> Gaussian:
    move = gaussian.whiten(mean[None])[0]
    length = jnp.linalg.norm(move)
    direction = move / jnp.where(length > 0, length, 1)
    path = _PATH_MEMORY * gaussian.path + (1 - _PATH_MEMORY**2) ** 0.5 * direction
    return gaussian._replace(mean=mean, path=path)


def reshape(gaussian: Gaussian, log_growth: Array, stretch: Array) -> Gaussian:
    """Grow the step by exp(`log_growth`), and the whitened covariance by exp(`stretch` (d, d))."""
    logs, directions = linalg.eigh(stretch)
    logs = jnp.clip(logs, -_LARGEST_RESHAPE, _LARGEST_RESHAPE)
    factors = jnp.exp((logs - jnp.mean(logs)) / 2)[None]
    return gaussian._replace(
        step=jnp.minimum(gaussian.step * jnp.exp(log_growth), _LARGEST_STEP),
        shape=gaussian.shape @ (directions * factors) @ directions.T,
        inverse=(directions / factors) @ directions.T @ gaussian.inverse,
    )


def degenerate(gaussian: Gaussian) -> Array:
    """Whether the Gaussian is too small or too thin for the floats."""
    eps = jnp.finfo(gaussian.mean.dtype).eps
    thinness = jnp.linalg.norm(gaussian.shape) * jnp.linalg.norm(gaussian.inverse)
    return ~((jnp.max(gaussian.deviations) > 4 * eps) & (thinness < eps**-0.7))
