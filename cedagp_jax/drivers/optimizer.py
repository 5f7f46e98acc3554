"""`Optimizer`: ask and tell, for people who own the loop."""

import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from cedagp_jax.algorithms import DEFAULT_METHOD
from cedagp_jax.drivers.plan import make_plan
from cedagp_jax.drivers.search import Search
from cedagp_jax.evaluation.objective import as_evaluation, as_floats
from cedagp_jax.records.history import Request

_ROUNDING = 1e-5  # relative; a point may come back printed to six significant digits


class Optimizer:
    """A search that hands out points and takes their values in any order.

    The arguments are those of `minimize`, and so is the history for the same values. With a
    `checkpoint`, every `tell` is saved: close the optimizer whenever you like, and the same
    arguments reopen it with the same points waiting.
    """

    def __init__(
        self,
        bounds: Any,
        *,
        max_evals: int,
        method: str = DEFAULT_METHOD,
        seed: int = 0,
        x0: ArrayLike | None = None,
        log_scale: ArrayLike | None = None,
        constraints: Any = None,
        expensive_constraints: int = 0,
        integrality: ArrayLike | None = None,
        noisy: bool = False,
        residuals: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        warm_start: tuple[ArrayLike, ...] | None = None,
        batch_size: int | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        plan = make_plan(
            bounds,
            max_evals=max_evals,
            method=method,
            seed=seed,
            x0=x0,
            warm_start=warm_start,
            log_scale=log_scale,
            constraints=constraints,
            expensive_constraints=expensive_constraints,
            integrality=integrality,
            noisy=noisy,
            residuals=residuals,
            batch_size=batch_size,
            options=options,
        )
        self._search = Search(plan, checkpoint)

    def ask(self) -> np.ndarray:
        """The points (n, d) that wait for a value; none once the search is over.

        Asking again gives those that still wait. New ones come when all have been told.
        """
        points = [request.x for request in self._search.waiting()]
        return np.array(points).reshape(len(points), self._search.history.dim)

    def tell(self, x: ArrayLike, y: Any) -> None:
        """Give the value `y` of one point `x` (d,), or the values (n,) of several (n, d).

        With expensive constraints or residuals, each value is what `fun` returns to `minimize`.
        NaN marks a failure. If any point or value is refused, none is taken.
        """
        points, dim = np.atleast_1d(as_floats("x", x)), self._search.history.dim
        several = points.ndim > 1 and (isinstance(y, list | tuple) or np.ndim(y))
        # A data frame would list its columns' names.
        values = list(y if isinstance(y, list | tuple) else np.asanyarray(y)) if several else [y]
        if np.atleast_2d(points).shape != (len(values), dim):
            raise ValueError(
                f"tell needs one value for each point of {dim} variables, "
                f"but x has shape {points.shape} and y has length {len(values)}"
            )
        waiting, evaluations, demands = self._search.waiting(), [], self._search.plan.demands
        form = demands.outputs, demands.residuals, "y must be {}, not"
        for point, value in zip(np.atleast_2d(points), values, strict=True):
            request = waiting.pop(self._find(point, waiting))
            evaluations.append(as_evaluation(request, value, *form))
        self._search.record(evaluations)

    def result(self) -> OptimizeResult:
        """The search so far, as `minimize` returns it."""
        return self._search.result(self._search.end_reason() or "the search is still going")

    def close(self) -> None:
        """Free the checkpoint for another run."""
        self._search.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _find(self, x: np.ndarray, waiting: list[Request]) -> int:
        """Where in `waiting` the point `x` is, allowing for rounding when that leaves no doubt."""
        asked = np.array([request.x for request in waiting]).reshape(len(waiting), len(x))
        if (same := np.flatnonzero((asked == x).all(axis=1))).size:
            return int(same[0])
        if x in self._search.history:
            raise ValueError(f"x = {x.tolist()} already has a value")
        close = np.flatnonzero(np.isclose(x, asked, rtol=_ROUNDING, atol=0).all(axis=1))
        if close.size > 1:
            raise ValueError(f"x = {x.tolist()} fits {close.size} waiting points: give more digits")
        if close.size == 0:
            raise ValueError(
                f"x = {x.tolist()} is not waiting for a value. Tell the points that ask() gives, "
                "to six digits or more; give any others as warm_start"
            )
        return int(close[0])
