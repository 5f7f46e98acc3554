"""What a problem demands beyond its box, checked before anything is paid for."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cedagp_jax import limits
from cedagp_jax.checks import check_choice, check_count
from cedagp_jax.space.box import Box, flags_per_variable
from cedagp_jax.space.cheap import Limits, make_cheap
from cedagp_jax.space.region import Region, whole_bounds
from cedagp_jax.space.repair import Repair

_CAPABLE_METHOD = "ceda-gp-plus"


@dataclasses.dataclass(frozen=True)
class Demands:
    """The `region` to stay in, the limits on the `expensive` constraints, and whether `noisy`."""

    region: Region
    expensive: Limits
    noisy: bool

    @property
    def outputs(self) -> int:
        """How many constraint values come with each value."""
        return len(self.expensive.lower)

    @property
    def constrained(self) -> bool:
        return bool(self.region.cheap or self.outputs)

    @functools.cached_property
    def repair(self) -> Repair:
        return Repair(self.region)

    def used(self) -> list[str]:
        """The arguments that make this more than a plain problem."""
        present = {
            "constraints": self.region.cheap,
            "expensive_constraints": self.outputs,
            "integrality": self.region.integers.any(),
            "noisy": self.noisy,
        }
        return [name for name in present if present[name]]

    def identity(self) -> dict[str, Any]:
        """For the checkpoint. A plain problem adds nothing, so its older checkpoints match."""
        values = {
            "constraints": self.region.cheap.as_json(),
            "expensive_constraints": self.expensive.as_json(),
            "integrality": self.region.integers.tolist(),
            "noisy": True,
        }
        return {name: values[name] for name in self.used()}

    def violation(self, x: np.ndarray, constraints: Sequence[float]) -> float:
        """The most by which an evaluation that did not fail breaks a constraint, or 0."""
        excess = self.expensive.excess(np.array(constraints))
        return float(max([self.region.cheap.violation(x), *excess]))

    def feasible_point(self, known: Iterable[np.ndarray]) -> np.ndarray | None:
        """A point that keeps the cheap constraints: the first of the `known`, or else any found."""
        if (x := next(filter(self.region.admits, known), None)) is None:
            x = self.repair.least_violating
        return x if self.region.admits(x) else None

    def check_whole(self, label: str, xs: np.ndarray, names: Sequence[str]) -> None:
        for row, i in np.argwhere(self.region.integers & (xs != np.round(xs))):
            raise ValueError(
                f"{label.format(row + 1)} has {names[i]} = {xs[row, i]}, which is no whole number"
            )


def make_demands(
    box: Box,
    names: Sequence[str],
    method: str,
    *,
    constraints: Any,
    expensive_constraints: int | Limits,
    integrality: Any,
    noisy: bool,
) -> Demands:
    """Check the arguments of `minimize`. A problem file gives its own `Limits` for a count."""
    integers = flags_per_variable("integrality", integrality, len(names))
    box = whole_bounds(box, integers, names)
    middle = box.from_unit(np.full(len(box.free), 0.5))
    cheap = make_cheap(constraints, np.where(integers, np.round(middle), middle))
    if isinstance(expensive := expensive_constraints, Limits):
        count = len(expensive.lower)
    else:
        count = check_count("expensive_constraints", expensive, least=0)
    total = count + len(cheap.matrix) + sum(len(each.lower) for _, each in cheap.functions)
    limits.check_limit("constraints", total + len(cheap.totals), limits.MAX_CONSTRAINTS)
    if not isinstance(expensive, Limits):
        expensive = Limits(np.full(count, -np.inf), np.zeros(count))
    demands = Demands(Region(box, integers, cheap), expensive, check_choice("noisy", noisy, bool))
    if demands.used() and method != _CAPABLE_METHOD:
        raise ValueError(
            f"method {method!r} does not support {' or '.join(demands.used())}; "
            f"{_CAPABLE_METHOD!r} does"
        )
    return demands
