"""`minimize` in the form that `scipy.optimize.minimize(method=...)` calls.

SciPy allows two things that `minimize` does not: constraints as dicts, and a start that breaks one.
"""

import contextlib
import functools
import inspect
import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from cedagp_jax.checks import check_name
from cedagp_jax.scheduling.minimize import minimize
from cedagp_jax.space.box import Box, make_box
from cedagp_jax.space.constraints import EQUALITY_TOLERANCE
from cedagp_jax.space.problem import Problem

_FROM_SCIPY = {"fun", "x0", "args", "bounds", "constraints", "callback"}
_OPTIONS = [name for name in inspect.signature(minimize).parameters if name not in _FROM_SCIPY]
_SUCCESS = 0
_FAILURE = 1
_CALLED_OFF = 99  # what SciPy gives its own methods
_PROBES = 32
_NEAR_THE_START = 1e-6  # relative; in a huge box, the corners leave no more digits
_UNMOVED = 1e-9  # of the unit box


def scipy_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    tol: float | None = None,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Pass this as SciPy's `method`, with the keywords of `minimize` as SciPy's `options`.

    It needs the option `max_evals` (or `maxfev`). Derivatives and `tol` go unused:
    the search is global, so it goes on after one basin is resolved, unless the options `target`
    or `patience` stop it. `disp` prints the outcome.

    Example:
        >>> from scipy.optimize import minimize, rosen
        >>> from cedagp_jax import scipy_method
        >>> how = {"method": scipy_method, "options": {"max_evals": 20}}
        >>> minimize(rosen, [0, 0, 0], bounds=[(-2, 2)] * 3, **how).nfev
        20
    """
    if bounds is None:
        bounds = [(None, None)] * len(x0)
    if "maxfev" in options:
        options.setdefault("max_evals", options.pop("maxfev"))
    for name in options:
        check_name("option", name, _OPTIONS)
    if "max_evals" not in options:
        raise ValueError("this method needs a budget: pass options={'max_evals': ...}")
    if isinstance(bounds, Bounds) and bounds.lb.size == 1:  # SciPy lets one pair stand for all
        bounds = [(bounds.lb.item(), bounds.ub.item())] * len(x0)
    elif not isinstance(bounds, Bounds) and np.iterable(bounds):
        bounds = pairs * len(x0) if len(pairs := list(bounds)) == 1 else pairs
    box = make_box(bounds, options.get("log_scale"), may_be_open=True)
    start = x0 = np.clip(x0, box.lower, box.upper) if len(x0) == len(box.lower) else x0
    # With jac=True, SciPy's cache answers a retry, or another thread, with another point's value.
    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        fun = functools.partial(_value_alone, fun.fun)  # type: ignore[attr-defined]
    if constraints := as_objects(constraints, box, x0):
        start = feasible_start(x0, box, constraints, options)  # type: ignore[assignment]
    watcher = None if callback is None else _Callback(callback)
    options.update(constraints=constraints, callback=watcher)
    result = minimize(fun, bounds, x0=start, args=args, **options)
    for each in constraints:
        if result.success and isinstance(each, ProbedEquality) and not each.fits(result.x):
            result.success = False
            result.message += f", and {each.name} does not hold at x: it is not linear there"
    result.status = _SUCCESS if result.success else _FAILURE
    if watcher and watcher.stopped:
        result.success = False
        result.status = _CALLED_OFF
    if disp:
        print(f"Stopped after {result.nfev} evaluations at {result.fun:g}: {result.message}.")
    return result


def _value_alone(with_gradient: Callable[..., Any], *arguments: Any) -> Any:
    return with_gradient(*arguments)[0]


class _Callback:
    """One of SciPy's two kinds of callback, which it tells apart by the parameter's name."""

    def __init__(self, callback: Callable[..., Any]) -> None:
        self._callback = callback
        self._takes_result = False
        self.stopped = False
        with contextlib.suppress(ValueError):  # some built-in functions have no signature
            parameters = inspect.signature(callback).parameters
            self._takes_result = set(parameters) == {"intermediate_result"}

    def __call__(self, best: OptimizeResult) -> bool:
        call = self._callback
        try:
            returned = call(intermediate_result=best) if self._takes_result else call(best.x)
        except StopIteration:
            returned = True
        # SciPy ignores what a callback returns, so a list or a count is no request to stop.
        self.stopped |= returned is True or returned is np.True_
        return self.stopped


class ProbedEquality(LinearConstraint):
    """`fun(x) = 0` as the linear constraint that it seems to be, judged by points of `box`.

    It is of use only if it `seems_linear`. Checkpoints know such a dict by these coefficients.
    """

    def __init__(
        self, name: str, fun: Callable[[np.ndarray], Any], box: Box, x0: np.ndarray
    ) -> None:
        self._fun = fun
        self.name = name
        widths = box.upper - box.lower
        corner = self._values(box.lower)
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
    integrality = options.get("integrality")
    problem = Problem(None, box, x0=x0, constraints=constraints, integrality=integrality)
    if problem.region.admits(x0):
        return x0
    if (anchor := problem.feasible_point([])) is None or not problem.dim:
        return anchor
    region = problem.region
    x = problem.repair.feasible(region.to_unit(x0), anchor)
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
