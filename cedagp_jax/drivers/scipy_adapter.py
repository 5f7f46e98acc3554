"""`minimize` in the form that `scipy.optimize.minimize(method=...)` calls."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from cedagp_jax.algorithms.validation import check_name
from cedagp_jax.drivers.minimize import minimize

_FROM_SCIPY = {"fun", "x0", "args", "bounds", "constraints", "callback"}
_OPTIONS = [name for name in inspect.signature(minimize).parameters if name not in _FROM_SCIPY]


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
    **options: Any,
) -> OptimizeResult:
    """Pass this as SciPy's `method`, with the keywords of `minimize` as SciPy's `options`.

    It needs `bounds` and the option `max_evals` (or `maxfev`). Derivatives go unused.
    """
    if bounds is None:
        raise ValueError("this method needs bounds")
    if "maxfev" in options:
        options.setdefault("max_evals", options.pop("maxfev"))
    for name in options:
        check_name("option", name, _OPTIONS)
    if "max_evals" not in options:
        raise ValueError("this method needs a budget: pass options={'max_evals': ...}")
    if isinstance(bounds, Bounds) and bounds.lb.size == 1:  # SciPy lets one pair stand for all
        bounds = [(bounds.lb.item(), bounds.ub.item())] * len(x0)
    options.update(constraints=constraints, callback=_adapted(callback))
    return minimize(fun, bounds, x0=x0, args=args, **options)


def _adapted(callback: Callable[..., Any] | None) -> Callable[[OptimizeResult], Any] | None:
    """SciPy tells its two kinds of callback apart by the parameter's name."""
    if callback is None:
        return None
    if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
        return lambda best: callback(intermediate_result=best)
    return lambda best: callback(best.x)
