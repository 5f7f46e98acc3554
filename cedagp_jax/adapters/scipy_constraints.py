"""What SciPy allows of constraints and `minimize` does not: dicts, and a start that breaks one."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from cedagp_jax.algorithms import DEFAULT_METHOD
from cedagp_jax.checks import check_name
from cedagp_jax.space.box import Box
from cedagp_jax.space.cheap import EQUALITY_TOLERANCE
from cedagp_jax.space.demands import make_demands

_PROBES = 32


class ProbedEquality(LinearConstraint):
    """`fun(x) = 0` as the linear constraint that it seems to be, judged by points of `box`."""

    def __init__(self, name: str, fun: Callable[[np.ndarray], Any], box: Box) -> None:
        self._fun, self.name = fun, name
        widths, corner = box.upper - box.lower, self._values(box.lower)
        rises = [self._values(box.lower + step) - corner for step in np.diag(widths)]
        with np.errstate(invalid="ignore"):
            matrix = np.transpose(rises) / np.where(widths > 0, widths, 1)
            totals = matrix @ box.lower - corner
        super().__init__(matrix, totals, totals)
        self._sizes = np.abs(matrix) @ np.maximum(-box.lower, box.upper) + np.abs(totals)
        shares = np.random.default_rng(0).random((_PROBES, len(widths)))
        if not (np.isfinite(matrix).all() and all(map(self.fits, box.lower + shares * widths))):
            raise ValueError(
                f"{name} is an equality that is not linear, and only linear ones are supported: "
                "solve it for one variable, or give it a band as two inequalities"
            )

    def fits(self, x: np.ndarray) -> bool:
        """Whether `fun` agrees with the linear form at `x`."""
        misses = np.abs(self.A @ x - self.lb - self._values(x))
        return bool((misses <= EQUALITY_TOLERANCE * self._sizes).all())

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.ravel(self._fun(x.copy())).astype(float)


def as_objects(constraints: Any, box: Box) -> list[Any]:
    """`constraints` as a list, with an object in place of each dict."""
    if constraints is None:
        return []
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    return [
        _from_dict(f"constraints[{i}]", each, box) if isinstance(each, Mapping) else each
        for i, each in enumerate(listed)
    ]


def feasible_start(
    x0: Any, box: Box, constraints: list[Any], options: Mapping[str, Any]
) -> np.ndarray | None:
    """`x0`, or a feasible point near it if it breaks the `constraints`; None if none is found."""
    x0 = np.asarray(x0, dtype=float)
    if x0.shape != box.lower.shape or not ((box.lower <= x0) & (x0 <= box.upper)).all():
        return x0  # for `minimize` to refuse
    demands = make_demands(
        box,
        [f"x[{i}]" for i in range(len(x0))],
        options.get("method", DEFAULT_METHOD),
        constraints=constraints,
        expensive_constraints=0,
        integrality=options.get("integrality"),
        noisy=False,
    )
    if demands.region.admits(x0):
        return x0
    if (anchor := demands.feasible_point([])) is None or not len(demands.region.searched):
        return anchor
    return demands.repair.feasible(demands.region.to_unit(x0), anchor)


def _from_dict(name: str, constraint: Mapping[str, Any], box: Box) -> Any:
    if "type" not in constraint or not callable(constraint.get("fun")):
        raise ValueError(f"{name} needs a 'type' and a function 'fun': {reprlib.repr(constraint)}")
    kind = str(constraint["type"]).lower()
    check_name(f"type of {name},", kind, ("eq", "ineq"))

    def fun(x: np.ndarray) -> Any:
        return constraint["fun"](x, *constraint.get("args", ()))

    return ProbedEquality(name, fun, box) if kind == "eq" else NonlinearConstraint(fun, 0, np.inf)
