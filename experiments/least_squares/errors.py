"""Our standard errors beside those from the exact Jacobian at the same point."""

import numpy as np
from scipy.differentiate import jacobian
from scipy.optimize import lsq_linear

import cedagp_jax
from experiments.least_squares.catalogue import Fit


def linearised(
    slopes: np.ndarray, residuals: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The textbook errors (d,), which parameters end on a bound, and the least misfit.

    Steps lie between `low` and `high` (d,). A parameter counts as free unless the minimum without
    bounds is over three standard errors beyond its bound.
    """
    norms = np.linalg.norm(slopes, axis=0)
    norms = np.where(norms > 0, norms, 1)
    count = np.count_nonzero(slopes.any(axis=1) | (residuals != 0))
    unit = slopes / norms
    size = np.linalg.norm(residuals) or 1
    within = lsq_linear(
        unit, -residuals / size, (low * norms / size, high * norms / size), "bvls", 1e-15
    )
    inverse = np.linalg.pinv(unit, rcond=1e-13)
    step = -inverse @ residuals
    scatter = np.linalg.norm(residuals + unit @ step) / (count - len(step)) ** 0.5
    beyond = within.active_mask * (step - size * within.x)
    free = beyond <= 3 * scatter * np.linalg.norm(inverse, axis=1)
    errors = np.full(len(step), np.nan)
    spreads = np.linalg.norm(np.linalg.pinv(unit[:, free], rcond=1e-13), axis=1) / norms[free]
    errors[free] = spreads * np.linalg.norm(residuals) / (count - free.sum()) ** 0.5
    return errors, within.active_mask != 0, 2 * within.cost * size**2


def exact_errors(fit: Fit, x: np.ndarray) -> np.ndarray:
    """From slopes by Richardson extrapolation."""

    def columns(points: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(fit.residuals, 0, points)

    sizes = np.where(fit.box.log, x, fit.box.upper - fit.box.lower)
    slopes = np.nan_to_num(jacobian(columns, x, initial_step=1e-3 * sizes).df)
    return linearised(slopes, fit.residuals(x), fit.box.lower - x, fit.box.upper - x)[0]


def compared(fit: Fit, budget: int, seed: int) -> dict[str, list]:
    """Each parameter's caveat and ratio of the two errors, and whether the minimum was found."""
    bounds = np.transpose(fit.box[:2])
    result = cedagp_jax.minimize(
        fit.residuals, bounds, max_evals=budget, seed=seed, log_scale=fit.box.log, residuals=True
    )
    solved = result.fun < 1.001 * fit.sum_of_squares(fit.solution)
    ratios = result.standard_errors / exact_errors(fit, result.x)
    return {
        "ratios": ratios.tolist(),
        "caveats": result.caveats,
        "solved": [bool(solved)] * len(ratios),
    }
