"""Newton's method, to put a point on the nonlinear equalities."""

import numpy as np

from cedagp_jax.space.region import Region

_STEPS, _HALVINGS = 100, 12
_CLOSE = 1e-15  # relative to the terms: as close as rounding allows
_DEPENDENT = 1e-6  # differences cannot tell equalities apart more finely


def landed(region: Region, x: np.ndarray) -> np.ndarray:
    """`x` (d,) with its real variables moved onto the equalities, as nearly as can be done.

    Each step is the shortest, measured in the variables' ranges.
    """
    curved = region.cheap.curved
    if not curved.leading.any() or region.grid.whole.all():
        return x
    misses = curved.misses(x)
    for _ in range(_STEPS):
        if not np.isfinite(misses).all():
            break
        slopes = curved.slopes(x, misses)
        if (np.abs(misses) <= _CLOSE * curved.terms(x, slopes))[curved.leading].all():
            break
        step, weights = _newton(region, x, misses[curved.leading], slopes[curved.leading])
        distance = np.abs(weights * misses[curved.leading]).sum()
        for halvings in range(_HALVINGS):
            trial = region.completed(x + step / 2**halvings)
            if np.abs(weights * (left := curved.misses(trial))[curved.leading]).sum() < distance:
                x, misses = trial, left
                break
        else:
            break
    return x


def _newton(
    region: Region, x: np.ndarray, misses: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A step (d,) that leaves no bound that `x` is on, and the weights that even out `misses`."""
    moves, box = region.tangents(x)[:, ~region.grid.whole], region.box
    effects = slopes @ moves
    largest = np.abs(effects).max(axis=1)
    weights = 1 / np.where(largest > 1e-300, largest, 1)
    held = np.zeros(len(x), bool)
    while True:
        # A variable is held by moving only in the directions that leave it as it is.
        rows = moves[held] / np.abs(moves[held]).max(axis=1, keepdims=True)
        free = np.eye(moves.shape[1]) - np.linalg.pinv(rows) @ rows
        free[np.abs(free) < 1e-12] = 0
        shares = np.linalg.lstsq(weights[:, None] * effects @ free, -weights * misses, _DEPENDENT)
        step = np.where(held, 0, moves @ shares[0])
        blocked = ((x <= box.lower) & (step < 0)) | ((x >= box.upper) & (step > 0))
        if not blocked.any():
            return step, weights
        held |= blocked
