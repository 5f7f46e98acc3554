"""What an objective is called with beyond a vector: a named space's point, and a random key."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from cedagp_jax.records.trials import Trial
from cedagp_jax.space.space import Space

SEARCH = 2**31 - 1  # the streams of a run's keys, far from any that a method's `split` gives
SCORING = SEARCH - 1


def fresh_key(key: jax.Array, *counts: Any) -> jax.Array:
    """A key for these `counts`, the first of which is a stream."""
    for count in counts:
        key = jax.random.fold_in(key, count)
    return key


def argument_for(space: Space, keyed: bool, trial: Trial, earlier: int) -> Any:
    """The point of `trial`; if `keyed`, with the counts that `Keyed` makes a key of."""
    x = space.decode(trial.x.copy())
    return ((trial.number, earlier), x) if keyed else x


@dataclasses.dataclass(frozen=True)
class Keyed:
    """`fun(key, x, *args)`, whose key depends on the `seed`, the trial and the attempt alone."""

    fun: Callable[..., Any]
    seed: int

    def __call__(self, argument: tuple[tuple[int, int], Any], *args: Any) -> Any:
        counts, x = argument
        key = fresh_key(jax.random.key(0), SEARCH, *divmod(self.seed, 2**32), *counts)
        return self.fun(key, x, *args)
