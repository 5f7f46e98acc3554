"""Settings of `ceda-gp-plus`, and the sizes that follow from dimension and batch size."""

import dataclasses
import math
from typing import Any, NamedTuple

from jax import Array

from cedagp_jax.evolution.selection import Score, equation_1
from cedagp_jax.surrogates.kernels import Kernel, matern72


@dataclasses.dataclass(frozen=True)
class Config:
    """What shapes the computation; a change recompiles. docs/plus.md explains each."""

    batch_size: int = 1
    training_size: int = 256
    use_subvectors: bool = True
    use_gp: bool = True
    use_local_step: bool = True
    use_restarts: bool = True
    kernel: Kernel = matern72
    score: Score = equation_1


class Params(NamedTuple):
    """Continuous settings. The rates are per generation of two points in ten variables."""

    alpha: Array | float = 0.7
    beta: Array | float = 0.2
    first_step: Array | float = 0.2
    mean_rate: Array | float = 0.6
    cooling_rate: Array | float = 0.03
    metric_rate: Array | float = 0.14
    path_rate: Array | float = 0.1


PRESETS: dict[str, dict[str, Any]] = {"default": {}}


class Sizes(NamedTuple):
    """Points in a `generation`, an `opening` design, the `training` set and the `candidates`."""

    generation: int
    opening: int
    training: int
    candidates: int


def sizes(dim: int, config: Config) -> Sizes:
    # In many variables one point teaches little and a refit costs much, so refits are spaced out.
    generation = _round_up(max(2, 1 + dim // 5), config.batch_size)
    opening = _round_up(max(7, dim + 2), generation)
    training = min(config.training_size, 14 + 13 * dim)
    candidates = 2 * generation * max(4, 32 // generation)
    return Sizes(generation, opening, max(training, opening, 2 * generation), candidates)


def _round_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple
