"""Whole runs on the members of a family of problems, each run with settings of its own."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from cedagp_jax.drivers.sweep_chunks import Jobs, Outcome, Plan, Traced, run_chunks, trace
from cedagp_jax.drivers.sweep_setup import count_rows, take_rows, usual_chunk, varying
from cedagp_jax.space.box import Box


class Family:
    """The problems `fun(x, row)` for the rows of `per_seed`, searched by one compiled program."""

    def __init__(
        self,
        fun: Callable[..., Any],
        per_seed: Any,
        prepared: tuple[Box, Plan, Any],
        executor: Executor | None,
    ) -> None:
        self._fun, self._per_seed, self._executor = fun, per_seed, executor
        self._box, self._plan, self._params = prepared
        self.size = 1 if per_seed is None else count_rows(per_seed)
        self._traced: Traced | None = None

    def search(
        self, members: np.ndarray, seeds: np.ndarray, settings: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """The best values (n,) of n runs, or +inf where all failed. Each argument is (n,) too."""
        count, plan = len(seeds), self._plan
        dtype = np.float64 if plan.x64 else np.float32
        typed = {name: values.astype(dtype) for name, values in settings.items()}
        extra = take_rows(self._per_seed, self.size, members, dtype)
        jobs = Jobs(seeds.astype(np.uint32), typed, extra)
        if self._traced is None:
            params = varying(plan, self._params, {name: typed[name][0] for name in typed})
            self._traced = trace(plan, self._fun, self._box, params, jobs)
        best = np.empty(count)

        def keep(places: np.ndarray, outcome: Outcome) -> None:
            ys = outcome.run.ys
            best[places] = np.where(np.isfinite(ys), ys, np.inf).min(axis=1)

        size = usual_chunk(count, plan.vectorize, remote=self._executor is not None)
        run_chunks(self._traced, jobs, np.arange(count), size, self._executor, keep)
        return best
