"""`Problem`: all that is known of an objective before it is called. Every driver builds one."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from cedagp_jax import limits
from cedagp_jax.checks import as_floats, check_choice, check_count
from cedagp_jax.space.box import Box, flags_per_variable, make_box
from cedagp_jax.space.constraints import Limits, make_cheap
from cedagp_jax.space.guess import Guess, ScaleFinder
from cedagp_jax.space.region import Region, search_boxes, whole_bounds
from cedagp_jax.space.repair import Repair


@dataclasses.dataclass(frozen=True)
class Problem:
    """The space, the constraints, the outputs and the noise of an objective.

    Attributes:
        names: What errors and tables call the d variables.
        region: The bounds, the integers and the cheap constraints.
        x0: A first guess (d,), or None.
        expensive: The limits on the constraints that the objective returns beside its value.
        noisy: Whether a second call at a point may give another value.
        residuals: Whether the objective gives a vector, whose sum of squares is the value.
        absolute_sigma: Whether those residuals are in known standard deviations.
        rounding: Finds a feasible point with the few digits that a program can be given.
    """

    names: Sequence[str]
    region: Region
    x0: np.ndarray | None
    expensive: Limits
    noisy: bool
    residuals: bool
    absolute_sigma: bool
    rounding: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def bounds(self) -> Box:
        return self.region.bounds

    @property
    def dim(self) -> int:
        """How many variables are searched: those that no bound or equality pins."""
        return len(self.region.searched)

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

    def about(self, guess: Guess | None) -> "Problem":
        """The same problem, searched on the scales of `guess`."""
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
        """What goes beyond the bounds, as JSON values. A plain problem has nothing."""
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
        if not self.bounds.holds(x):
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

    def check_point(self, label: str, x: np.ndarray) -> None:
        """Refuse a point (d,) that is outside the bounds, or not whole where it must be."""
        _check_inside(label, x, self.bounds, self.names)
        self.check_whole(label, x[None])

    def check_whole(self, label: str, xs: np.ndarray) -> None:
        """Refuse points (n, d) with a fraction in an integer. `label` has a place for the row."""
        for row, i in np.argwhere(self.region.integers & (xs != np.round(xs))):
            variable = f"{self.names[i]} = {xs[row, i]}"
            raise ValueError(f"{label.format(row + 1)} has {variable}, which is no whole number")


def make_problem(
    bounds: Any,
    *,
    x0: Any = None,
    log_scale: Any = None,
    names: Sequence[str] | None = None,
    constraints: Any = None,
    expensive_constraints: int | Limits = 0,
    integrality: Any = None,
    noisy: bool = False,
    residuals: bool = False,
    absolute_sigma: bool = False,
    categories: tuple[range, ...] = (),
) -> Problem:
    """Check these arguments of `minimize`. Errors call variables by `names`, or `x[i]`.

    `bounds` may be a `Box`, which is taken as checked. A problem file gives its own `Limits` for
    the expensive constraints, and the Optuna sampler has `categories`, as `Region` takes them.
    """
    box = bounds if isinstance(bounds, Box) else _limited_box(bounds, log_scale, names, x0)
    names = names or [f"x[{i}]" for i in range(len(box.lower))]
    integers = flags_per_variable("integrality", integrality, len(names))
    bounds = whole_bounds(box, integers, names)
    guess = None
    if x0 is not None:
        x0 = np.atleast_1d(as_floats("x0", x0))
        _check_inside("x0", x0, bounds, names)
        guess = ScaleFinder(bounds, integers, x0).first()
    box, near = search_boxes(bounds, integers, guess)
    middle = near.from_unit(np.full(len(box.free), 0.5))
    cheap = make_cheap(constraints, box, near, np.where(integers, np.round(middle), middle))
    if absolute_sigma and not residuals:
        raise ValueError("absolute_sigma is for the standard errors of a fit: pass residuals=True")
    return Problem(
        names=names,
        expensive=_expensive_limits(expensive_constraints, cheap.written),
        region=Region(bounds, integers, cheap, guess, categories),
        x0=x0,
        noisy=check_choice("noisy", noisy, bool),
        residuals=check_choice("residuals", residuals, bool),
        absolute_sigma=check_choice("absolute_sigma", absolute_sigma, bool),
    )


def _limited_box(bounds: Any, log_scale: Any, names: Sequence[str] | None, x0: Any) -> Box:
    if isinstance(bounds, Sequence) or np.ndim(bounds):  # before the time that a huge list takes
        limits.check_limit("variables", len(bounds), limits.MAX_VARIABLES)
    box = make_box(bounds, log_scale, names, may_be_open=x0 is not None)
    limits.check_limit("variables", len(box.lower), limits.MAX_VARIABLES)
    return box


def _expensive_limits(given: int | Limits, cheap: Mapping[str, Any]) -> Limits:
    """From a count, each is at most 0. With the `cheap` ones they must not be too many."""
    count = len(given.lower) if isinstance(given, Limits) else given
    count = check_count("expensive_constraints", count, least=0)
    rows = [cheap["inequalities"], cheap["equalities"], *cheap["nonlinear_limits"]]
    limits.check_limit("constraints", count + sum(map(len, rows)), limits.MAX_CONSTRAINTS)
    return given if isinstance(given, Limits) else Limits(np.full(count, -np.inf), np.zeros(count))


def _check_inside(label: str, point: np.ndarray, bounds: Box, names: Sequence[str]) -> None:
    if point.shape != (d := len(names),):
        raise ValueError(f"{label} has shape {point.shape}, but the bounds have {d} variables")
    for name, x, low, high, log in zip(names, point, *bounds[:3], strict=True):
        if not (low <= x <= high and np.isfinite(x)):
            raise ValueError(f"{label} has {name} = {x}, outside its bounds ({low}, {high})")
        if log and x == 0:
            raise ValueError(f"{label} has {name} = {x}, but it must be positive on a log scale")


def saved_problem(identity: Mapping[str, Any], guess: Guess | None, xs: np.ndarray) -> Problem:
    """That of a checkpoint's `identity`, without the functions of its nonlinear constraints.

    In an open box whose `guess` was not saved, one of the points `xs` (n, d) stands in for it.
    """
    names = identity.get("names")
    box = make_box(identity["bounds"], identity.get("log_scale"), names, may_be_open=True)
    x0 = guess.centre if guess else None
    if x0 is None and np.any(box.open_sides()):
        x0 = next(iter(xs[box.holds(xs)]), np.clip(np.ones(xs.shape[1]), box.lower, box.upper))
    written = identity.get("constraints", {})
    equalities = [(row, [total, total]) for row, total in written.get("equalities", ())]
    problem = make_problem(
        box,
        x0=x0,
        names=names,
        constraints=[
            LinearConstraint([row], *dataclasses.astuple(_limits([ends])))
            for row, ends in (*written.get("inequalities", ()), *equalities)
        ],
        expensive_constraints=_limits(identity.get("expensive_constraints", ())),
        integrality=identity.get("integrality"),
        noisy=identity.get("noisy", False),
        residuals=identity.get("residuals", False),
    )
    if written:  # so that it counts as constrained in any case
        problem.region.cheap = dataclasses.replace(problem.region.cheap, written=written)
    return problem.about(guess) if guess else problem


def nonlinear_limits(identity: Mapping[str, Any]) -> list[list[float | None]]:
    functions = identity.get("constraints", {}).get("nonlinear_limits", ())
    return [ends for function in functions for ends in function]


def has_nonlinear_equality(identity: Mapping[str, Any]) -> bool:
    return any(low is not None and low == high for low, high in nonlinear_limits(identity))


def _limits(pairs: Sequence[Sequence[float | None]]) -> Limits:
    ends = np.array(pairs, float).reshape(-1, 2)
    return Limits(*np.where(np.isnan(ends), [-np.inf, np.inf], ends).T)
