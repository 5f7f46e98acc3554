"""Settings of the paper's five methods: sizes and choices, and continuous parameters."""

import dataclasses
from typing import Any, Literal, NamedTuple

from jax import Array

from cedagp_jax.algorithms.configured import Configured, with_room_for_parts
from cedagp_jax.algorithms.parts import Distribution, Sizes, Surrogate
from cedagp_jax.evolution.selection import Score, equation_1
from cedagp_jax.evolution.subvectors import Decomposition
from cedagp_jax.surrogates.fitting import Optimizer
from cedagp_jax.surrogates.kernels import Kernel, squared_exponential, whole_and_parts
from cedagp_jax.surrogates.prior_gp import PriorGP

_USUAL_TRAINING_SIZE = 270
_LARGEST_POPULATION = 1_000_000
_LARGEST_MATRIX = 500_000_000


@dataclasses.dataclass(frozen=True)
class Config:
    """What shapes the computation; a change recompiles. See docs/reference/settings.md."""

    population: int = 300
    truncation: float = 0.3
    elites: int = 30
    generations: int = 100
    components: int = 2
    em_steps: int = 5
    subvectors: int = 2
    decomposition: Decomposition = "loadings"
    control: Literal["fixed", "adaptive", "checked", "individuals"] = "fixed"
    interval: int = 5
    rebuild_on: Literal["fresh", "selected"] = "fresh"
    training_size: int | Literal["rebuild"] | None = None
    fit_steps: int = 20
    learn_noise: bool = True
    relaxed: bool = False
    kernel: Kernel = whole_and_parts
    score: Score = equation_1
    pay_for: Literal["draws", "elites"] = "draws"
    optimizer: Optimizer | None = None
    surrogate: Surrogate | None = None
    distribution: Distribution | None = None
    rebuild_size: int | None = None
    exchange: bool = True
    context: Literal["best", "own"] = "best"
    tolerance: float = 0.5
    prior: PriorGP | None = None

    @property
    def selected(self) -> int:
        return round(self.truncation * self.population)

    @property
    def offspring(self) -> int:
        return self.population - self.elites

    def __post_init__(self) -> None:
        if not 0 < self.truncation < 1:
            raise ValueError(f"truncation must lie between 0 and 1, not {self.truncation}")
        if self.selected < max(2, self.elites):
            raise ValueError(
                f"truncation {self.truncation} of population {self.population} selects "
                f"{self.selected}, fewer than two or than the {self.elites} elites"
            )
        if self.offspring <= self.selected:
            raise ValueError(
                f"population {self.population} must exceed its {self.elites} elites "
                f"plus the {self.selected} that truncation selects"
            )
        if (self.rebuild_size or 0) > self.offspring:
            raise ValueError(
                f"rebuild_size {self.rebuild_size} exceeds population 2's {self.offspring} "
                "offspring: that many evaluate all of it"
            )


class Recipe(NamedTuple):
    """Which of Fig. 1's parts a method has. Each class takes its fields from the settings."""

    name: str
    surrogate: Any
    distribution: Any
    coevolution: bool


@dataclasses.dataclass(frozen=True)
class Setup(Configured):
    """All that is static: the dimension, the `config` and the `recipe`."""

    config: Config
    recipe: Recipe

    def __post_init__(self) -> None:
        if self.config.training_size is None:
            size = min(_USUAL_TRAINING_SIZE, self.rows)
            object.__setattr__(self, "config", dataclasses.replace(self.config, training_size=size))
        widest = max(self.dim, self.training_size * self.has_surrogate)
        largest = max(self.rows, widest) * widest
        if self.config.population > _LARGEST_POPULATION or largest > _LARGEST_MATRIX:
            raise ValueError(
                f"population {self.config.population:,} or training_size {self.training_size:,} is "
                f"too large: the limits are {_LARGEST_POPULATION:,} individuals, and "
                f"{_LARGEST_MATRIX:,} numbers in a matrix, of which this needs {largest:,}"
            )
        if self.coevolution and self.turns + self.config.elites > self.config.population:
            raise ValueError("population must be at least subvectors plus elites")
        if self.coevolution and self.config.offspring <= self.config.elites:
            raise ValueError("population must exceed twice the elites, to leave room for exchange")

    @property
    def coevolution(self) -> bool:
        return self.recipe.coevolution

    @property
    def has_surrogate(self) -> bool:
        return self.recipe.surrogate is not None or self.config.surrogate is not None

    @property
    def sizes(self) -> Sizes:
        config = self.config
        fitted = config.population if config.relaxed else config.selected
        return Sizes(self.dim, self.training_size, fitted, config.offspring, self.rows)

    @property
    def training_size(self) -> int:
        size = self.config.training_size
        return size if isinstance(size, int) else sum(self.paid_at_rebuild)

    @property
    def paid_always(self) -> tuple[int, int]:
        """The exact evaluations of populations 2 and 1 in every generation: their best points."""
        return int(self.has_surrogate), self.turns * self.coevolution

    @property
    def paid_at_rebuild(self) -> tuple[int, int]:
        """The same when the surrogate is rebuilt (section 4.2)."""
        config = self.config
        if not self.has_surrogate:
            return config.offspring, 0
        size = config.rebuild_size or (config.selected if self.coevolution else config.offspring)
        return min(1 + size, config.offspring), (self.turns + config.elites) * self.coevolution

    @property
    def rows(self) -> int:
        return self.config.population * (1 + self.coevolution)

    @property
    def turns(self) -> int:
        return min(self.config.subvectors, self.dim)

    @property
    def paid_in_context(self) -> int:
        """How many of population 1's points in a batch are from its turns; any more are draws."""
        return self.turns + self.config.elites * (self.config.pay_for == "elites")

    @property
    def control(self) -> str:
        """Without a surrogate there is none, and every generation pays alike."""
        return self.config.control if self.has_surrogate else "individuals"


class Params(NamedTuple):
    """Continuous settings: traced, so they can be vmapped and differentiated with one compile."""

    alpha: Array | float = 0.7
    beta: Array | float = 0.3
    shrinkage: Array | float = 100.0
    anchoring: Array | float = 1.5
    length_pull: Array | float = 20.0
    scale_pull: Array | float = 0.02
    noise_floor: Array | float = 1e-10
    learning_rate: Array | float = 1.0
    temperature: Array | float = 0.1


ParamsWithParts = with_room_for_parts(Params)
_AS_PRINTED = {"kernel": squared_exponential, "pay_for": "elites"}
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "plain": {**_AS_PRINTED, "anchoring": 1.0, "length_pull": 4.0},
    "literal": {
        **_AS_PRINTED,
        "shrinkage": 0.0,
        "anchoring": 0.0,
        "learn_noise": False,
        "noise_floor": 1e-8,
        "length_pull": 0.0,
        "rebuild_on": "selected",
        "training_size": "rebuild",
        "context": "own",
    },
}
