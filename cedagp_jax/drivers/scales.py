"""How a search about a guess comes by its scales: from its checkpoint, or from a few trials."""

import functools
import math

import numpy as np

from cedagp_jax.drivers.plan import Plan
from cedagp_jax.records.history import History
from cedagp_jax.space.demands import Demands
from cedagp_jax.space.guess import Guess


def still_stand(plan: Plan, saved: Guess | None) -> bool:
    """Whether the `saved` scales, or their absence, suit `plan`: it has no other guess."""
    if saved is None:
        return plan.demands.region.guess is None
    return plan.x0 is None or np.array_equal(plan.x0, saved.centre)


def next_trial(demands: Demands, history: History) -> np.ndarray | None:
    """A point to test the guess's scales. One at a time, so that a resumed run keeps the order."""
    if demands.scaling is None:
        return None
    wanted = map(
        demands.rounded, demands.scaling.trials(functools.partial(_value, demands, history))
    )
    return next((x for x in wanted if x not in history and demands.region.admits(x)), None)


def judged(demands: Demands, history: History) -> Guess | None:
    """The scales, once no trial is left."""
    if demands.scaling is None:
        return None
    return demands.scaling.judged(functools.partial(_value, demands, history))


def _value(demands: Demands, history: History, x: np.ndarray) -> float:
    """Under noise, one value shows nothing."""
    found = history.at(demands.rounded(x))
    return math.nan if demands.noisy or found is None else found.y
