"""`minimize` in the form that `scipy.optimize.minimize(method=...)` calls."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from cedagp_jax.adapters.scipy_constraints import ProbedEquality, as_objects, feasible_start
from cedagp_jax.checks import check_name
from cedagp_jax.drivers.minimize import minimize
from cedagp_jax.space.box import make_box

_FROM_SCIPY = {"fun", "x0", "args", "bounds", "constraints", "callback"}
_OPTIONS = [name for name in inspect.signature(minimize).parameters if name not in _FROM_SCIPY]
_SUCCESS, _FAILURE, _CALLED_OFF = 0, 1, 99  # 99 is what SciPy gives its own methods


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
        result.success, result.status = False, _CALLED_OFF
    if disp:
        print(f"Stopped after {result.nfev} evaluations at {result.fun:g}: {result.message}.")
    return result


def _value_alone(with_gradient: Callable[..., Any], *arguments: Any) -> Any:
    return with_gradient(*arguments)[0]


class _Callback:
    """One of SciPy's two kinds of callback, which it tells apart by the parameter's name."""

    def __init__(self, callback: Callable[..., Any]) -> None:
        self._callback, self._takes_result, self.stopped = callback, False, False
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
