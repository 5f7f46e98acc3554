"""Settings of `ceda-gp-plus`, the parts that a problem adds, and the sizes that follow."""

import dataclasses
import math
from typing import Any, NamedTuple

from jax import Array

from cedagp_jax.algorithms.configured import with_room_for_parts
from cedagp_jax.algorithms.plus.grid import Grid
from cedagp_jax.evolution.selection import Score, equation_1
from cedagp_jax.surrogates.fitting import Optimizer
from cedagp_jax.surrogates.kernels import Kernel, matern72
from cedagp_jax.surrogates.prior_gp import PriorGP


@dataclasses.dataclass(frozen=True)
class PlusConfig:
    """What shapes the computation; a change recompiles. See docs/reference/settings.md."""

    batch_size: int = 1
    training_size: int = 320
    use_subvectors: bool = True
    use_gp: bool = True
    use_local_step: bool = True
    use_restarts: bool = True
    kernel: Kernel = matern72
    score: Score = equation_1
    optimizer: Optimizer | None = None
    prior: PriorGP | None = None


class PlusParams(NamedTuple):
    """Continuous settings. The rates are per generation of two points in ten variables."""

    alpha: Array | float = 0.7  # Eq. 1's weight on ŷ
    beta: Array | float = 0.5  # and on σ̂
    first_step: Array | float = 0.2  # a run's first deviation, in box widths
    mean_rate: Array | float = 0.6  # how fast the mean follows the selected candidates
    cooling_rate: Array | float = 0.025  # how fast the step size falls
    metric_rate: Array | float = 0.2  # how fast the shape follows the likelihood
    path_rate: Array | float = 0.1  # and the way travelled
    follow_rate: Array | float = 0.15  # how fast the step size follows a successful local step
    persistence_rate: Array | float = 0.05  # and grows while the mean keeps its direction
    clarity_gain: Array | float = 0.5  # how much a clear GP hastens cooling and following
    reach: Array | float = 2.7  # draws' length in successful local steps, when those are rare
    trust_radius: Array | float = 4.0  # of the local step, in lengths of a typical draw
    step_pull: Array | float = 0.25  # the local step's share in where the mean goes
    look_ahead: Array | float = 4.0  # local steps by which candidates lead, when all succeed
    weak_interaction: Array | float = 0.01  # below it the lines get an early turn
    head_start: Array | float = 4.0  # evaluations per variable before that turn
    patience: Array | float = 30.0  # the most laps that a turn goes on without gain
    hopeless_gap: Array | float = 10.0  # spreads above the best value at which a run is given up
    flexibility: Array | float = 1.0  # how much a log length scale may vary along its axis
    allowance: Array | float = 0.06  # sub-vectors granted for each whole vector
    first_radius: Array | float = 0.3  # of a fit's first descent, in box widths
    later_radius: Array | float = 0.1  # and of the others
    learning_rate: Array | float = 1.0  # a factor on the updates of every GP's optimiser


PlusParamsWithParts = with_room_for_parts(PlusParams)
PRESETS: dict[str, dict[str, Any]] = {"default": {}}


class Parts(NamedTuple):
    """What a problem adds to the search.

    Each value comes with so many `constraints`, which hold where they are at most 0. The `grid`
    has the integer variables, and `noisy` says whether values are. In a fit, so many `residuals`
    come last, and the value is the sum of their squares.
    """

    constraints: int = 0
    grid: Grid = Grid()
    noisy: bool = False
    residuals: int = 0


class PlusSetup(NamedTuple):
    """All that is static: the problem, the `config` and the sizes.

    They count the points in the whole vectors' `generation`, `training` set and `candidates`, in a
    run's `opening`, which is short if the sub-vectors follow it, and in its `memory`; and in
    the `archive` of a fit's descent.
    """

    dim: int
    config: PlusConfig
    parts: Parts
    generation: int
    training: int
    candidates: int
    opening: int
    short_opening: int
    memory: int
    archive: int


def make_setup(dim: int, config: PlusConfig, parts: Parts) -> PlusSetup:
    # In many variables one point teaches little and a refit costs much, so refits are spaced out.
    generation = _round_up(max(2, 1 + dim // 5), config.batch_size)
    opening, short = (_round_up(max(8, n), config.batch_size) for n in (dim + 2, dim // 2 + 1))
    # Only many points average noise out.
    training = config.training_size if parts.noisy else min(config.training_size, ample(dim))
    training = max(training, opening, 2 * generation)
    candidates = 2 * generation * max(4, 32 // generation)
    memory = training if parts.noisy else min(config.training_size, max(100, 5 * dim))
    memory = max(memory, opening + 2 * config.batch_size)
    # Enough for a full quadratic, where that is affordable.
    archive = max(3 * dim + 8, min(dim + (dim + 1) * (dim + 2) // 2, 72))
    archive = max(archive * (1 + parts.noisy), dim + 2 * config.batch_size)
    sizes = generation, training, candidates, opening, short, memory, archive
    return PlusSetup(dim, config, parts, *sizes)


def ample(dim: int) -> int:
    """The training points beyond which, with exact values, older ones do more harm than good."""
    return max(14 + 13 * dim, dim**2)


def _round_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple
