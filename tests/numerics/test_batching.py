"""Work that is taken one member of a `vmap` at a time."""

import jax
import jax.numpy as jnp

from cedagp_jax.numerics.batching import one_at_a_time


def test_no_member_pays_for_a_branch_that_it_does_not_take():
    taken = []

    def costly(x):
        jax.debug.callback(lambda x: taken.append(float(x)), x)
        return x**3

    def member(x):
        return one_at_a_time(lambda: jax.lax.cond(x > 0, costly, jnp.negative, x))

    x = jnp.array([-1.0, 2.0, -3.0])
    assert jax.jit(jax.vmap(member))(x).tolist() == [1, 8, 3] and taken == [2]
    assert jax.grad(lambda x: jnp.sum(jax.vmap(member)(x)))(x).tolist() == [-1, 12, -1]
