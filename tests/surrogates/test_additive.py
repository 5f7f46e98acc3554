"""The sums that are laid out for speed, against the same sums written plainly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cedagp_jax.surrogates import additive, kernels


def plainly(a, b):
    return jnp.sum(1 / (1 + (a[:, None] - b[None]) ** 2), axis=2)


def points(d, scale=1.0):
    rng = np.random.default_rng(d)
    return scale * rng.normal(size=(7, d)), scale * rng.normal(size=(4, d))


@pytest.mark.parametrize("d", [1, 10, 23])
def test_values_in_one_block_and_in_several(d):
    a, b = points(d)
    np.testing.assert_allclose(jax.jit(additive.sum_of_fractions)(a, b), plainly(a, b), rtol=1e-13)
    squares = np.sum((a[:, None] - b[None]) ** 2, axis=2)
    np.testing.assert_allclose(jax.jit(additive.sum_of_squares)(a, b), squares, rtol=1e-13)


@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd, jax.hessian])
def test_derivatives_by_both_sets_of_points(derivative):
    found, expected = (
        jax.tree.leaves(jax.jit(derivative(function, argnums=(0, 1)))(*points(3)))
        for function in (additive.sum_of_fractions, plainly)
    )
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-13)])
def test_distant_points_do_not_overflow_a_denominator_that_near_ones_share(dtype, tolerance):
    @functools.partial(jax.jit, static_argnums=0)
    def value_and_slope(function, a, b):
        return jax.value_and_grad(lambda size: jnp.sum(function(size * a, size * b)))(
            jnp.ones((), a.dtype)
        )

    for scale in 1e3, 1e7, 1e18:
        a, b = (x.astype(dtype) for x in points(10, scale))
        a[0, :3], b[0, :3] = 1.0, 0.5
        found = value_and_slope(additive.sum_of_fractions, a, b)
        expected = value_and_slope(plainly, a.astype(float), b.astype(float))
        np.testing.assert_allclose(found, expected, rtol=10 * tolerance)


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.squared_exponential,
        kernels.matern52,
        kernels.matern72,
        functools.partial(kernels.whole_and_parts, share=0.7),
        lambda a, b: 1 + a @ b.T,
    ],
)
def test_a_kernels_diagonal(kernel):
    x = jnp.asarray(points(4)[0])
    np.testing.assert_allclose(kernels.diagonal(kernel, x), np.diag(jax.jit(kernel)(x, x)))
