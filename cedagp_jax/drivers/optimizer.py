"""`Optimizer`: ask and tell, for people who own the loop."""

import dataclasses
import os
import sys
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cedagp_jax.algorithms import DEFAULT_METHOD
from cedagp_jax.checks import check_count
from cedagp_jax.drivers import matching
from cedagp_jax.drivers.methods import MethodOrName
from cedagp_jax.drivers.minimize_result import MinimizeResult
from cedagp_jax.drivers.plan import make_plan
from cedagp_jax.drivers.search import Search
from cedagp_jax.evaluation.objective import as_evaluation, as_floats
from cedagp_jax.records.history import Evaluation, Request
from cedagp_jax.uncertainty.model import Model


class Optimizer:
    """A search that hands out points and takes values in any order, also of other points.

    The arguments are those of `minimize`, and so is the history for the same values. With a
    `checkpoint`, every `tell` is saved: close the optimizer whenever you like, and the same
    arguments reopen it with the same points waiting.
    """

    def __init__(
        self,
        bounds: Any,
        *,
        max_evals: int,
        method: MethodOrName = DEFAULT_METHOD,
        seed: int = 0,
        x0: ArrayLike | None = None,
        log_scale: ArrayLike | None = None,
        constraints: Any = None,
        expensive_constraints: int = 0,
        integrality: ArrayLike | None = None,
        noisy: bool = False,
        residuals: bool = False,
        absolute_sigma: bool = False,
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
            absolute_sigma=absolute_sigma,
            batch_size=batch_size,
            options=options,
        )
        self._search = Search(plan, checkpoint)

    def ask(self, n: int | None = None) -> np.ndarray:
        """The points (n, d) that wait for a value; none once the search is over.

        Asking again gives those that still wait. New ones come when all have been told.
        With `n`, it gives so many new points, whatever is pending, and keeps them away from those.
        They are fewer if the budget, which counts pending points, or the space has no more.
        """
        search = self._search
        requests = search.waiting() if n is None else search.ask(check_count("n", n, least=0))
        search.save()
        return self._points(requests)

    def give_up(self, x: ArrayLike) -> None:
        """Wait no longer for one pending point `x` (d,), or several (n, d). They cost nothing."""
        search = self._search
        for request in matching.named(self._rows("x", x), search.pending(), "x"):
            search.give_up(request.number)
        search.save()

    def tell(self, x: ArrayLike, y: Any, *, asked: ArrayLike | None = None) -> None:
        """Give the value `y` of one point `x` (d,), or the values (n,) of several (n, d).

        Any point within the bounds will do. A rounded or nudged version of a pending point settles
        that one; if it may be far off, name the pending point as `asked`.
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
        points, demands = self._rows("x", points), self._search.plan.demands
        named = None if asked is None else self._rows("asked", asked)
        if named is not None and len(named) != len(points):
            raise ValueError(f"asked has {len(named)} points, but x has {len(points)}")
        form = demands.outputs, demands.residuals, "y must be {}, not"
        answers = zip(matching.requests_for(self._search, points, named), values, strict=True)
        self._search.record([self._marked(as_evaluation(r, value, *form)) for r, value in answers])

    def result(self) -> MinimizeResult:
        """The search so far, as `minimize` returns it."""
        return self._search.result(self._search.end_reason() or "the search is still going")

    @property
    def model(self) -> Model:
        """A GP of all the values told so far. Keep it to predict again without another fit."""
        xs, ys = self._search.history.arrays()
        return Model(xs, ys if ys.ndim == 1 else ys[:, 0], self._search.plan.box.log)

    def close(self) -> None:
        """Free the checkpoint for another run."""
        self._search.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _marked(self, new: Evaluation) -> Evaluation:
        """A reader of the checkpoint has no constraint functions to check a point with."""
        if violation := self._search.plan.demands.region.cheap.violation(new.x):
            return dataclasses.replace(new, extra={"violation": min(violation, sys.float_info.max)})
        return new

    def _points(self, requests: list[Request]) -> np.ndarray:
        return np.array([x for _, x in requests]).reshape(len(requests), self._search.history.dim)

    def _rows(self, label: str, x: ArrayLike) -> np.ndarray:
        rows, dim = np.atleast_2d(as_floats(label, x)), self._search.history.dim
        if rows.shape[1:] != (dim,):
            raise ValueError(f"{label} has shape {np.shape(x)}, but points have {dim} variables")
        if not np.isfinite(rows).all():
            raise ValueError(f"{label} must be finite, but has {rows[~np.isfinite(rows)][0]}")
        return rows
