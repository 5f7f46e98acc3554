"""What the tests of `minimize` and its relatives share."""

import os

import numpy as np

# The method that compiles fastest, with a first batch of 30 and then batches of 27.
QUICK = {"method": "eda", "options": {"population": 30, "elites": 3}}
SQUARE = [(-1, 1), (-1, 1)]


def sphere(x):
    return float(np.sum((x - 0.3) ** 2))


def bits(x):
    """The width of JAX's floats, for a worker that has yet to import it."""
    import jax.numpy as jnp

    return 8 * jnp.asarray(x).dtype.itemsize


def deadly(x, at, folder):
    """Kills its process `at` one point, and notes each time in `folder` where it was working."""
    if np.array_equal(x, at):
        with (folder / "deaths").open("a") as file:
            print(os.getcwd(), file=file)
        os._exit(1)
    return sphere(x)


class Recorded:
    """`fun`, with its arguments kept in `calls`. Call number `fail_at` raises `error`."""

    def __init__(self, fun=sphere, fail_at=None, error=None):
        self.fun, self.fail_at, self.error, self.calls = fun, fail_at, error, []

    def __call__(self, x):
        self.calls.append(x.copy())
        if len(self.calls) == self.fail_at:
            raise self.error
        return self.fun(x)


def assert_same_history(result, expected):
    np.testing.assert_array_equal(result.xs, expected.xs)
    np.testing.assert_array_equal(result.ys, expected.ys)
