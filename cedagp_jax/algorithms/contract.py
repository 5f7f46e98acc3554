"""The one contract that every method keeps: `init`, `ask` and `tell`.

Methods search the unit box [0, 1]^d and minimise. Drivers map points to the user's bounds.
"""

from typing import Any, NamedTuple, Protocol

import chex
import jax.numpy as jnp
from jax import Array


class Batch(NamedTuple):
    """Points `x` (rows, d), and which of them are `needed` (rows,) exactly."""

    x: Array
    needed: Array


class Evaluations(NamedTuple):
    """Points `x` (n, d) with their exact values `y` (n,)."""

    x: Array
    y: Array


def check_values(batch: Batch, y: Array, constraints: int = 0) -> None:
    """Refuse values that would broadcast over the batch's rows instead of matching them."""
    shape = (len(batch.x), 1 + constraints) if constraints else (len(batch.x),)
    _check_shape(y, shape, "tell needs a value for every row of the batch")


def check_known(known: Evaluations, dim: int, constraints: int = 0) -> None:
    n = len(known.x)
    rule = "known needs points (n, d) and their n values"
    _check_shape(known.x, (n, dim), rule)
    _check_shape(known.y, (n, 1 + constraints) if constraints else (n,), rule)


def _check_shape(array: Array, shape: tuple[int, ...], rule: str) -> None:
    chex.assert_shape(jnp.asarray(array), shape, exception_type=ValueError, custom_message=rule)


class Method(Protocol):
    """A frozen, hashable bundle of pure functions over a state of fixed shapes.

    `params` is any pytree, whose floats are the traced continuous settings and have the run's
    dtype. One `ask` with its `tell` is a round. A method may also have a `name`, a function
    `length_scales(state, params)` that gives (d,) lengths in box widths, and `origins`, an array
    (rows,) of whole numbers that label a batch's rows. A sweep records both. Its
    `recommend(state, params)` may give the point (d,) that a keyed sweep scores.
    """

    @property
    def dim(self) -> int:
        """The number of variables."""

    @property
    def budget(self) -> int:
        """The exact evaluations to spend when the user names no budget."""

    def rounds(self, max_evals: int | None) -> int:
        """Rounds enough to spend `max_evals`, or those of a default run."""

    def init(self, key: Array, params: Any, known: Evaluations | None = None) -> Any:
        """The state before the first round. `known` points are used and not asked for again."""

    def ask(self, state: Any, params: Any) -> tuple[Any, Batch]:
        """The next batch, and the state that waits for its values."""

    def tell(self, state: Any, batch: Batch, y: Array, params: Any) -> tuple[Any, Any]:
        """Take `y` (rows,) and return the next state and the round's diagnostics.

        Rows that were not needed are ignored. A value that is not finite is a failure.
        """


def name_of(method: Any) -> str:
    return str(getattr(method, "name", getattr(method, "__name__", type(method).__name__)))


def can(method: Any, capability: str) -> bool:
    """Whether `method` declares one of these `capabilities`, each with what it brings:

    "batch_size": `batch_size`, and `with_batch_size(n)`, the method that asks for n points.
    "parts": `parts`, and `with_parts(parts)`, the method for a problem with constraints, integers,
    noise or residuals; and under noise, `recommend(state, params)`.
    "asynchronous": `ask` takes the pending points, and `tell` the `state.proposal` of any earlier
    batch. It takes points that it did not ask for, and `known` ones outside the box.
    """
    return capability in getattr(method, "capabilities", ())
