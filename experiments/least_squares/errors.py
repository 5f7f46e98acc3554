"""Our standard errors beside those from the exact Jacobian at the same point."""

import numpy as np
from scipy.differentiate import jacobian

import cedagp_jax
from experiments.least_squares.catalogue import Fit


def exact_errors(fit: Fit, x: np.ndarray) -> np.ndarray:
    """By Richardson extrapolation. Variables on a bound are held, and get NaN."""

    def columns(points: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(fit.residuals, 0, points)

    sizes = np.where(fit.box.log, x, fit.box.upper - fit.box.lower)
    slopes = jacobian(columns, x, initial_step=1e-3 * sizes).df
    free, errors = (fit.box.lower < x) & (x < fit.box.upper), np.full(len(x), np.nan)
    variance = fit.sum_of_squares(x) / (len(slopes) - free.sum())
    inverse = np.linalg.pinv(slopes[:, free] * sizes[free], rcond=1e-13)
    errors[free] = sizes[free] * np.sqrt(variance * np.sum(inverse**2, axis=1))
    return errors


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
