"""Two least-squares fits of rate constants to measurements; data/README.md credits the data.

Both compute in their argument's array library: in NumPy and 64 bits for `minimize`, whatever
JAX's flag says, and in JAX for `sweep`. Neither steps through time, so no rate is too stiff.
"""

from collections.abc import Callable
from importlib import resources
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cedagp_jax.space.problem import Problem


def _measurements(name: str) -> tuple[np.ndarray, np.ndarray]:
    text = (resources.files(__package__) / "data" / f"{name}.csv").read_text()
    table = np.loadtxt(text.splitlines(), delimiter=",", skiprows=1)
    return table[:, 0], table[:, 1:]


_PINENE_TIMES, _PINENE_AMOUNTS = _measurements("alpha_pinene")
_OIL_TIMES, _OIL_AMOUNTS = _measurements("gas_oil")

# Reaction i turns species _SOURCES[i] into _PRODUCTS[i] at the rate p[i] × the source's amount.
_SOURCES = np.eye(5)[[0, 0, 2, 2, 4]]
_PRODUCTS = np.eye(5)[[1, 2, 3, 4, 2]]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def alpha_pinene(p: Any) -> Any:
    """The squared misfit of five first-order reactions."""
    return (_pinene_residuals(p) ** 2).sum()


def gas_oil(p: Any) -> Any:
    """The squared misfit of the cracking of gas oil."""
    return (_oil_residuals(p) ** 2).sum()


def _pinene_residuals(p: Any) -> Any:
    """(8 times, 5 species), of y' = A(p) y with y(0) = (100, 0, ...)."""
    p = _with_library(p)[0]
    rates = ((_PRODUCTS - _SOURCES).T * p) @ _SOURCES
    amounts = 100 * _expm(_PINENE_TIMES[:, None, None] * rates)[:, :, 0]
    return amounts - _PINENE_AMOUNTS


def _oil_residuals(p: Any) -> Any:
    """(21 times, 2 species), of y1' = −(p1 + p3) y1², y2' = p1 y1² − p2 y2, with y(0) = (1, 0).

    y1 = 1 / (1 + (p1 + p3) t), and y2 = ∫ p1 y1(s)² exp(−p2 (t − s)) ds by Gauss-Legendre.
    """
    p, xp = _with_library(p)
    t = _OIL_TIMES[:, None]
    s = t * (1 + _NODES) / 2
    ds = t * _WEIGHTS / 2
    oil = 1 / (1 + (p[0] + p[2]) * _OIL_TIMES)
    gas = xp.sum(p[0] / (1 + (p[0] + p[2]) * s) ** 2 * xp.exp(-p[1] * (t - s)) * ds, axis=1)
    return xp.stack([oil, gas], axis=1) - _OIL_AMOUNTS


def _with_library(p: Any) -> tuple[Any, ModuleType]:
    return (p, jnp) if isinstance(p, jax.Array) else (np.asarray(p, dtype=float), np)


def _expm(a: Any, halvings: int = 24) -> Any:
    """exp(a) for norms up to 2e5, by scaling and squaring exp(a) − 1, which keeps slow rates."""
    small = a / 2**halvings
    identity = np.eye(a.shape[-1])
    excess = small / 6
    for order in range(5, 0, -1):
        excess = small @ (identity + excess) / order
    for _ in range(halvings):
        excess = 2 * excess + excess @ excess
    return identity + excess


class Fit(NamedTuple):
    """A misfit `fun` to minimise within `bounds`, and the lowest value it takes there."""

    fun: Callable[[Any], Any]
    bounds: tuple[tuple[float, float], ...]
    log_scale: bool
    minimum: float

    def problem(self, residuals: bool = False) -> Problem:
        """Of the misfit alone, or of its `residuals`, which only "ceda-gp-plus" can use."""
        fun = self.residuals if residuals else self.fun
        return Problem(fun, self.bounds, log_scale=self.log_scale, residuals=residuals)

    @property
    def residuals(self) -> Callable[[Any], Any]:
        """The function whose squares add up to `fun`: model less measurement, (times, species)."""
        return _DATA[self.fun][0]

    @property
    def measurements(self) -> tuple[np.ndarray, np.ndarray]:
        """The times (n,) and the amounts (n, species)."""
        return _DATA[self.fun][1:]


_DATA: dict[Any, tuple[Callable[[Any], Any], np.ndarray, np.ndarray]] = {
    alpha_pinene: (_pinene_residuals, _PINENE_TIMES, _PINENE_AMOUNTS),
    gas_oil: (_oil_residuals, _OIL_TIMES, _OIL_AMOUNTS),
}
KINETICS = {
    "alpha_pinene": Fit(alpha_pinene, ((0.0, 5e-4),) * 5, False, 19.87217),
    "alpha_pinene_log": Fit(alpha_pinene, ((1e-8, 1.0),) * 5, True, 19.87217),
    "gas_oil": Fit(gas_oil, ((0.0, 20.0),) * 3, False, 5.236596e-3),
}
