"""The table of stages of `ceda-gp-plus`: runs follow it, and the manual prints it."""

import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cedagp_jax import make_method, sweep
from cedagp_jax.algorithms.plus.runs import Stage
from cedagp_jax.algorithms.plus.settings import RETIRED
from cedagp_jax.algorithms.plus.transitions import TRANSITIONS

SHIFT = np.array([1.3, -2.1, 0.4])


def family(x, weights):
    z = x - SHIFT
    return weights[0] * jnp.sum(1 - jnp.cos(6 * z)) + z @ z + weights[1] * jnp.sum(z) ** 2


@pytest.fixture(scope="module")
def stages():
    """The stages in their order, on separable ripples, a round bowl and a coupled one."""
    weights = np.array([[10.0, 0], [0, 0], [0, 5]])
    runs = sweep(
        family,
        [(-5, 5)] * 3,
        "ceda-gp-plus",
        3,
        per_seed=weights,
        max_evals=400,
        record=lambda state: state.search.run.stage,
    )
    return [[Stage(each) for each, _ in itertools.groupby(row)] for row in runs.recorded.tolist()]


def test_every_change_of_stage_is_a_row_of_the_table(stages):
    taken = {pair for run in stages for pair in itertools.pairwise(run)}
    rows = {(source, target) for source, _, target in TRANSITIONS}
    assert taken <= rows and len(taken) >= len(rows) - 1


def test_the_lines_lead_on_when_they_gain_and_end_the_run_when_they_do_not(stages):
    first = [Stage.OPENING, Stage.HEAD_START, Stage.COEVOLUTION, Stage.LINES]
    assert stages[0][:5] == [*first, Stage.COEVOLUTION]
    assert stages[2][:5] == [*first, Stage.OPENING]


def test_the_manual_has_the_same_table():
    page = (Path(__file__).parents[2] / "docs/methods/plus.md").read_text("utf-8")
    printed = re.findall(r"^\| ([A-Za-z ]+) \| `(\w+)`: .* \| ([A-Za-z ]+) \|$", page, re.MULTILINE)

    def named(stage):
        return stage.name.replace("_", " ").capitalize()

    assert printed == [(named(a), when.__name__, named(b)) for a, when, b in TRANSITIONS]


@pytest.mark.parametrize("setting", RETIRED)
def test_a_retired_setting_is_accepted_with_a_warning_and_nothing_reads_it(setting):
    with pytest.warns(UserWarning, match=f"{setting} no longer has an effect"):
        method, params = make_method("ceda-gp-plus", 2, **{setting: 0.1})

    def one_round(value):
        given = params._replace(**{setting: value})
        state, batch = method.ask(method.init(jax.random.key(0), given), given)
        return method.tell(state, batch, batch.x[:, 0], given)

    program = jax.make_jaxpr(one_round)(getattr(params, setting)).jaxpr
    assert not any(program.invars[0] is read for step in program.eqns for read in step.invars)
