"""Splitting the variables into sub-vectors, and placing one inside the context vector."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.numerics import flow, linalg
from cedagp_jax.numerics.signatures import shapes

Decomposition = Literal["loadings", "rotation", "contiguous"]


class Split(NamedTuple):
    """Orthonormal `axes` (d, d), one per column, and the sub-vector `group` (d,) of each axis."""

    axes: Array
    group: Array


@shapes(x="n d")
def split(x: Array, count: int, how: Decomposition = "loadings") -> Split:
    """Divide the d variables of a selected set (n, d) into `count` nearly equal sub-vectors.

    "loadings": each leading principal component in turn claims the free variables that load most
    on it. "rotation": the principal axes themselves are dealt out, in order of variance.
    "contiguous": neighbouring variables, with no PCA.
    """
    d = x.shape[1]
    identity = jnp.eye(d, dtype=x.dtype)
    blocks = jnp.asarray(np.arange(d) * count // d, jnp.int32)
    if how == "contiguous":
        return Split(identity, blocks)
    deviations = x - jnp.mean(x, axis=0, keepdims=True)
    components = linalg.eigh(deviations.T @ deviations)[1][:, ::-1]
    if how == "rotation":
        return Split(components, blocks)

    def claim(group: Array, block: Array) -> tuple[Array, None]:
        loadings = jnp.where(group < 0, jnp.abs(components[:, block]), -1)
        return group.at[jnp.argmax(loadings)].set(block), None

    return Split(identity, flow.scan(claim, jnp.full(d, -1, jnp.int32), blocks)[0])


@shapes(split=("d d", "d"), turn="", candidates="n d", context="d")
def in_context(split: Split, turn: Array | int, candidates: Array, context: Array) -> Array:
    """Complete vectors (n, d): sub-vector `turn` of the candidates, the rest frozen (Fig. 2).

    `candidates` (n, d) are coordinates on the split's axes; `context` (d,) is an ordinary point.
    """
    active = (jnp.int32(split.group) == jnp.int32(turn))[None]
    return jnp.where(active, candidates, (context @ split.axes)[None]) @ split.axes.T
