"""The quasi-Newton descent."""

import jax.numpy as jnp

from cedagp_jax.numerics import bfgs


def test_a_descent_that_inherits_curvature_needs_fewer_steps():
    def error_after(steps, optimum, curvature):
        def loss(point):
            return jnp.logspace(0, 2, 5) @ (point - optimum) ** 2, None

        last = bfgs.descend(loss, jnp.zeros(5), curvature, steps, 1.0, 1e-12)
        return last.loss, last.curvature

    blank = bfgs.no_curvature(jnp.zeros(5))
    learned = error_after(30, jnp.ones(5), blank)[1]
    moved = jnp.array([0.5, -1, 0.3, 0.8, -0.6])
    assert error_after(4, moved, learned)[0] < error_after(4, moved, blank)[0] / 1e6
