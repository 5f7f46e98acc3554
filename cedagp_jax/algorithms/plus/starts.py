"""Where each run starts, and at what pace."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import PlusParams
from cedagp_jax.algorithms.plus.sub_vectors import HANDOVER_STEPS

_LEAST_STEP = 1e-3
_MOST_HALVINGS = 4


class RunStart(NamedTuple):
    """A run's first `mean` (d,) and `step`, and the factor on its `cooling` rate.

    It is `shared` if the sub-vectors take part.
    """

    mean: Array
    step: Array | float
    cooling: Array | float
    shared: Array | bool


class RestartCounts(NamedTuple):
    """The runs `begun`, the `slow` ones among them, and the evaluations `owed` to those."""

    begun: Array
    slow: Array
    owed: Array


def first_tally() -> RestartCounts:
    return RestartCounts(jnp.int32(1), jnp.int32(0), jnp.int32(0))


def first(centre: Array, params: PlusParams, seen: Observed | None) -> RunStart:
    """At the best point `seen` (best first), or else about the box's `centre` (d,)."""
    anywhere = RunStart(centre, params.first_step, 1.0, True)
    if seen is None:
        return anywhere
    step = _step_among(seen, jnp.asarray(params.first_step) / 2)
    near = RunStart(jnp.clip(seen.x[0], 0, 1), step, 1.0, step > HANDOVER_STEPS[0])
    return optax.tree.where(jnp.isfinite(seen.outputs[0, 0]), near, anywhere)


def restart(
    tally: RestartCounts, noise: Array, params: PlusParams
) -> tuple[RestartCounts, RunStart]:
    """Two kinds of run get equally many evaluations. `noise` (d,) is standard normal.

    Quick, shared ones try another basin. Wide and ever slower ones are the whole vectors' alone,
    which see through ripples that would trap the sub-vectors.
    """
    slow = tally.owed > 0
    tally = RestartCounts(tally.begun + 1, tally.slow + jnp.int32(slow), tally.owed)
    step = params.first_step / jnp.where(slow, 1, 2).astype(noise.dtype)
    margin = jnp.minimum(step, 0.5)
    mean = margin + (1 - 2 * margin) * jax.scipy.special.ndtr(noise)
    halvings = jnp.where(slow, jnp.minimum(tally.slow, _MOST_HALVINGS), 0)
    return tally, RunStart(mean, step, 0.5 ** halvings.astype(noise.dtype), ~slow)


def tallied(tally: RestartCounts, cooling: Array, evaluations: Array) -> RestartCounts:
    """After a run with that factor on its `cooling`, which is below 1 for a slow one.

    The first is not counted, so the second is quick.
    """
    owed = tally.owed + jnp.where(cooling < 1, -evaluations, evaluations)
    return tally._replace(owed=jnp.where(tally.begun > 1, owed, 0))


def _step_among(seen: Observed, widest: Array) -> Array:
    """The step that an earlier search had reached, judged by its best points (best first)."""
    n, d = seen.x.shape
    if n < 2 * (d + 1):
        return widest
    scatter = jnp.sqrt(jnp.mean((seen.x[1 : 2 * (d + 1)] - seen.x[:1]) ** 2))
    return jnp.clip(2 * scatter, _LEAST_STEP, widest)
