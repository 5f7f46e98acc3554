"""Bringing raw evaluations to the scale that the models expect: standardising and warping."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_OUTLIER_FACTOR = 1e3
_JUMP = 100
# Box-Cox (power, offset). The first is the identity; a power near zero is a logarithm.
_WARPS = (
    (1.0, 1.0),
    (2.0, 0.01), (2.0, 0.1), (2.0, 1.0), (1.5, 0.01),
    (0.5, 0.01), (0.5, 0.1), (0.5, 1.0), (0.25, 0.01),
    (1e-3, 0.1), (1e-3, 1.0), (-1.0, 3.0),
)  # fmt: skip
# Where asinh begins to squash a constraint, in typical deviations. The first is the identity.
_KNEES = (1e6, 10.0, 2.0, 0.4)
_IDENTITY_BONUS = 2.0  # in nats: a warp has to earn its place


class Scaling(NamedTuple):
    """An affine map to zero mean and unit deviation, column by column."""

    centre: Array
    spread: Array

    def apply(self, raw: Array) -> Array:
        centre, spread = self._for_rows(raw)
        return (raw - centre) / spread

    def undo(self, standard: Array) -> Array:
        centre, spread = self._for_rows(standard)
        return centre + spread * standard

    def _for_rows(self, rows: Array) -> list[Array]:
        return [part[None] if 0 < jnp.ndim(part) < jnp.ndim(rows) else part for part in self]


def fit_scaling(data: Array, used: Array | None = None) -> Scaling:
    """The scaling of (n,) or (n, d) data, or of their rows that are `used` (n,).

    It survives values near overflow, and constant columns, whose spread is ε.
    """
    where = None if used is None else jnp.expand_dims(used, range(1, data.ndim))
    first = data[0] if used is None else data[jnp.argmax(used)]
    shifted = data - first[None] if where is None else jnp.where(where, data - first[None], 0)
    # The size cancels. Its derivative is NaN if XLA rounds the maximum and its operand differently.
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(shifted), axis=0))
    constant = size == 0
    size = jnp.where(constant, jnp.finfo(data.dtype).eps, size)
    relative = shifted / size[None]
    spread = jnp.sqrt(jnp.where(constant, 1, jnp.var(relative, axis=0, where=where)))
    return Scaling(first + size * jnp.mean(relative, axis=0, where=where), size * spread)


def tame(y: Array) -> Array:
    """Values (n,) that a model can fit: failures and huge penalties become the worst sane value."""
    finite = jnp.isfinite(y)
    best = jnp.min(jnp.where(finite, y, jnp.inf))
    typical = lower_median(y, finite)
    sane = finite & ((y - typical <= _OUTLIER_FACTOR * (typical - best)) | (typical == best))
    return _capped(y, sane)


def without_penalties(x: Array, y: Array) -> Array:
    """As `tame`, but the values (n,) of a steep function at `x` (n, d) stay as they are.

    A penalty lies beyond an empty range: above the median, some gap to the best value is `_JUMP`
    times the one before it. A point r times as far from the best one as any below that range may
    have r² times the gap.
    """
    finite = jnp.isfinite(y)
    best = jnp.argmin(jnp.where(finite, y, jnp.inf))
    gaps = jnp.where(finite, y / 2 - y[best] / 2, jnp.inf)  # halved, so that none overflows
    ordered = jnp.sort(gaps)
    typical = lower_median(gaps, finite & (gaps > 0))
    ends = (ordered >= typical) & (jnp.append(ordered[1:], jnp.inf) / _JUMP > ordered)
    highest = jnp.min(jnp.where(ends, ordered, jnp.inf))
    distances = jnp.sum((x - x[best][None]) ** 2, axis=1)
    reach = jnp.max(jnp.where(gaps <= highest, distances, 0))
    allowed = highest * jnp.maximum(distances / jnp.where(reach > 0, reach, jnp.inf), 1)
    return _capped(y, finite & (gaps / _JUMP <= allowed))


def _capped(y: Array, sane: Array) -> Array:
    worst = jnp.max(jnp.where(sane, y, -jnp.inf))
    return jnp.where(sane, y, jnp.where(jnp.any(sane), worst, 0))


def gaps_above_best(y: Array, used: Array, share: float = 0.5) -> tuple[Array, Array]:
    """Tamed gaps (n,) above the best `used` value, over the typical gap; and that gap, or zero.

    A `share` of the gaps are below the typical one.
    """
    tamed = tame(jnp.where(used, y, jnp.inf))
    gaps = tamed / 2 - jnp.min(tamed) / 2  # halved, so that no difference overflows
    typical = lower_quantile(gaps, used & (gaps > 0), share)
    typical = jnp.where(jnp.isfinite(typical), typical, 0)
    return gaps / jnp.where(typical > 0, typical, 1), 2 * typical


def lower_median(values: Array, used: Array) -> Array:
    """The median of the `used` (n,) values, without averaging; +inf if there is none."""
    return lower_quantile(values, used, 0.5)


def lower_quantile(values: Array, used: Array, share: Array | float) -> Array:
    """As `lower_median`, for the value that a `share` of the others are below."""
    rank = share * jnp.maximum(jnp.sum(used, dtype=values.dtype) - 1, 0)
    return jnp.sort(jnp.where(used, values, jnp.inf))[rank.astype(jnp.int32)]


def warp_all(gaps: Array) -> tuple[Array, Array]:
    """Every warp of (n,) non-negative gaps above the best value, and its log slope: (n, w) each."""
    power, offset = jnp.asarray(_WARPS, gaps.dtype).T[:, None]
    logs = jnp.log1p(gaps[:, None] / offset)
    return offset**power * jnp.expm1(power * logs) / power, (power - 1) * (logs + jnp.log(offset))


def squash_all(values: Array, used: Array) -> tuple[Array, Array, Array]:
    """Odd warps (n, w) of `values` (n,), less their centres; log slopes (n, w); centres (w,)."""
    values = tame(jnp.where(used, values, jnp.inf))
    middle = lower_median(values, used)
    typical = lower_median(jnp.abs(values - middle), used & (values != middle))
    typical = jnp.where(jnp.isfinite(typical), typical, jnp.where(middle == 0, 1, jnp.abs(middle)))
    knees = jnp.asarray(_KNEES, values.dtype)
    ratios = values[:, None] / typical / knees[None]
    centres = knees * jnp.arcsinh(middle / typical / knees)
    targets = knees[None] * jnp.arcsinh(ratios) - centres[None]
    return targets, -jnp.log(jnp.hypot(1, ratios)), centres


def most_likely(log_likelihoods: Array) -> Array:
    """The index of the best of (w,) warps."""
    return jnp.argmax(log_likelihoods.at[0].add(_IDENTITY_BONUS))
