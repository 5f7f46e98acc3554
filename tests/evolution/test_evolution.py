"""Selection, sub-vectors, exchange, control and the line search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cedagp_jax.algorithms.paper.settings import Config, Params
from cedagp_jax.algorithms.paper.surrogate import Scorer
from cedagp_jax.evolution import control, exchange, lines, selection, subvectors
from cedagp_jax.evolution.population import Population, remember
from cedagp_jax.surrogates.gp import Prediction

RNG = np.random.default_rng(3)


def exact(*values):
    y = jnp.array(values, float)
    return Population(y[:, None], y, jnp.ones(len(y), bool))


def test_equation_1_uses_exact_values_without_doubt_and_ranks_failures_last():
    population = exact(2, 0, np.inf)._replace(exact=jnp.array([True, False, True]))
    scores = Scorer(Config(), Params()).scores(
        population, Prediction(jnp.full(3, 5.0), jnp.ones(3))
    )
    np.testing.assert_allclose(scores, [0.7 * 2, 0.7 * 5 + 0.3, np.inf])


def test_truncation_keeps_the_best_finite_scores_in_order():
    scores = jnp.array([3.0, np.nan, -np.inf, 1.0, 2.0])
    np.testing.assert_array_equal(selection.truncate(scores, 2).rows, [3, 4])
    np.testing.assert_array_equal(np.argsort(-selection.rank_weights(scores, 3))[:3], [3, 4, 0])


def test_relaxed_selection_tends_to_truncation():
    scores, hard = jnp.array(RNG.normal(size=30)), 1.0 * (np.arange(30) < 9)
    relaxed = [selection.relaxed_truncate(scores, 9, t) for t in (1, 0.1, 0.01, 1e-4)]
    distances = [np.abs(chosen.weights - hard).sum() for chosen in relaxed]
    assert distances == sorted(distances, reverse=True) and distances[-1] < 1e-9
    np.testing.assert_array_equal(relaxed[-1].rows[:9], selection.truncate(scores, 9).rows)


def test_loadings_group_the_variables_that_move_together():
    first, second = 3 * RNG.normal(size=(200, 1)), RNG.normal(size=(200, 1))
    x = np.hstack([first, second, second, first]) + 0.01 * RNG.normal(size=(200, 4))
    np.testing.assert_array_equal(subvectors.split(x, 2).group, [0, 1, 1, 0])


@pytest.mark.parametrize("how", ["loadings", "rotation", "contiguous"])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_turns_together_replace_the_whole_context(how, count):
    x = RNG.normal(size=(20, 5))
    split, context = subvectors.split(x, count, how), x[1]
    assert np.ptp(np.bincount(split.group, minlength=count)) <= 1
    for turn in range(count):
        assert not np.allclose(context, x[0])
        context = subvectors.in_context(split, turn, x[:1] @ split.axes, context)[0]
    np.testing.assert_allclose(context, x[0])


def test_exchange_goes_both_ways_without_copies():
    np.testing.assert_array_equal(
        exchange.share_elites(jnp.zeros((3, 1)), jnp.ones((2, 1)))[:, 0], [1, 1, 0]
    )
    np.testing.assert_array_equal(exchange.share_best(exact(1, 2, 3), exact(0)).y, [1, 2, 0])
    np.testing.assert_array_equal(exchange.share_best(exact(1, 2, 3), exact(1)).y, [1, 2, 3])


def test_the_archive_keeps_the_newest():
    archive = remember(exact(1, 2, 3), exact(7, 8, 9), jnp.array([True, False, True]))
    np.testing.assert_array_equal(archive.y, [7, 9, 1])


def test_fixed_control_rebuilds_every_interval():
    state, due = control.start(3), []
    for _ in range(7):
        due.append(bool(control.rebuild_due(state)))
        state = control.advance(state)
    assert np.flatnonzero(due).tolist() == [0, 3, 6]


@pytest.mark.parametrize(("error", "interval"), [(0.1, 7), (0.5, 6), (2.0, 3), (np.nan, 3)])
def test_adaptive_control_follows_the_models_error(error, interval):
    assert control.adapt(control.start(6), jnp.array(error), longest=20).interval == interval


def test_a_line_finds_the_global_minimum_among_many():
    def ripples(t):
        return 100 * (t - 0.731) ** 2 + 10 * (1 - jnp.cos(20 * jnp.pi * (t - 0.731)))

    @jax.jit
    def trial(line, best, explore):
        t = lines.next_position(line, explore, 1e-15, 0.4)
        line = lines.insert(line, t, ripples(t) - best)
        gain = jnp.maximum(best - ripples(t), 0)
        return line._replace(rise=line.rise + gain), best - gain

    line, best = lines.through(jnp.array(0.2), 80), ripples(0.2)
    for count in range(70):
        line, best = trial(line, best, count % 5 == 4)
    assert best < 1e-10
