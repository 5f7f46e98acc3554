"""The coordinates that a descent works in, where the unit box is not even in the parameters.

A stretched or logarithmic axis bends a valley that is straight in the user's units, and a narrow
valley that bends takes many short steps. So a descent undoes any stretch, and the logarithms too
if that brings the residuals far nearer to a plane.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.numerics import linalg

_FAR_FLATTER = 1e-4  # a ratio of squared misfits
_SMALL_RISE = 1e-3  # of the largest residual at the centre


class Warp(NamedTuple):
    """How the parameters depend on a point u (d,) of the unit box. Each field is (d,).

    With t = sinh(sinh(`start` + `width` u)), or t = u where `width` is 0, a parameter is an affine
    function of exp(`rate` t), or of t where `rate` is 0.
    """

    start: Array
    width: Array
    rate: Array

    def stretched(self, u: Array) -> Array:
        return jnp.where(self.width > 0, jnp.sinh(jnp.sinh(self.start + self.width * u)), u)

    def squeezed(self, t: Array) -> Array:
        width = jnp.where(self.width > 0, self.width, 1)
        return jnp.where(self.width > 0, (jnp.arcsinh(jnp.arcsinh(t)) - self.start) / width, t)

    def slope(self, u: Array) -> Array:
        """dt/du."""
        s = self.start + self.width * u
        return jnp.where(self.width > 0, self.width * jnp.cosh(s) * jnp.cosh(jnp.sinh(s)), 1)


class Frame(NamedTuple):
    """Coordinates that are even in the parameters of `warp`, and the box's at `centre` (d,).

    A step of 1 along each changes t there by `units` (d,). Without a `warp` they are the box's.
    """

    warp: Warp | None
    centre: Array
    units: Array

    def from_box(self, u: Array) -> Array:
        """Points (..., d) of the unit box, in these coordinates."""
        if self.warp is None:
            return u
        warp, centre, units = _broadcast(self, u)
        moves = warp.stretched(u) - warp.stretched(centre)
        rate = jnp.where(warp.rate, warp.rate, 1)
        moves = jnp.where(warp.rate > 0, jnp.expm1(rate * moves) / rate, moves)
        return jnp.where(warp.width + warp.rate > 0, centre + moves / units, u)

    def to_box(self, x: Array) -> Array:
        """The inverse. What lies beyond a face goes onto it."""
        if self.warp is None:
            return jnp.clip(x, 0, 1)
        warp, centre, units = _broadcast(self, x)
        moves = (x - centre) * units
        rate = jnp.where(warp.rate, warp.rate, 1)
        moves = jnp.where(warp.rate > 0, jnp.log1p(jnp.maximum(rate * moves, -1)) / rate, moves)
        u = jnp.where(warp.width + warp.rate > 0, warp.squeezed(warp.stretched(centre) + moves), x)
        low = self.from_box(0 * u)
        high = self.from_box(0 * u + 1)
        return jnp.where(x <= low, 0, jnp.where(x >= high, 1, jnp.clip(u, 0, 1)))

    @property
    def faces(self) -> tuple[Array, Array]:
        """The box's lowest and highest corner (d,)."""
        return self.from_box(jnp.zeros_like(self.centre)), self.from_box(jnp.ones_like(self.centre))


def about(warp: Warp | None, x: Array, residuals: Array, used: Array, row: Array) -> Frame:
    """The frame at `x[row]`, judged by the `used` (n,) points `x` (n, d) and `residuals` (n, k)."""
    if warp is None:
        return Frame(None, x[row], jnp.ones_like(x[row]))
    logged = Frame(warp._replace(rate=0 * warp.rate), x[row], warp.slope(x[row]))
    plain = logged._replace(warp=warp)
    rises = residuals - residuals[row][None]
    weights = jnp.where(used, 1 / (jnp.linalg.norm(rises, axis=1) + _SMALL_RISE), 0)[:, None]

    def plane(frame: Frame) -> tuple[Array, Array]:
        """Its squared misfit, and its steepness (d,) along each axis."""
        basis, upper = linalg.qr(weights * (frame.from_box(x) - x[row][None]))
        explained = basis.T @ (weights * rises)
        slopes = linalg.invert_factor(upper.T).T @ explained
        return jnp.sum((weights * rises - basis @ explained) ** 2), jnp.linalg.norm(slopes, axis=1)

    misfits, steepness = jax.vmap(plane)(jax.tree.map(lambda *a: jnp.stack(a), plain, logged))
    linear = (misfits[0] < _FAR_FLATTER * misfits[1]) & (jnp.sum(used) > x.shape[1] + 1)
    # Near 0 a parameter's own size is no scale for its steps, but its effect on the residuals is.
    felt = jnp.linalg.norm(residuals[row]) / steepness[0]
    wider = jnp.where((warp.rate > 0) & jnp.isfinite(felt), jnp.maximum(felt, 1), 1)
    return optax.tree.where(linear, plain._replace(units=wider * plain.units), logged)


def _broadcast(frame: Frame, points: Array) -> Any:
    return jax.tree.map(lambda row: jnp.broadcast_to(row, points.shape), frame)
