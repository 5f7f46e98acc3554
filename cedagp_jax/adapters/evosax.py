"""An evosax strategy as a method. evosax itself is not imported: the strategy is the user's."""

import dataclasses
import inspect
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from cedagp_jax.algorithms.contract import Batch, Evaluations, Method, check_values
from cedagp_jax.checks import check_functions
from cedagp_jax.numerics import pytrees

_BOX_WIDTH = 5.0  # in the strategy's units, so that its usual first deviation is a fifth of the box
_EVALUATIONS_PER_VARIABLE = 1000


def from_evosax(strategy: Any, params: Any = None) -> tuple[Method, Any]:
    """The pair (method, params) for an evosax `strategy`, by default with its default params.

    The strategy's solution is any pytree of d numbers. It sees the box as ±2.5, mirrored at each
    face, and a failure as the worst value of its generation. It starts at a random point, or at the
    best that is known, and does not restart. The diagnostics are its metrics.

    Example:
        >>> import jax.numpy as jnp
        >>> from evosax.algorithms import CMA_ES
        >>> from cedagp_jax import from_evosax
        >>> method, params = from_evosax(CMA_ES(population_size=10, solution=jnp.zeros(2)))
        >>> method.dim, method.budget
        (2, 2000)
    """
    try:
        check_functions(strategy, "init", "ask", "tell")
        if not hasattr(strategy, "solution"):
            raise ValueError("it has no solution")
    except ValueError as error:
        raise ValueError(f"strategy must be one of evosax's algorithms: {error}") from None
    return Evosax(strategy), strategy.default_params if params is None else params


class EvosaxState(NamedTuple):
    """The `strategy`'s own state and its latest `population`, once it has `begun`."""

    key: Array
    strategy: Any
    population: Array
    begun: Array


@dataclasses.dataclass(frozen=True)
class Evosax:
    """A strategy that needs an evaluated population to begin with gets it in the first round."""

    strategy: Any

    @property
    def name(self) -> str:
        return type(self.strategy).__name__

    @property
    def dim(self) -> int:
        return self.strategy.num_dims

    @property
    def budget(self) -> int:
        return _EVALUATIONS_PER_VARIABLE * self.dim

    def rounds(self, max_evals: int | None) -> int:
        return math.ceil((max_evals or self.budget) / self.strategy.population_size)

    def init(self, key: Array, params: Any, known: Evaluations | None = None) -> EvosaxState:
        dtype = pytrees.float_dtype(params)
        key, draw, start = jax.random.split(key, 3)
        x = jax.random.uniform(draw, (self.strategy.population_size, self.dim), dtype)
        if known is not None:
            best = jnp.argmin(jnp.where(jnp.isfinite(known.y), known.y, jnp.inf))
            x = x.at[0].set(jnp.asarray(known.x, dtype)[best])
        population = (x - 0.5) * _BOX_WIDTH
        if self._needs_a_population:  # any value that comes will be better than these
            unknown = jnp.full_like(x[:, 0], jnp.inf)
            strategy = self.strategy.init(start, self._solutions(population), unknown, params)
        else:
            strategy = self.strategy.init(start, self._solution(population[0]), params)
        strategy = pytrees.as_arrays(jax.tree.map(jnp.asarray, strategy), dtype)
        return EvosaxState(key, strategy, population, jnp.bool_(not self._needs_a_population))

    def ask(self, state: EvosaxState, params: Any) -> tuple[EvosaxState, Batch]:
        key, draw = jax.random.split(state.key)
        solutions, strategy = self.strategy.ask(draw, state.strategy, params)
        population = jax.vmap(lambda solution: ravel_pytree(solution)[0])(solutions)
        asked = pytrees.cast_like(EvosaxState(key, strategy, population, state.begun), state)
        population = jnp.where(state.begun, asked.population, state.population)
        mirrored = _mirrored(population)
        # A strategy that has broken down has nothing more to ask.
        needed = jnp.all(jnp.isfinite(mirrored), axis=1)
        return asked._replace(population=population), Batch(jnp.nan_to_num(mirrored), needed)

    def tell(
        self, state: EvosaxState, batch: Batch, y: Array, params: Any
    ) -> tuple[EvosaxState, Any]:
        check_values(batch, y)
        key, draw = jax.random.split(state.key)
        finite = jnp.isfinite(y)
        worst = jnp.max(jnp.where(finite, y, -jnp.inf))
        fitness = jnp.where(finite, y, jnp.where(jnp.any(finite), jnp.nextafter(worst, jnp.inf), 0))
        solutions = self._solutions(state.population)
        strategy, metrics = self.strategy.tell(draw, solutions, fitness, state.strategy, params)
        if self._needs_a_population:
            first = self.strategy.init(draw, solutions, fitness, params)
            strategy = optax.tree.where(state.begun, strategy, first)
        # A generation that failed whole has taught nothing, and is drawn anew.
        strategy = optax.tree.where(jnp.any(finite), strategy, state.strategy)
        following = EvosaxState(key, strategy, state.population, jnp.bool_(True))
        return pytrees.cast_like(following, state), metrics

    def recommend(self, state: EvosaxState, params: Any) -> Array | None:
        """The mean (d,) of a strategy that has one. Under noise, its best point is a lucky one."""
        mean = getattr(state.strategy, "mean", None)
        return None if mean is None else _mirrored(mean)

    def _solution(self, vector: Array) -> Any:
        return ravel_pytree(self.strategy.solution)[1](vector)

    def _solutions(self, rows: Array) -> Any:
        return jax.vmap(self._solution)(rows)

    @property
    def _needs_a_population(self) -> bool:
        return "fitness" in inspect.signature(self.strategy.init).parameters


def _mirrored(solutions: Array) -> Array:
    return 1 - jnp.abs((solutions / _BOX_WIDTH + 0.5) % 2 - 1)
