"""Equalities in disguise: two inequalities that meet, and functions that are linear."""

from collections.abc import Callable, Iterator

import numpy as np

from cedagp_jax.space.box import Box

_PROBES = 32
_ROUNDING = 1e-13  # relative


def probes(box: Box) -> np.ndarray:
    """Points (n, d) of `box` at which functions are compared; always the same ones."""
    return box.from_unit(np.random.default_rng(0).random((_PROBES, len(box.free))))


def opposed(sides: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[int, int]]:
    """The pairs i < j of rows of `sides` (s, n) that are negative multiples of each other.

    `sizes` (s, n) are those of the numbers that each entry was rounded among.
    """
    known = np.isfinite(sides)
    sides, sizes = np.where(known, sides, 0), np.where(known, sizes, 0)
    largest = np.abs(sides).max(axis=1, keepdims=True) + np.finfo(float).tiny
    sides, sizes = sides / largest, sizes / largest
    products = sides @ sides.T
    lengths = np.sqrt(np.diag(products))
    for i, j in np.argwhere(np.triu(products < -0.999999 * np.outer(lengths, lengths))).tolist():
        slack = _ROUNDING * (sizes[i] + sizes[j] + np.abs(sides[i]) * sizes[[i, j]].max())
        if (known[i] == known[j]).all() and (np.abs(sides[i] + sides[j]) <= slack).all():
            yield i, j


def linear_forms(
    function: Callable[[np.ndarray], np.ndarray], box: Box
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A matrix (m, d), offsets (m,), and which of `function`'s values (m,) they give in `box`."""
    # From the point nearest to zero, the offsets lose the fewest digits.
    base = np.clip(0.0, box.lower, box.upper)
    ends = np.where(box.upper - base >= base - box.lower, box.upper, box.lower)
    corners = np.where(np.eye(len(base), dtype=bool), ends, base)
    points = probes(box)
    with np.errstate(all="ignore"):
        rises = np.array([function(x) for x in corners]) - (first := function(base))
        matrix = rises.T / np.where(ends == base, 1, ends - base)
        offsets = first - matrix @ base
        misses = np.abs(points @ matrix.T + offsets - [function(x) for x in points])
        sizes = np.abs(matrix) @ np.abs(ends) + np.abs(offsets)
    return matrix, offsets, np.isfinite(sizes) & (misses <= _ROUNDING * sizes).all(axis=0)
