"""`Problem`: an objective, and all that is known of it before it is called."""

import copy
import dataclasses
import functools
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint

from cedagp_jax import limits
from cedagp_jax.checks import check_choice, check_count
from cedagp_jax.space.box import Box
from cedagp_jax.space.constraints import Limits, make_cheap
from cedagp_jax.space.guess import Guess, ScaleFinder
from cedagp_jax.space.region import Region, search_boxes, whole_bounds
from cedagp_jax.space.repair import Repair
from cedagp_jax.space.space import Space, read_bounds, read_vector, saved_space, vector_space

_FLAGS = ("maximize", "noisy", "keyed", "has_aux", "residuals", "absolute_sigma")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """What `minimize`, `Optimizer`, `sweep` and `learn_settings` search. It is checked at once.

    Its arguments are its attributes, so `dataclasses.replace` gives a variant.

    Args:
        fun: The objective. An `Optimizer` needs none.
        bounds: (low, high) pairs, a (d, 2) array or `scipy.optimize.Bounds`, for a `fun` of one
            vector. Or a dict or any pytree of pairs, `Real`, `Integer` and `Choice`, whose
            structure `fun` then gets. `low == high` pins a variable. With `x0`, a side may be open.
        x0: A point to evaluate first. Where bounds are huge or open, it gives the scale.
        maximize: Seek the highest value. Values keep their own sign everywhere.
        noisy: A second call may give another value. Points may be repeated, and one is recommended.
        keyed: `fun(key, x)` takes a fresh JAX key in every call. It implies `noisy`.
        has_aux: `fun` returns a pair: its outputs, and anything else that is to be kept.
        constraints: SciPy's `LinearConstraint` or `NonlinearConstraint`, or a list of them.
            They are called freely, and `fun` only at points that satisfy them.
        expensive_constraints: With m of them, `fun` returns its value and then m more, which
            must be at most 0.
        residuals: `fun` returns an array of residuals, always equally many, and the value is the
            sum of their squares. With expensive constraints it returns (residuals, constraints).
        absolute_sigma: The residuals are divided by known standard deviations, so the errors of
            the parameters are not rescaled to the scatter about the fit.
        log_scale: For a vector: search on a log scale. One flag, or one per variable.
        integrality: For a vector: which variables are whole numbers, likewise.

    Example:
        >>> from cedagp_jax import Problem, sweep
        >>> def gain(x):
        ...     return 5 - x["a"] ** 2 - x["b"] ** 2
        >>> problem = Problem(gain, {"a": (-1, 2), "b": (-1, 2)}, maximize=True)
        >>> runs = sweep(problem, "eda", 8, max_evals=300, options={"population": 30, "elites": 3})
        >>> runs.x["a"].shape, runs.fun.min().round(2).item()
        ((8,), 5.0)
    """

    __module__ = "cedagp_jax"

    fun: Callable[..., Any] | None
    bounds: Any
    _: dataclasses.KW_ONLY
    x0: Any = None
    maximize: bool = False
    noisy: bool = False
    keyed: bool = False
    has_aux: bool = False
    constraints: Any = None
    expensive_constraints: int | Limits = 0
    residuals: bool = False
    absolute_sigma: bool = False
    log_scale: ArrayLike | None = None
    integrality: ArrayLike | None = None

    # Not public. All but `space` are in codes (d,): `start` is `x0`, and `rounding` finds a
    # feasible point with the few digits that a program can be given.
    space: Space = dataclasses.field(init=False)
    region: Region = dataclasses.field(init=False)
    start: np.ndarray | None = dataclasses.field(init=False)
    expensive: Limits = dataclasses.field(init=False)
    rounding: Callable[[np.ndarray], np.ndarray] | None = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self._check_flags()
        given = list(self.bounds) if isinstance(self.bounds, Iterator) else self.bounds
        has_x0 = self.x0 is not None
        space, box, integers = read_bounds(given, self.log_scale, self.integrality, has_x0)
        bounds = whole_bounds(box, integers, space.names)
        start = guess = None
        if has_x0:
            start = np.atleast_1d(space.encode("x0", self.x0))
            _check_inside("x0", start, bounds, space)
            guess = ScaleFinder(bounds, integers, start).first()
        box, near = search_boxes(bounds, integers, guess)
        middle = near.from_unit(np.full(len(box.free), 0.5))
        middle = np.where(integers, np.round(middle), middle)
        cheap = make_cheap(self.constraints, box, near, middle, space)
        vars(self).update(
            bounds=given,
            noisy=self.noisy or self.keyed,
            space=space,
            region=Region(bounds, integers, cheap, guess, space.choice_counts),
            start=start,
            expensive=_expensive_limits(self.expensive_constraints, cheap.written),
            rounding=None,
        )

    def __repr__(self) -> str:
        fun = getattr(self.fun, "func", self.fun)
        name = getattr(fun, "__name__", reprlib.repr(fun))
        flags = "".join(f", {flag}" for flag in _FLAGS if getattr(self, flag))
        return f"Problem({name}, {len(self.names)} variables{flags})"

    @property
    def names(self) -> list[str]:
        """What tables and errors call each number in a point, in the order of the bounds."""
        return self.space.names

    @property
    def box(self) -> Box:
        return self.region.bounds

    @property
    def sign(self) -> int:
        """The factor that makes a value one to minimise."""
        return -1 if self.maximize else 1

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
        return self.with_fields(
            region=Region(old.bounds, old.integers, old.cheap, guess, old.choices)
        )

    def with_fields(self, **fields: Any) -> "Problem":
        """A copy with these `fields`, which is not checked again."""
        other = copy.copy(self)
        vars(other).pop("repair", None)
        vars(other).pop("scaling", None)
        vars(other).update(fields)
        return other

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

    def needs(self) -> list[str]:
        """What a method must support, as the user has put it."""
        words = {"noisy": "keyed"} if self.keyed else {}
        if self.space.as_json():
            words["integrality"] = "integers, steps or choices"
        return [words.get(name, name) for name in self.used()]

    def identity(self) -> dict[str, Any]:
        """What goes beyond the bounds, as JSON values. A plain problem has nothing."""
        values = {
            "constraints": self.region.cheap.written,
            "expensive_constraints": self.expensive.as_json(),
            "integrality": self.region.integers.tolist(),
            "noisy": True,
            "residuals": True,
        }
        flags = {"maximize": self.maximize, "keyed": self.keyed}
        return {name: values[name] for name in self.used()} | {k: v for k, v in flags.items() if v}

    def violation(self, x: np.ndarray, constraints: Sequence[float]) -> float | None:
        """The most by which an evaluation that did not fail breaks a constraint, or 0.

        None outside the bounds: such a point is no answer at all.
        """
        if not self.box.holds(x):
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
        _check_inside(label, x, self.box, self.space)
        self.check_whole(label, x[None])

    def check_start(self) -> None:
        """Refuse an `x0` that could not be evaluated."""
        if self.start is not None:
            self.check_whole("x0", self.start[None])
            if violation := self.region.cheap.violation(self.start):
                raise ValueError(f"x0 breaks the constraints by {violation:g}")

    def check_whole(self, label: str, xs: np.ndarray) -> None:
        """Refuse points (n, d) with a fraction in an integer. `label` has a place for the row."""
        for row, i in np.argwhere(self.region.integers & (xs != np.round(xs))):
            variable = f"{self.names[i]} = {xs[row, i]}"
            raise ValueError(f"{label.format(row + 1)} has {variable}, which is no whole number")

    def _check_flags(self) -> None:
        if not (self.fun is None or callable(self.fun)):
            raise ValueError(f"fun must be a function, not {self.fun!r}")
        for flag in _FLAGS:
            check_choice(flag, getattr(self, flag), bool)
        if self.absolute_sigma and not self.residuals:
            raise ValueError(
                "absolute_sigma is for the standard errors of a fit: pass residuals=True"
            )
        if self.maximize and self.residuals:
            raise ValueError("a fit minimises its sum of squares: leave maximize out")


