"""Fitting by one step at a time, for models whose data change a little between fits."""

from typing import TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


def ascend(theta: Tree, squares: Tree, gradient: Tree, sizes: Tree) -> tuple[Tree, Tree]:
    """An RMSprop step of about `sizes` up the `gradient`, and its new running mean `squares`."""
    squares = jax.tree.map(lambda old, new: 0.8 * old + 0.2 * new**2, squares, gradient)
    moves = jax.tree.map(lambda slope, square: slope / jnp.sqrt(square + 0.1), gradient, squares)
    return jax.tree.map(lambda old, size, move: old + size * move, theta, sizes, moves), squares
