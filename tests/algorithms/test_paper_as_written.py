"""Sentences of the paper's sections 3 and 4, as docs/reference/readings.md lists them."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cedagp_jax import RBFNetwork, make_method, run, sweep
from cedagp_jax.algorithms.paper.sub_vectors import complete_vectors
from cedagp_jax.evolution.subvectors import split
from cedagp_jax.problems import BENCHMARKS

pytestmark = pytest.mark.slow

N, ELITES, SELECTED, DIM = 30, 4, 9, 4
SMALL = {"population": N, "elites": ELITES, "interval": 3, "generations": 12}


def bowl(x):
    return jnp.sum(np.broadcast_to(np.arange(1.0, x.shape[-1] + 1), x.shape) * (x - 0.3) ** 2, -1)


class Stepped:
    """A small method with compiled steps. The network compiles sooner than the GP."""

    def __init__(self, name, **settings):
        self.method, self.params = make_method(name, DIM, **SMALL | settings)
        self.ask = jax.jit(lambda state: self.method.ask(state, self.params))
        self.tell = jax.jit(lambda state, batch, y: self.method.tell(state, batch, y, self.params))

    def asked(self, generation, seed=0, fun=bowl):
        """The state and the batch that wait for this generation's values."""
        state, batch = self.ask(self.method.init(jax.random.key(seed), self.params))
        for _ in range(generation):
            state, batch = self.ask(self.tell(state, batch, fun(batch.x))[0])
        return state, batch

    def told(self, generation, **arguments):
        state, batch = self.asked(generation, **arguments)
        return self.tell(state, batch, bowl(batch.x))[0], batch


stepped = functools.cache(Stepped)
literal = functools.partial(stepped, "ceda-rbf", preset="literal")


def among(points, others):
    """Which of the `points` (n, d) are one of the `others`."""
    gaps = np.abs(np.asarray(points)[:, None] - np.asarray(others)[None]).max(axis=2)
    return gaps.min(axis=1) < 1e-12


def learned_points(model):
    return model.inputs.undo(model.fitted.centres)


def test_the_literal_first_model_learns_all_of_both_populations():
    search = literal()
    state, batch = search.told(0)
    assert among(batch.x, learned_points(state.first_model)).all() and len(batch.x) == 2 * N
    np.testing.assert_allclose(search.method.predict(state, batch.x).mean, bowl(batch.x), atol=0.01)


def test_a_smaller_first_training_set_takes_equally_from_both_populations():
    state, batch = stepped("ceda-rbf", training_size=20).told(0)
    learned = among(batch.x, learned_points(state.model))
    assert learned[:N].sum() == learned[N:].sum() == 10


@pytest.mark.parametrize("name", ["ceda-rbf", "eda-rbf"])
def test_a_literal_rebuild_learns_what_it_paid_for_and_nothing_else(name):
    search = stepped(name, preset="literal")
    state, batch = search.told(3)
    paid, learned = batch.x[batch.needed], learned_points(state.model)
    assert len(paid) == len(learned) and among(paid, learned).all()
    np.testing.assert_allclose(state.predict(paid).mean, state.pending.y[batch.needed], atol=0.01)


def test_a_training_set_larger_than_the_first_batch_fills_up():
    search = stepped("eda-gp", training_size=70)
    sizes = [np.count_nonzero(search.told(g)[0].model.fitted.weights) for g in (0, 3, 6)]
    assert sizes == [N, N + 2 + N - ELITES, 70]
    state, batch = search.told(0)
    unseen = jax.random.uniform(jax.random.key(1), (50, DIM))
    assert np.abs(search.method.predict(state, unseen).mean - bowl(unseen)).mean() < 0.1


def test_a_surrogate_that_takes_no_mask_sees_points_repeated():
    class Unmasked(RBFNetwork):
        def fit(self, model, x, y):
            return super().fit(model, x, y)

    state, batch = Stepped("eda-gp", surrogate=Unmasked(), training_size=70).told(0)
    learned = learned_points(state.model)
    assert len(learned) == 70 and among(learned, batch.x).all() and among(batch.x, learned).all()


