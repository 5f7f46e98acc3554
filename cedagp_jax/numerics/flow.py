"""`jax.lax`'s loops and branches, made to work inside `shard_map` as well.

There a value's type says whether it differs between devices, and the types of a loop's carry or of
two branches must agree. So all of them are marked as differing. Elsewhere nothing is added.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

T = TypeVar("T")
_KEPT = "kept"


def scan(
    step: Callable[[T, Any], tuple[T, Any]], start: T, rows: Any = None, length: int | None = None
) -> tuple[T, Any]:
    def marked(carry: T, row: Any) -> tuple[T, Any]:
        carry, output = step(carry, row)
        return varying(carry), output

    return jax.lax.scan(marked, varying(start), rows, length)


def repeat(times: int, step: Callable[[T], T], start: T) -> T:
    return scan(lambda carry, _: (step(carry), None), start, length=times)[0]


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    return jax.lax.while_loop(unfinished, lambda carry: varying(step(carry)), varying(start))


def switch(index: ArrayLike, branches: Sequence[Callable[[], T]]) -> T:
    return jax.lax.switch(index, list(map(_marked, branches)))


def cond(condition: ArrayLike, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    return jax.lax.cond(condition, _marked(then), _marked(otherwise))


def choose(condition: ArrayLike, then: T, otherwise: T) -> T:
    """One of two pytrees. Unlike `where` on each leaf, a branch has nothing to compile."""
    return cond(condition, lambda: then, lambda: otherwise)


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which reverse mode runs again in place of storing its intermediate values.

    Inside a loop each stored value costs memory, and code to compile. What is `kept` is stored.
    """
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    return jax.checkpoint(function, prevent_cse=False, policy=policy)


def kept(tree: T) -> T:
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, _KEPT), tree)


def varying(tree: T) -> T:
    """`tree`, marked as differing between devices."""
    if not (axes := _device_axes()):
        return tree
    always = jax.lax.axis_index(axes) >= 0
    return jax.tree.map(lambda leaf: jnp.where(always, leaf, leaf), tree)


def _marked(branch: Callable[[], T]) -> Callable[[], T]:
    # `vmap` of a branch fails on operands that do not differ, so `jit` keeps the constants inside.
    return jax.jit(lambda: varying(branch())) if _device_axes() else branch


def _device_axes() -> tuple[str, ...]:
    return jax.sharding.get_abstract_mesh().manual_axes