def as_problem(fun: Any, bounds: Any, needs_fun: bool = True, **keywords: Any) -> Problem:
    """From a driver's arguments. If `fun` is a problem, those that are given replace its own."""
    if not isinstance(fun, Problem):
        problem = Problem(fun, bounds, **keywords)
    else:
        given = {"bounds": bounds, **keywords}.items()
        changes = {name: value for name, value in given if not _is_default(name, value)}
        problem = dataclasses.replace(fun, **changes) if changes else fun
    if needs_fun and problem.fun is None:
        raise ValueError("fun must be a function, not None")
    return problem


def _is_default(name: str, value: Any) -> bool:
    return value is getattr(Problem, name, None)


def _expensive_limits(given: int | Limits, cheap: Mapping[str, Any]) -> Limits:
    """From a count, each is at most 0. With the `cheap` ones they must not be too many."""
    count = len(given.lower) if isinstance(given, Limits) else given
    count = check_count("expensive_constraints", count, least=0)
    rows = [cheap["inequalities"], cheap["equalities"], *cheap["nonlinear_limits"]]
    limits.check_limit("constraints", count + sum(map(len, rows)), limits.MAX_CONSTRAINTS)
    return given if isinstance(given, Limits) else Limits(np.full(count, -np.inf), np.zeros(count))


def _check_inside(label: str, point: np.ndarray, bounds: Box, space: Space) -> None:
    if point.shape != (d := len(space.names),):
        raise ValueError(f"{label} has shape {point.shape}, but the bounds have {d} variables")
    for i, (name, *codes, log) in enumerate(zip(space.names, point, *bounds[:3], strict=True)):
        x, low, high = map(space.owners[i].number, codes)
        if not (low <= x <= high and np.isfinite(x)):
            raise ValueError(f"{label} has {name} = {x}, outside its bounds ({low}, {high})")
        if log and x == 0:
            raise ValueError(f"{label} has {name} = {x}, but it must be positive on a log scale")


def saved_problem(identity: Mapping[str, Any], guess: Guess | None, xs: np.ndarray) -> Problem:
    """That of a checkpoint's `identity`, without the functions of its nonlinear constraints.

    In an open box whose `guess` was not saved, one of the points `xs` (n, d) stands in for it.
    """
    space = saved_space(identity, len(identity["bounds"]))
    flags = identity.get("log_scale"), identity.get("integrality")
    codes = vector_space(space.names)  # which is what the file's constraints and points are in
    bounds = read_vector(identity["bounds"], *flags, may_be_open=True, space=codes)
    box = bounds.box
    x0 = guess.centre if guess else None
    if x0 is None and np.any(box.open_sides()):
        x0 = next(iter(xs[box.holds(xs)]), np.clip(np.ones(xs.shape[1]), box.lower, box.upper))
    written = identity.get("constraints", {})
    equalities = [(row, [total, total]) for row, total in written.get("equalities", ())]
    problem = Problem(
        None,
        bounds,
        x0=x0,
        maximize=identity.get("maximize", False),
        constraints=[
            LinearConstraint([row], *dataclasses.astuple(_limits([ends])))
            for row, ends in (*written.get("inequalities", ()), *equalities)
        ],
        expensive_constraints=_limits(identity.get("expensive_constraints", ())),
        noisy=identity.get("noisy", False),
        residuals=identity.get("residuals", False),
    ).with_fields(space=space)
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