def test_the_network_of_fig_7_learns_rosenbrocks_steep_values_as_they_are():
    method, params = make_method("ceda-rbf", 2, generations=5)
    rosenbrock = BENCHMARKS["rosenbrock"].fun
    search = jax.jit(lambda key: run(method, params, lambda x: rosenbrock(100 * x - 50), key).state)
    state = search(jax.random.key(0))
    x, y, _ = state.training
    assert np.sum(y > 1000 * np.median(y)) > 10
    assert np.abs(method.predict(state, x).mean - y).max() < 0.01 * y.max()


@pytest.mark.parametrize("penalty", [1e6, 1e300, np.nan])
@pytest.mark.parametrize("settings", [{"preset": "literal"}, {"training_size": 20}])
def test_penalties_and_failures_count_as_the_worst_ordinary_value(settings, penalty):
    search = stepped("ceda-rbf", **settings)
    state, batch = search.asked(0)
    y = jnp.where(batch.x[:, 0] > 0.8, penalty, bowl(batch.x))
    predicted = search.method.predict(search.tell(state, batch, y)[0], batch.x).mean
    fine = batch.x[:, 0] <= 0.8
    assert predicted.max() < 2 * y[fine].max() and np.corrcoef(predicted[fine], y[fine])[0, 1] > 0.5


def test_a_run_that_has_spent_its_budget_reports_no_more_rebuilds_and_no_failures():
    method, params = make_method("ceda-rbf", DIM, **SMALL | {"generations": 30}, control="adaptive")
    rugged = jax.jit(lambda key: run(method, params, lambda x: jnp.sum(jnp.sin(90 * x)), key))
    result = rugged(jax.random.key(0))
    paid = np.diff(result.spent, prepend=0)
    assert paid[-1] == 0 and result.nfev == method.budget
    assert result.diagnostics.rebuilt.tolist() == (paid >= 3 + SELECTED + ELITES).tolist()
    assert np.isfinite(result.state.training.y).all()


@pytest.mark.parametrize("generation", [2, 3])
def test_population_1_ranks_by_its_own_exact_values(generation):
    search = literal()
    state, batch = search.asked(generation)
    first = state.sub.split.group == 0

    def rank(value):
        told = search.tell(state, batch, bowl(batch.x).at[N].set(value))[0]
        selected = complete_vectors(told.sub)[:, first]
        return np.flatnonzero(among(selected, batch.x[N : N + 1, first])).tolist()

    assert rank(-1.0)[0] == 0 and rank(5.0) == []


def test_an_elite_of_population_1_keeps_its_exact_value_while_its_context_stays():
    state, batch = stepped("ceda-rbf", training_size=20).asked(1)
    turn = jax.tree.map(lambda leaf: leaf[0], state.turns.complete)
    best = among(turn.x, state.best.x)
    assert best.any() and turn.exact[best].all() and np.all(turn.y[best] == state.best.y)
    assert not among(batch.x[batch.needed], state.best.x).any()


@pytest.mark.parametrize("generation", [1, 2, 3])
def test_a_batch_repeats_no_point(generation):
    for seed in range(6):
        batch = literal().asked(generation, seed=seed)[1]
        assert len(np.unique(batch.x[batch.needed], axis=0)) == batch.needed.sum()


@pytest.mark.parametrize("generation", [0, 3])
def test_pca_reads_the_selected_set_of_population_1(generation):
    differ = []
    for seed in range(6):
        state = literal().told(generation, seed=seed)[0]
        own, other = (
            split(x, 2).group for x in (complete_vectors(state.sub), state.whole.selected)
        )
        assert state.sub.split.group.tolist() == own.tolist()
        differ.append(own.tolist() != other.tolist())
    assert any(differ)


def test_each_population_receives_what_the_paper_says():
    search = literal()
    state, batch = search.asked(0)
    y = bowl(batch.x) + 100.0 * (np.arange(2 * N) >= N)  # so population 1 has none of the best
    state = search.tell(state, batch, y)[0]
    elites, own_best = state.whole.elites.x, batch.x[N + np.argmin(y[N:])]
    assert among(elites, batch.x[N:]).sum() == 1 and among(own_best[None], elites).all()

    state = search.ask(state)[0]
    first, turn = state.sub.split.group == 0, state.turns.complete.x[0]
    assert among(elites[:, first], turn[:, first]).all()
    assert np.all(turn[:, ~first] == own_best[None, ~first])  # Fig. 2's context


