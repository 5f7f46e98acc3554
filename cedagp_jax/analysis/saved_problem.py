"""The problem that a checkpoint's first line describes, as far as a file can hold it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from cedagp_jax.space.box import make_box
from cedagp_jax.space.cheap import Limits
from cedagp_jax.space.demands import Demands, make_demands
from cedagp_jax.space.guess import Guess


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
