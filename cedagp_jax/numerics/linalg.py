"""Every factorisation and solve of the package, and products with their triangles.

LAPACK sees one matrix at a time (`batching` says why), and the derivative rules need only products.
"""

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.numerics import flow
from cedagp_jax.numerics.batching import looped
from cedagp_jax.numerics.signatures import full_precision

JITTER_ATTEMPTS = 5
_SMALLEST_BLOCK = 72


@jax.custom_jvp
@looped
def cholesky(matrix: Array) -> Array:
    """The lower factor L of a symmetric (n, n) matrix; NaN if it is not positive definite."""
    # LAPACK stores by columns, so the transpose is the one that needs no copy.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@cholesky.defjvp
@full_precision
def _cholesky_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    whitener = invert_factor(factor)
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return factor, factor @ (jnp.tril(whitener @ tangents[0] @ whitener.T) / (1 + identity))


@jax.custom_jvp
@looped
def invert_factor(factor: Array) -> Array:
    """L⁻¹ of a lower triangle (n, n)."""
    return _invert_by_halves(factor)


@jax.custom_jvp
@looped
def invert(matrix: Array) -> Array:
    """The inverse of a small (n, n) matrix."""
    return jnp.linalg.inv(matrix)


@full_precision
def _inverse_slope(change: Array, inverse: Array, _: Array) -> Array:
    return -inverse @ change @ inverse


invert_factor.defjvps(lambda change, *primals: _inverse_slope(jnp.tril(change), *primals))
invert.defjvps(_inverse_slope)


@jax.custom_jvp
@looped
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues (n,) of a symmetric matrix, and its eigenvectors as columns (n, n)."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@eigh.defjvp
@full_precision
def _eigh_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    values, vectors = eigh(*primals)
    turned = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    gaps = values[None] - values[:, None]
    # Within a repeated eigenvalue any basis will do, so that one is held still.
    rates = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (diagonal(turned), vectors @ (rates * turned))


@looped
def qr(matrix: Array) -> tuple[Array, Array]:
    """Q (m, n) and R (n, n) of a tall `matrix` (m, n). It has no derivative rule."""
    orthonormal, upper = jnp.linalg.qr(matrix)
    return orthonormal, upper


@looped
def svd(matrix: Array) -> tuple[Array, Array]:
    """U (n, n) and the falling singular values (n,) of a wide `matrix` (n, m). No derivative."""
    left, values, _ = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values


@looped
def triangle(matrix: Array) -> Array:
    """R alone, which costs half as much."""
    return jnp.linalg.qr(matrix, mode="r")


def jittered_cholesky(matrix: Array) -> tuple[Array, Array]:
    """A factor of `matrix`, and how many times its diagonal had to be raised to get one.

    Each attempt adds a hundred times more, up to `JITTER_ATTEMPTS`; past that the factor is NaN.
    """

    def raised(matrix: Array, attempts: Array) -> Array:
        share = jnp.finfo(matrix.dtype).eps * 100 ** (attempts + 1).astype(matrix.dtype)
        return plus_diagonal(matrix, jnp.where(attempts > 0, share, 0) * diagonal(matrix))

    def fails(attempts: Array) -> Array:
        factor = cholesky(raised(jax.lax.stop_gradient(matrix), attempts))
        return ~jnp.isfinite(factor[-1, -1]) & (attempts < JITTER_ATTEMPTS)

    attempts = flow.while_loop(fails, lambda count: count + 1, jnp.int32(0))
    return cholesky(raised(matrix, attempts)), attempts


def diagonal(matrix: Array) -> Array:
    """The diagonal (n,) of (n, n), as a slice, which compiles to less than `jnp.diag` does."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


@jax.custom_jvp
def plus_diagonal(matrix: Array, added: Array) -> Array:
    """`matrix` (n, n) with `added`, () or (n,), on its diagonal."""
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), jnp.reshape(added, (1, -1)), 0)


@plus_diagonal.defjvp
def _plus_diagonal_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Laid out so that reverse mode reads the diagonal alone."""
    value = plus_diagonal(*primals)
    matrix, added = tangents
    entries = jnp.broadcast_to(added, len(value)).astype(value.dtype)
    spaced = jax.lax.pad(entries, jnp.zeros((), value.dtype), [(0, 0, len(value))])
    return value, matrix + spaced.reshape(value.shape)


def squared_lengths(lower: Array, columns: Array) -> Array:
    """|L c|² (m,) for a lower triangle (n, n) and `columns` (n, m), skipping blocks of zeros."""
    if len(lower) <= 2 * _SMALLEST_BLOCK:
        return jnp.sum((lower @ columns) ** 2, axis=0)
    half = _half(len(lower))
    top = lower[:half, :half] @ columns[:half]
    bottom = lower[half:] @ columns
    return jnp.sum(top**2, axis=0) + jnp.sum(bottom**2, axis=0)


def gram(lower: Array) -> Array:
    """LᵀL of a lower triangle (n, n), skipping blocks of zeros and those that symmetry gives."""
    # On a CPU, XLA's product takes twice as long if it folds the transpose in.
    upper = jax.lax.optimization_barrier(lower.T)
    if len(lower) <= 2 * _SMALLEST_BLOCK:
        return upper @ lower
    half = _half(len(lower))
    top = upper[:half] @ lower[:, :half]
    bottom = upper[half:, half:] @ lower[half:]
    return jnp.concatenate([jnp.hstack([top, bottom[:, :half].T]), bottom])


def _half(n: int) -> int:
    """About n / 2, in whole vector registers."""
    return n // 32 * 16


@full_precision
def _invert_by_halves(factor: Array) -> Array:
    """Halving skips the zeros that one big solve would not."""
    n = len(factor)
    if n <= _SMALLEST_BLOCK:
        identity = jnp.eye(n, dtype=factor.dtype)
        return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    half = n // 2
    top = _invert_by_halves(factor[:half, :half])
    bottom = _invert_by_halves(factor[half:, half:])
    corner = -bottom @ (factor[half:, :half] @ top)
    return jnp.block([[top, jnp.zeros_like(corner.T)], [corner, bottom]])
