"""`Problem`: all that is known of an objective before it is called. Every driver builds one."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from cedagp_jax import limits
from cedagp_jax.checks import check_choice, check_count
from cedagp_jax.space.box import Box, flags_per_variable, make_box
from cedagp_jax.space.constraints import Limits, make_cheap
from cedagp_jax.space.guess import Guess, ScaleFinder
from cedagp_jax.space.region import Region, search_boxes, whole_bounds
from cedagp_jax.space.repair import Repair


@dataclasses.dataclass(frozen=True)
class Demands:
    """The `region` to stay in, the limits on the `expensive` constraints, and whether `noisy`.

    With `residuals`, the objective gives a vector, and its value is the sum of their squares.
    If it cannot be given all the digits of a point, `rounding` finds a feasible one that it can.
    """

    region: Region
    expensive: Limits
    noisy: bool
    residuals: bool
    rounding: Callable[[np.ndarray], np.ndarray] | None = None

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

    @functools.cached_property
    def scaling(self) -> ScaleFinder | None:
        """What chooses the scales, if a guess gives any."""
        region = self.region
        return region.guess and ScaleFinder(region.bounds, region.integers, region.guess.centre)

    def about(self, guess: Guess | None) -> "Demands":
        """The same demands, searched on the scales of `guess`."""
        old = self.region
        region = Region(old.bounds, old.integers, old.cheap, guess, old.categories)
        return dataclasses.replace(self, region=region)

    def used(self) -> list[str]:
        """The arguments that make this more than a plain problem."""
        present = {
            "constraints": self.region.cheap,
            "expensive_constraints": self.outputs,
            "integrality": self.region.integers.any(),
            "noisy": self.noisy,
            "residuals": self.residuals,
        }
        return [name for name in present if present[name]]

    def identity(self) -> dict[str, Any]:
        """For the checkpoint. A plain problem adds nothing, so its older checkpoints match."""
        values = {
            "constraints": self.region.cheap.written,
            "expensive_constraints": self.expensive.as_json(),
            "integrality": self.region.integers.tolist(),
            "noisy": True,
            "residuals": True,
        }
        return {name: values[name] for name in self.used()}

    def violation(self, x: np.ndarray, constraints: Sequence[float]) -> float | None:
        """The most by which an evaluation that did not fail breaks a constraint, or 0.

        None outside the bounds: such a point is no answer at all.
        """
        if not self.region.bounds.holds(x):
            return None
        if not self.constrained:
            return 0.0
        excess = self.expensive.excess(np.array(constraints))
        return float(max([self.region.cheap.violation(x), *excess]))

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """The point (d,) to evaluate in place of a feasible `x`."""
        return self.rounding(x) if self.rounding and self.region.admits(x) else x

    def feasible_point(self, known: Iterable[np.ndarray]) -> np.ndarray | None:
        """A point that keeps the cheap constraints: the first of the `known`, or else any found."""
        if (x := next(filter(self.region.admits, known), None)) is None:
            x = self.rounded(self.repair.least_violating)
        return x if self.region.admits(x) else None

    def check_point(self, label: str, x: np.ndarray, names: Sequence[str]) -> None:
        _check_inside(label, x, self.region.bounds, names)
        self.check_whole(label, x[None], names)

    def check_whole(self, label: str, xs: np.ndarray, names: Sequence[str]) -> None:
        for row, i in np.argwhere(self.region.integers & (xs != np.round(xs))):
            raise ValueError(
                f"{label.format(row + 1)} has {names[i]} = {xs[row, i]}, which is no whole number"
            )


def make_demands(
    box: Box,
    names: Sequence[str],
    x0: np.ndarray | None,
    *,
    constraints: Any,
    expensive_constraints: int | Limits,
    integrality: Any,
    noisy: bool,
    residuals: bool = False,
    categories: tuple[range, ...] = (),
) -> Demands:
    """Check the arguments of `minimize`. A problem file gives its own `Limits` for a count.

    Only the Optuna sampler has `categories`, as `Region` takes them.
    """
    integers = flags_per_variable("integrality", integrality, len(names))
    bounds = whole_bounds(box, integers, names)
    guess = None
    if x0 is not None:
        _check_inside("x0", x0, bounds, names)
        guess = ScaleFinder(bounds, integers, x0).first()
    box, near = search_boxes(bounds, integers, guess)
    middle = near.from_unit(np.full(len(box.free), 0.5))
    cheap = make_cheap(constraints, box, near, np.where(integers, np.round(middle), middle))
    if isinstance(expensive := expensive_constraints, Limits):
        count = len(expensive.lower)
    else:
        count = check_count("expensive_constraints", expensive, least=0)
    written = cheap.written
    rows = [written["inequalities"], written["equalities"], *written["nonlinear_limits"]]
    limits.check_limit("constraints", count + sum(map(len, rows)), limits.MAX_CONSTRAINTS)
    if not isinstance(expensive, Limits):
        expensive = Limits(np.full(count, -np.inf), np.zeros(count))
    region = Region(bounds, integers, cheap, guess, categories)
    noisy = check_choice("noisy", noisy, bool)
    return Demands(region, expensive, noisy, check_choice("residuals", residuals, bool))


def _check_inside(label: str, point: np.ndarray, bounds: Box, names: Sequence[str]) -> None:
    if point.shape != (d := len(names),):
        raise ValueError(f"{label} has shape {point.shape}, but the bounds have {d} variables")
    for name, x, low, high, log in zip(names, point, *bounds[:3], strict=True):
        if not (low <= x <= high and np.isfinite(x)):
            raise ValueError(f"{label} has {name} = {x}, outside its bounds ({low}, {high})")
        if log and x == 0:
            raise ValueError(f"{label} has {name} = {x}, but it must be positive on a log scale")


def demands_of(
    identity: Mapping[str, Any], names: Sequence[str], guess: Guess | None, xs: np.ndarray
) -> Demands:
    """Without the nonlinear constraints. Until a `guess` is saved, `xs` (n, d) must give one."""
    box = make_box(identity["bounds"], identity.get("log_scale"), names, may_be_open=True)
    x0 = guess.centre if guess else None
    if x0 is None and np.any(box.open_sides()):
        x0 = next(iter(xs[box.holds(xs)]), np.clip(np.ones(len(names)), box.lower, box.upper))
    demands = make_demands(box, names, x0, **beyond_the_box(identity))
    if written := identity.get("constraints"):  # so that it counts as constrained in any case
        demands.region.cheap = dataclasses.replace(demands.region.cheap, written=written)
    return demands.about(guess) if guess else demands


def beyond_the_box(identity: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `make_demands`."""
    written = identity.get("constraints", {})
    equalities = [(row, [total, total]) for row, total in written.get("equalities", ())]
    return {
        "constraints": [
            LinearConstraint([row], *dataclasses.astuple(_limits([ends])))
            for row, ends in (*written.get("inequalities", ()), *equalities)
        ],
        "expensive_constraints": _limits(identity.get("expensive_constraints", ())),
        "integrality": identity.get("integrality"),
        "noisy": identity.get("noisy", False),
        "residuals": identity.get("residuals", False),
    }


def nonlinear_limits(identity: Mapping[str, Any]) -> list[list[float | None]]:
    functions = identity.get("constraints", {}).get("nonlinear_limits", ())
    return [ends for function in functions for ends in function]


def has_nonlinear_equality(identity: Mapping[str, Any]) -> bool:
    return any(low is not None and low == high for low, high in nonlinear_limits(identity))


def _limits(pairs: Sequence[Sequence[float | None]]) -> Limits:
    ends = np.array(pairs, float).reshape(-1, 2)
    return Limits(*np.where(np.isnan(ends), [-np.inf, np.inf], ends).T)