def test_without_exchange_neither_population_receives_anything():
    search = stepped("ceda-rbf", exchange=False)
    state, batch = search.asked(0)
    state = search.tell(state, batch, bowl(batch.x) + 100.0 * (np.arange(2 * N) >= N))[0]
    assert among(state.whole.elites.x, batch.x[:N]).all()
    complete = search.ask(state)[0].turns.complete.x
    assert not np.isin(complete, batch.x[:N]).any() and np.isin(complete, batch.x[N:]).any()


def test_a_check_of_the_best_point_triggers_a_rebuild():
    search = stepped("ceda-rbf", control="checked", tolerance=0.3)
    state, batch = search.asked(1)

    def paid_next(miss):
        y = bowl(batch.x).at[0].set(state.prediction.mean[0] + miss)
        return search.ask(search.tell(state, batch, y)[0])[1].needed.sum()

    gap = np.abs(state.prediction.mean[1:] - state.prediction.mean[0]).mean()
    assert paid_next(0.25 * gap) == paid_next(-0.25 * gap) == 3
    assert paid_next(0.35 * gap) == 3 + SELECTED + ELITES


def test_a_rebuild_can_evaluate_all_of_population_2():
    state, batch = stepped("ceda-rbf", rebuild_size=N - ELITES).asked(3)
    assert batch.needed[:N].sum() == N - ELITES and batch.needed[N:].sum() == 2 + ELITES
    assert not state.pending.exact[batch.needed].any()
    with pytest.raises(ValueError, match="rebuild_size 30 exceeds population 2's 26 offspring"):
        make_method("ceda-gp", DIM, **SMALL, rebuild_size=N)


def test_control_by_individuals_spreads_the_same_cost_over_every_generation():
    assert make_method("ceda-gp", 10, control="individuals")[0].budget == 3300
    options = SMALL | {"control": "individuals", "elites": 3}
    result = sweep(bowl, [(0, 1)] * DIM, "ceda-rbf", seeds=1, options=options)
    assert result.diagnostics.rebuilt.all() and set(np.diff(result.spent[0])) == {3 + 3 + 1}
    assert result.origins[0].tolist() == [2] * N + [1] * N + ([2] * 4 + [1] * 3) * 12
    assert result.table("evaluation")["origin"].tolist() == result.origins[0].tolist()


def test_literal_pays_for_the_selected_set_and_the_elites_within_3300():
    assert make_method("ceda-gp", 10, preset="literal")[0].budget == 3300
    state, batch = literal().asked(3)
    unknown, paid = ~state.population_2.exact, batch.needed[:N]
    assert paid.sum() == 1 + SELECTED and batch.needed[N:].sum() == 2 + ELITES
    assert state.prediction.mean[paid].max() <= state.prediction.mean[unknown & ~paid].min()


def test_the_rivals_evaluate_their_best_point_in_every_generation():
    state, batch = stepped("eda-rbf", preset="literal").asked(1)
    unknown = state.prediction.mean[~state.pending.exact]
    assert state.prediction.mean[batch.needed].tolist() == [unknown.min()]
    assert make_method("eda-gp", 10, preset="literal")[0].budget == 300 + 20 * 270 + 80


def test_all_methods_stand_on_the_same_eda():
    searches = (
        stepped("eda"),
        stepped("eda-gp", training_size=70),
        stepped("ceda-rbf", exchange=False),
    )
    chex.assert_trees_all_close(*(search.told(0)[0].whole.fitted for search in searches))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"training_size": "rebuilt"}, "did you mean 'rebuild'"),
        ({"training_size": 0}, "training_size must be a whole number"),
        ({"rebuild_size": "all"}, "rebuild_size must be a whole number"),
        ({"exchange": "no"}, "exchange must be True or False"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(ValueError, match=words):
        make_method("ceda-gp", DIM, **settings)
