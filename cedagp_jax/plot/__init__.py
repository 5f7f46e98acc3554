"""Plots. Each function draws on the axes it is given, or on new ones, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError('plots need matplotlib: install the extra, pip install ".[plot]"') from error

from cedagp_jax.plot.models import fit, gp_bands, populations, predicted_against_exact
from cedagp_jax.plot.runs import importance, progress, variables
from cedagp_jax.plot.sweeps import convergence, share_of_targets

__all__ = [
    "convergence",
    "fit",
    "gp_bands",
    "importance",
    "populations",
    "predicted_against_exact",
    "progress",
    "share_of_targets",
    "variables",
]
