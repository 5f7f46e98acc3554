"""What `minimize` returns."""

import functools
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax.drivers.results import CONTEXT
from cedagp_jax.uncertainty.model import Model


class MinimizeResult(OptimizeResult):
    """SciPy's result, with the fields that `minimize` lists, a `model` and a `table`."""

    __module__ = "cedagp_jax"  # what a pickle names must outlast any move of this file

    def __init__(self, fields: Any = (), /, **more: Any) -> None:
        super().__init__(fields, **more)  # `inspect` finds no signature for dict's own

    @functools.cached_property
    def model(self) -> Model:
        """A GP of the whole history, fitted when it first predicts."""
        return Model(self.xs, self._outputs[:, 0], vars(self)[CONTEXT]["identity"]["log_scale"])

    def table(self) -> dict[str, np.ndarray]:
        """One row for each of `xs`, as columns for `pandas.DataFrame`.

        They are the `evaluation`'s place from 1, whether it was `given` in a warm start, each
        variable, the value `y`, and any expensive constraints.
        """
        context = vars(self)[CONTEXT]
        given = np.array([row[2] for row in context["rows"]], bool)
        y, *constraints = self._outputs.T
        return (
            {"evaluation": np.arange(1, len(y) + 1), "given": given}
            | dict(zip(context["identity"]["names"], self.xs.T, strict=True))
            | {"y": y}
            | {f"constraint[{i}]": values for i, values in enumerate(constraints)}
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name == CONTEXT}

    @property
    def _outputs(self) -> np.ndarray:
        return self.ys if self.ys.ndim == 2 else self.ys[:, None]
