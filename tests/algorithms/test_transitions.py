"""The tables of transitions of `ceda-gp-plus`: how they are read, and that the manual has them."""

import re
from pathlib import Path

import jax.numpy as jnp
import pytest

from cedagp_jax.algorithms.plus.transitions import OF_A_RUN, OF_THE_SEARCH, follow


@pytest.mark.parametrize(
    ("current", "now", "reached"), [(0, 9, 1), (0, 3, 2), (0, 0, 0), (1, 9, 3), (2, 9, 2)]
)
def test_only_the_first_row_that_applies_is_taken(current, now, reached):
    table = [(0, lambda n: n > 5, 1), (0, lambda n: n > 2, 2), (1, lambda n: n > 0, 3)]
    assert follow(table, jnp.int32(current), now) == reached


def test_the_manual_has_the_same_tables():
    page = (Path(__file__).parents[2] / "docs/methods/plus.md").read_text("utf-8")
    printed = re.findall(r"^\| ([\w ]+) \| `(\w+)`: .* \| ([\w ]+) \|$", page, re.MULTILINE)

    def named(member):
        return member.name.replace("_", " ").capitalize()

    rows = *OF_A_RUN, *OF_THE_SEARCH
    assert printed == [(named(a), when.__name__, named(b)) for a, when, b in rows]
