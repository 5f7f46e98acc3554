"""Factorisations and triangular algebra, against NumPy and JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cedagp_jax.numerics import linalg


def unsigned(values, vectors):
    return values[..., None, :] * vectors**2


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (linalg.cholesky, jnp.linalg.cholesky),
        (linalg.invert, jnp.linalg.inv),
        (lambda a: linalg.invert_factor(jnp.tril(a)), lambda a: jnp.linalg.inv(jnp.tril(a))),
        (lambda a: unsigned(*linalg.eigh(a)), lambda a: unsigned(*jnp.linalg.eigh(a))),
    ],
)
def test_values_and_two_derivatives_match_jax_s_own(ours, theirs):
    roots = np.random.default_rng(0).normal(size=(2, 3, 3))

    def everything(function):
        def total(root):
            return jnp.sum(jnp.sin(function(root @ root.T + jnp.eye(3))))

        return jax.jit(jax.vmap(lambda r: (*jax.value_and_grad(total)(r), jax.hessian(total)(r))))

    for found, expected in zip(everything(ours)(roots), everything(theirs)(roots), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_blocked_triangular_algebra_matches_numpy():
    rng = np.random.default_rng(1)
    lower, columns = np.tril(rng.normal(size=(151, 151))) + 9 * np.eye(151), rng.random((151, 4))
    np.testing.assert_allclose(
        jax.jit(linalg.invert_factor)(lower), np.linalg.inv(lower), atol=1e-12
    )
    np.testing.assert_allclose(jax.jit(linalg.gram)(lower), lower.T @ lower, atol=1e-12)
    lengths = np.linalg.norm(lower @ columns, axis=0)
    np.testing.assert_allclose(jax.jit(linalg.squared_lengths)(lower, columns), lengths**2)
