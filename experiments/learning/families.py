"""Families of problems to learn on. Each objective is an error, with minimum zero."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cedagp_jax import sweep
from cedagp_jax.problems import BENCHMARKS
from experiments.curve_fits import curve_fit, draw

FLOOR = 1e-14  # smaller errors are rounding


class Case(NamedTuple):
    """A family, whose `members` makes the rows of `per_seed`; and what to learn on it."""

    fun: Callable[..., jax.Array]
    bounds: Sequence[tuple[float, float]]
    members: Callable[[Sequence[int]], Any]
    max_evals: int
    method: str
    settings: Sequence[str]
    bad: Mapping[str, float]
    fixed: Mapping[str, Any] = {}

    def decades(
        self, options: Mapping[str, Any], numbers: Sequence[int], seeds: Sequence[int] | None = None
    ) -> np.ndarray:
        """log10 of the final error on each of the members `numbers`, by default the seeds too."""
        given = {"max_evals": self.max_evals, "options": {**self.fixed, **options}}
        rows = self.members(numbers)
        seeds = seeds or numbers
        found = sweep(self.fun, self.bounds, self.method, seeds, per_seed=rows, **given).fun
        return np.log10(np.maximum(found, FLOOR))


def two_decays(unit: jax.Array, member: tuple[jax.Array, ...]) -> jax.Array:
    """The relative excess misfit of a baseline and two exponentials, in the member's own bounds."""
    t, data, low, high, least = member
    p = low + unit * (high - low)
    model = p[0] + p[1] * jnp.exp(-p[2] * t) + p[3] * jnp.exp(-p[4] * t)
    return jnp.sum((model - data) ** 2) / least - 1


def decay_members(numbers: Sequence[int]) -> tuple[np.ndarray, ...]:
    rows = [(*draw("two_decays", n), curve_fit("two_decays", n)[2]) for n in numbers]
    return tuple(map(np.array, zip(*rows, strict=True)))


def ellipsoid(x: jax.Array, centre: jax.Array) -> jax.Array:
    """Of condition 1,000."""
    return jnp.logspace(0, 3, len(x)) @ (x - centre) ** 2


def centres(numbers: Sequence[int]) -> np.ndarray:
    return np.array([np.random.default_rng(number).uniform(-4, 4, 5) for number in numbers])


ACKLEY = BENCHMARKS["ackley"]
_MOVED_ACKLEY = ACKLEY.moved, ACKLEY.bounds(5), lambda numbers: ACKLEY.shifts(numbers, 5)
_PLUS = (
    *("first_step", "mean_rate", "cooling_rate", "metric_rate", "path_rate", "follow_rate"),
    *("persistence_rate", "clarity_gain", "reach", "look_ahead", "allowance", "head_start"),
)
_BAD = {"cooling_rate": 0.002, "follow_rate": 0.02, "metric_rate": 0.02, "allowance": 1.0}
_SMALL = {"population": 60, "elites": 6, "training_size": 50, "interval": 3}
CASES = {
    "Ackley": Case(*_MOVED_ACKLEY, 300, "ceda-gp-plus", _PLUS, _BAD),
    "Two decays": Case(two_decays, [(0, 1)] * 5, decay_members, 150, "ceda-gp-plus", _PLUS, _BAD),
    "Ackley, `ceda-gp`": Case(
        *_MOVED_ACKLEY,
        600,
        "ceda-gp",
        ("beta", "anchoring", "shrinkage", "length_pull"),
        {"beta": 3.0, "anchoring": 0.1, "shrinkage": 1.0},
        _SMALL,
    ),
    "Ellipsoid, `eda`": Case(
        ellipsoid,
        [(-5, 5)] * 5,
        centres,
        60 + 25 * 54,
        "eda",
        ("anchoring", "shrinkage"),
        {"anchoring": 0.05, "shrinkage": 0.5},
        {"population": 60, "elites": 6},
    ),
}
