"""The user's bounds: checked once, then mapped to and from the methods' unit box."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Box(NamedTuple):
    """Bounds `lower` and `upper` (d,), and which variables are on a `log` scale (d,).

    `free` (k,) indexes the variables with `lower < upper`; only those are searched. A box with
    an open side maps nothing until a `Guess` has closed it.
    """

    lower: np.ndarray
    upper: np.ndarray
    log: np.ndarray
    free: np.ndarray

    def from_unit(self, unit: Any, xp: ModuleType = np) -> Any:
        """Map (..., k) to (..., d), never outside the bounds. `xp` is NumPy or `jax.numpy`."""
        share = xp.concatenate([unit, xp.zeros((*unit.shape[:-1], 1), unit.dtype)], axis=-1)
        share = share[..., self._columns(xp)]
        low = self._warp(self.lower, xp)
        high = self._warp(self.upper, xp)
        x = low + share * (high - low)
        x = xp.where(self.log, xp.exp(xp.where(self.log, x, 0)), x)
        # The faces are hit exactly, whatever the rounding above.
        x = xp.where(share <= 0, self.lower, xp.where(share >= 1, self.upper, x))
        return xp.clip(x, self.lower, self.upper)

    def lengths_from_unit(self, lengths: Any, xp: ModuleType = np) -> Any:
        """Lengths (..., k) in box widths as (..., d): in decades on a log scale, NaN if pinned."""
        widths = self._warp(self.upper, xp) - self._warp(self.lower, xp)
        widths = xp.where(self.log, widths / math.log(10), widths)
        scaled = lengths[..., self._columns(xp)] * widths
        return xp.where(widths > 0, scaled, xp.nan).astype(lengths.dtype)

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        """Map (..., d) inside the bounds to (..., k)."""
        return np.clip(self.position(x), 0.0, 1.0)

    def position(self, x: np.ndarray) -> np.ndarray:
        """Map any (..., d) to (..., k), past [0, 1] if need be. Not finite without a logarithm."""
        with np.errstate(all="ignore"):
            low, high, x = (self._warp(v, np)[..., self.free] for v in (self.lower, self.upper, x))
            return (x - low) / (high - low)

    def holds(self, x: np.ndarray) -> Any:
        """Which of the points (..., d) are within the bounds."""
        return ((self.lower <= x) & (x <= self.upper) & ~(self.log & (x <= 0))).all(axis=-1)

    def open_sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Which variables (d,) have no lower bound, and which no upper. 0 has no logarithm."""
        return np.isinf(self.lower) | (self.log & (self.lower == 0)), np.isinf(self.upper)

    def _columns(self, xp: ModuleType) -> Any:
        """Each variable's place (d,) among the free ones, or −1."""
        places = xp.arange(1, len(self.free) + 1)[:, None]
        own = xp.int32(self.free)[:, None] == xp.arange(len(self.lower), dtype="int32")[None]
        return xp.sum(xp.where(own, places, 0), axis=0) - 1

    def _warp(self, x: Any, xp: ModuleType) -> Any:
        return xp.where(self.log, xp.log(xp.where(self.log, x, 1)), x)


def make_box(
    bounds: Any,
    log_scale: Any = None,
    names: Sequence[str] | None = None,
    may_be_open: bool = False,
) -> Box:
    """Check `bounds`: (low, high) pairs, a (d, 2) array or `scipy.optimize.Bounds`.

    `log_scale` is one flag or one per variable. Errors call variables by `names`, or `x[i]`.
    """
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.stack(np.broadcast_arrays(*np.atleast_1d(bounds.lb, bounds.ub)), axis=1)
    try:
        pairs = list(bounds)
    except TypeError:
        forms = "a list of (low, high) pairs, or a dict or a registered pytree of variables"
        raise ValueError(f"bounds must be {forms}, not {bounds!r}") from None
    if not pairs:
        raise ValueError("bounds is empty: give one (low, high) pair per variable")
    log = flags_per_variable("log_scale", log_scale, len(pairs))
    names = names or [f"x[{i}]" for i in range(len(pairs))]
    checked = [_check_pair(*each, may_be_open) for each in zip(names, pairs, log, strict=True)]
    lower, upper = np.array(checked).T
    return Box(lower, upper, log, np.flatnonzero(lower < upper))


def flags_per_variable(argument: str, flags: Any, d: int) -> np.ndarray:
    """Read None, one flag or `d` flags as a boolean (d,) array."""
    array = np.asarray(False if flags is None else flags)
    if array.shape not in ((), (d,)) or not np.isin(array, (0, 1)).all():
        raise ValueError(f"{argument} must be True, False or {d} such flags, not {flags!r}")
    return np.broadcast_to(array.astype(bool), (d,)).copy()


def point_key(x: np.ndarray) -> bytes:
    """A hashable stand-in for `x`. Adding zero makes −0.0 the same point as 0.0."""
    return (x + 0.0).tobytes()


def _check_pair(name: str, pair: Any, log: bool, may_be_open: bool) -> tuple[float, float]:
    try:
        if isinstance(pair, str):
            raise TypeError
        low, high = pair
        low = float((0 if log else -math.inf) if low is None else low)
        high = float(math.inf if high is None else high)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"bounds of {name} must be two numbers (low, high): {pair!r}") from None
    if not (low < math.inf and high > -math.inf):
        raise ValueError(f"bounds of {name} hold no finite number: ({low}, {high})")
    if low > high:
        raise ValueError(f"bounds of {name} are reversed: {low} > {high}")
    if log and may_be_open and low in (0, -math.inf) and high > 0:
        return 0.0, high
    if log and low <= 0:
        raise ValueError(f"bounds of {name} must be positive on a log scale: ({low}, {high})")
    if math.isinf(low) or math.isinf(high):
        if not may_be_open:
            raise ValueError(
                f"bounds of {name} must be finite: ({low}, {high}). "
                "Only a search from an x0, or a problem file's start, may have an open side"
            )
    elif not math.isfinite(high - low):
        raise ValueError(f"bounds of {name} are too wide: {high} - {low} overflows")
    return low, high
