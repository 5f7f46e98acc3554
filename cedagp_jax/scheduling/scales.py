"""How a search about a guess comes by its scales: from its checkpoint, or from a few trials."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from cedagp_jax.records.trials import History
from cedagp_jax.scheduling.plan import Plan
from cedagp_jax.space.guess import Guess
from cedagp_jax.space.problem import Demands


def still_stand(plan: Plan, saved: Guess | None) -> bool:
    """Whether the `saved` scales, or their absence, suit `plan`: it has no other guess."""
    if saved is None:
        return plan.demands.region.guess is None
    return plan.x0 is None or np.array_equal(plan.x0, saved.centre)


def trials(demands: Demands, history: History) -> Iterator[np.ndarray]:
    """The points that are wanted next, to test the guess's scales."""
    if demands.scaling is not None:
        wanted = demands.scaling.trials(functools.partial(_value, demands, history))
        for x in map(demands.rounded, wanted):
            if not history.answer(x) and demands.region.admits(x):
                yield x


def judged(demands: Demands, history: History) -> Guess | None:
    """The scales, once no trial is left."""
    if demands.scaling is None:
        return None
    return demands.scaling.judged(functools.partial(_value, demands, history))


def _value(demands: Demands, history: History, x: np.ndarray) -> float:
    """Under noise, one value shows nothing."""
    found = history.answer(demands.rounded(x))
    return math.nan if demands.noisy or found is None else found.y
