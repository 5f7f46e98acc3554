"""Cholesky-based linear algebra for covariance matrices."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

JITTER_ATTEMPTS = 5
_SMALLEST_BLOCK = 72


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric (n, n) matrix; NaN if it is not positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def jittered_cholesky(matrix: Array) -> tuple[Array, Array]:
    """A factor of `matrix`, and how many times its diagonal had to be raised to get one.

    Each attempt adds a hundred times more, up to `JITTER_ATTEMPTS`; past that the factor is NaN.
    """

    def raised(matrix: Array, attempts: Array) -> Array:
        share = jnp.finfo(matrix.dtype).eps * 100 ** (attempts + 1).astype(matrix.dtype)
        return matrix + jnp.diag(jnp.where(attempts > 0, share, 0) * jnp.diag(matrix))

    def fails(attempts: Array) -> Array:
        factor = cholesky(raised(jax.lax.stop_gradient(matrix), attempts))
        return ~jnp.isfinite(factor[-1, -1]) & (attempts < JITTER_ATTEMPTS)

    attempts = jax.lax.while_loop(fails, lambda count: count + 1, jnp.int32(0))
    return cholesky(raised(matrix, attempts)), attempts


def invert_factor(factor: Array) -> Array:
    """L⁻¹ of a lower triangle (n, n). Halving skips the zeros that one big solve would not."""
    n = len(factor)
    if n <= _SMALLEST_BLOCK:
        return solve_triangular(factor, jnp.eye(n, dtype=factor.dtype), lower=True)
    half = n // 2
    top, bottom = invert_factor(factor[:half, :half]), invert_factor(factor[half:, half:])
    corner = -bottom @ (factor[half:, :half] @ top)
    return jnp.block([[top, jnp.zeros_like(corner.T)], [corner, bottom]])


def squared_lengths(lower: Array, columns: Array) -> Array:
    """|L c|² (m,) for a lower triangle (n, n) and `columns` (n, m), skipping blocks of zeros."""
    n = len(lower)
    edges = np.linspace(0, n, 2 if n <= 2 * _SMALLEST_BLOCK else 4, dtype=int)
    blocks = [lower[top:end, :end] @ columns[:end] for top, end in itertools.pairwise(edges)]
    return jnp.sum(jnp.stack([jnp.sum(block**2, axis=0) for block in blocks]), axis=0)


def gram(lower: Array) -> Array:
    """LᵀL of a lower triangle (n, n), in half the arithmetic of a plain product."""
    # On a CPU, XLA's product takes twice as long if it folds the transpose in.
    upper = jax.lax.optimization_barrier(lower.T)
    if len(lower) <= 2 * _SMALLEST_BLOCK:
        return upper @ lower
    half = len(lower) // 2
    top, bottom = upper[:half] @ lower[:, :half], upper[half:, half:] @ lower[half:]
    return jnp.concatenate([jnp.hstack([top, bottom[:, :half].T]), bottom])
