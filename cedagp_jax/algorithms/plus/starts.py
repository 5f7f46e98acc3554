"""Where each run starts, and at what pace."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import memory
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup

_FIRST_WIDTH = 0.72  # in `first_step`s. By default, the first opening fills the box's middle half.
_POLISH_STEP = 1e-3
_NOISY_POLISH_STEP = 2e-2
_QUICK_RUNS_LEAD = 300  # evaluations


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
    return RestartCounts(jnp.int32(1), jnp.int32(0), jnp.int32(-_QUICK_RUNS_LEAD))


def first(centre: Array, params: PlusParams, seen: Observed | None) -> RunStart:
    """At the best point `seen` (best first), or else about the box's `centre` (d,)."""
    anywhere = RunStart(centre, _FIRST_WIDTH * params.first_step, 1.0, True)
    if seen is None:
        return anywhere
    step = _step_among(seen, jnp.asarray(params.first_step) / 2)
    near = RunStart(jnp.clip(seen.x[0], 0, 1), step, 1.0, step > memory.COARSE)
    return optax.tree.where(jnp.isfinite(seen.outputs[0, 0]), near, anywhere)


def restart(
    tally: RestartCounts, noise: Array, params: PlusParams
) -> tuple[RestartCounts, RunStart]:
    """Two kinds of run get equally many evaluations. `noise` (d,) is standard normal.

    Quick, shared ones try another basin. Wide and ever slower ones are the whole vectors' alone,
    which see through ripples that would trap the sub-vectors.
    """
    slow = tally.owed >= 0
    cooling = 0.9 * 0.5 ** jnp.minimum(tally.slow, 4).astype(noise.dtype)
    wide = RunStart(_somewhere(noise, 0.4), params.first_step, cooling, False)
    quick = RunStart(_somewhere(noise, 0.8), params.first_step / 2, 1.5, True)
    tally = RestartCounts(tally.begun + 1, tally.slow + jnp.int32(slow), tally.owed)
    return tally, optax.tree.where(slow, wide, quick)


def tallied(tally: RestartCounts, cooling: Array, evaluations: Array) -> RestartCounts:
    """After a run with that factor on its `cooling`, which is below 1 for a slow one."""
    return tally._replace(owed=tally.owed + jnp.where(cooling < 1, -evaluations, evaluations))


def polishing(setup: PlusSetup, x: Array) -> RunStart:
    return RunStart(x, _NOISY_POLISH_STEP if setup.parts.noisy else _POLISH_STEP, 1.0, False)


def _step_among(seen: Observed, widest: Array) -> Array:
    """The step that an earlier search had reached, judged by its best points (best first)."""
    n, d = seen.x.shape
    if n < 2 * (d + 1):
        return widest
    scatter = jnp.sqrt(jnp.mean((seen.x[1 : 2 * (d + 1)] - seen.x[:1]) ** 2))
    return jnp.clip(2 * scatter, _POLISH_STEP, widest)


def _somewhere(noise: Array, width: float) -> Array:
    """A point (d,), uniform in the middle `width` of the box."""
    return 0.5 + width * (jax.scipy.special.ndtr(noise) - 0.5)
