"""What SciPy allows of constraints and `minimize` does not: dicts, and a start that breaks one."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from cedagp_jax.checks import check_name
from cedagp_jax.space.box import Box
from cedagp_jax.space.curved import EQUALITY_TOLERANCE
from cedagp_jax.space.demands import make_demands

_PROBES = 32
_NEAR_THE_START = 1e-6  # relative; in a huge box, the corners leave no more digits
_UNMOVED = 1e-9  # of the unit box


class ProbedEquality(LinearConstraint):
    """`fun(x) = 0` as the linear constraint that it seems to be, judged by points of `box`.

    It is of use only if it `seems_linear`. Checkpoints know such a dict by these coefficients.
    """

    def __init__(
        self, name: str, fun: Callable[[np.ndarray], Any], box: Box, x0: np.ndarray
    ) -> None:
        self._fun, self.name = fun, name
        widths, corner = box.upper - box.lower, self._values(box.lower)
        rises = [self._values(box.lower + step) - corner for step in np.diag(widths)]
        with np.errstate(invalid="ignore"):
            matrix = np.transpose(rises) / np.where(widths > 0, widths, 1)
            totals = matrix @ box.lower - corner
        super().__init__(matrix, totals, totals)
        self._sizes = np.abs(matrix) @ np.maximum(-box.lower, box.upper) + np.abs(totals)
        shares = np.random.default_rng(0).random((_PROBES, len(widths)))
        points = box.lower + shares * widths
        self.seems_linear = bool(np.isfinite(matrix).all()) and all(map(self.fits, points))
        if self.seems_linear and x0.shape == widths.shape and box.holds(x0):
            # Seen from the corners of a huge box, x + sin(y) is linear too.
            reach = np.maximum(np.abs(x0), np.minimum(widths, 1))
            sizes = _NEAR_THE_START * (np.abs(matrix) @ reach + np.abs(totals))
            near = np.clip(x0 + (2 * shares - 1) * reach, box.lower, box.upper)
            self.seems_linear = all((self._misses(x) <= sizes).all() for x in near)

    def fits(self, x: np.ndarray) -> bool:
        """Whether `fun` agrees with the linear form at `x`."""
        return bool((self._misses(x) <= EQUALITY_TOLERANCE * self._sizes).all())

    def _misses(self, x: np.ndarray) -> np.ndarray:
        return np.abs(self.A @ x - self.lb - self._values(x))

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.ravel(self._fun(x.copy())).astype(float)


def as_objects(constraints: Any, box: Box, x0: np.ndarray) -> list[Any]:
    """`constraints` as a list, with an object in place of each dict."""
    if constraints is None:
        return []
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    return [
        _from_dict(f"constraints[{i}]", each, box, x0) if isinstance(each, Mapping) else each
        for i, each in enumerate(listed)
    ]


def feasible_start(
    x0: Any, box: Box, constraints: list[Any], options: Mapping[str, Any]
) -> np.ndarray | None:
    """`x0`, or a feasible point near it if it breaks the `constraints`; None if none is found."""
    x0 = np.asarray(x0, dtype=float)
    demands = make_demands(
        box,
        [f"x[{i}]" for i in range(len(x0))],
        x0,
        constraints=constraints,
        expensive_constraints=0,
        integrality=options.get("integrality"),
        noisy=False,
    )
    if demands.region.admits(x0):
        return x0
    if (anchor := demands.feasible_point([])) is None or not len(demands.region.searched):
        return anchor
    region = demands.region
    x = demands.repair.feasible(region.to_unit(x0), anchor)
    # A zero that came back as 1e-17 would be taken for the variable's scale.
    unmoved = region.searched[np.abs(region.to_unit(x) - region.to_unit(x0)) < _UNMOVED]
    tidy = x.copy()
    tidy[unmoved] = x0[unmoved]
    return tidy if region.guess and region.admits(tidy) else x


def _from_dict(name: str, constraint: Mapping[str, Any], box: Box, x0: np.ndarray) -> Any:
    if "type" not in constraint or not callable(constraint.get("fun")):
        raise ValueError(f"{name} needs a 'type' and a function 'fun': {reprlib.repr(constraint)}")
    kind = str(constraint["type"]).lower()
    check_name(f"type of {name},", kind, ("eq", "ineq"))

    def fun(x: np.ndarray) -> Any:
        return constraint["fun"](x, *constraint.get("args", ()))

    if kind == "ineq":
        return NonlinearConstraint(fun, 0, np.inf)
    if not np.any(box.open_sides()) and (probed := ProbedEquality(name, fun, box, x0)).seems_linear:
        return probed
    return NonlinearConstraint(fun, 0, 0)
