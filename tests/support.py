"""What the tests share. Workers import it, so it must not import JAX."""

import itertools
import os
import re
import threading
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"

# The method that compiles fastest, with a first batch of 30 and then batches of 27.
QUICK = {"method": "eda", "options": {"population": 30, "elites": 3}}
SQUARE = [(-1, 1), (-1, 1)]


def sphere(x):
    return float(np.sum((x - 0.3) ** 2))


def alloy(x):
    """Highest, at 5, for zinc, 8 bolts and y = 1.5."""
    gain, best = {"tin": (3, 0.5), "iron": (4, 1), "zinc": (5, 1.5), "lead": (0, 0)}[x["metal"]]
    return gain - (x["y"] - best) ** 2 - (x["bolts"] - 8) ** 2 / 20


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


def work(optimizer, count, out, fun=sphere, width=4):
    """Keep so many points `out`, and tell `count` of them, in a scrambled order."""
    for _ in range(count):
        out.extend(optimizer.ask(width - len(out)))
        x = out.pop(int(1e6 * abs(out[0][0])) % len(out))
        optimizer.tell(x, fun(x))


def assert_same_history(result, expected):
    np.testing.assert_array_equal(result.xs, expected.xs)
    np.testing.assert_array_equal(result.ys, expected.ys)


def blocks(page, language):
    """The fenced code in `language` on a page of the docs."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert found
    return found


def lens(x):
    """The cost falls toward the lower tip of two unit discs' overlap."""
    return x[1] + 0.5, [(x[0] - 0.5) ** 2 + x[1] ** 2 - 1, (x[0] + 0.5) ** 2 + x[1] ** 2 - 1]


def changed(ask):
    """`Proposer.ask`, as another release might have it."""

    def shrunk(self, pending):
        rows, unit, metadata = ask(self, pending)
        return rows, 0.999 * unit, metadata

    return shrunk


class Stuck:
    """The sphere, whose calls with these `numbers` return only once it is `freed`."""

    def __init__(self, *numbers):
        self.numbers = numbers
        self.calls = itertools.count(1)
        self.freed = threading.Event()
        self.points = []

    def __call__(self, x):
        if next(self.calls) in self.numbers:
            self.points.append(x)
            assert self.freed.wait(60)
        return sphere(x)
