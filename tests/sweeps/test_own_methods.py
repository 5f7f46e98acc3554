"""The pair (method, params) in place of a name, `check_method` and `from_evosax`."""

import dataclasses
import itertools
import pickle
import shutil

import jax
import jax.numpy as jnp
import loky
import numpy as np
import optax
import pytest
from evosax import algorithms as evosax
from own_parts import SMALL, Blend, Climber, bowl, climber
from support import QUICK, SQUARE, Recorded, assert_same_history, sphere

from cedagp_jax import (
    Batch,
    Optimizer,
    check_method,
    from_evosax,
    learn_settings,
    load_sweep,
    make_method,
    minimize,
    run,
    sweep,
)

RATE = "step.learning_rate"


def test_a_pair_from_make_method_runs_as_its_name_does_even_if_made_in_32_bits():
    options = QUICK["options"] | {"anchoring": 1.3}
    with jax.enable_x64(False):
        pair = make_method("eda", 2, **options)
    given, named = {"method": pair}, {"method": "eda", "options": options}
    swept = [sweep(bowl, SQUARE, seeds=2, max_evals=84, **how) for how in (given, named)]
    assert swept[0].method == "eda" and swept[0].ys.tolist() == swept[1].ys.tolist()
    assert_same_history(*(minimize(sphere, SQUARE, max_evals=84, **how) for how in (given, named)))
    with pytest.raises(ValueError, match="shrinkage must not be negative"):
        sweep(bowl, SQUARE, pair, grid={"shrinkage": [-1]})


@pytest.mark.slow
def test_a_pair_of_plus_keeps_its_batch_size_and_what_it_can_do():
    pair = make_method("ceda-gp-plus", 2, batch_size=4)
    given = Optimizer(SQUARE, max_evals=20, method=pair)
    named = Optimizer(SQUARE, max_evals=20, batch_size=4)
    np.testing.assert_array_equal(given.ask(), named.ask())
    assert given.ask(3).shape == (3, 2)


@pytest.mark.parametrize("vectorize", [False, True])
def test_a_sweep_of_a_users_method_is_its_run_whatever_its_pytrees(vectorize, tmp_path):
    method, params = climber()
    runs = sweep(
        bowl, [(0, 1)] * 2, (method, params), 3, grid={RATE: [-1, -0.3]}, vectorize=vectorize
    )
    alone = run(method, params, bowl, jax.random.key(2))
    np.testing.assert_allclose(runs.ys[1, 2], alone.ys)
    assert runs.method == "Climber" and not np.allclose(runs.ys[0], runs.ys[1])
    np.testing.assert_allclose(runs.diagnostics["best"][1][..., -1, :], runs.x)
    runs.save(tmp_path / "runs.npz")
    loaded = pickle.loads(pickle.dumps(load_sweep(tmp_path / "runs.npz")))
    np.testing.assert_equal(loaded.diagnostics, runs.diagnostics)


@pytest.mark.slow
def test_other_processes_take_a_users_parts_and_record():
    how = {"options": SMALL | {"kernel": Blend(0.2, jnp.ones(2)), "optimizer": optax.adam(0.1)}}
    how["record"] = lambda state: state.model.fitted.theta.noise
    with loky.ProcessPoolExecutor(1) as pool:
        there = sweep(bowl, SQUARE, "eda-gp", 1, **how, executor=pool)
    here = sweep(bowl, SQUARE, "eda-gp", 1, **how)
    np.testing.assert_allclose(there.recorded[0, 0], here.recorded[0, 0], rtol=1e-6)


def test_a_users_sweep_resumes_and_refuses_other_params(tmp_path):
    first = sweep(bowl, SQUARE, climber(), 2, checkpoint=tmp_path)
    for seeds in 2, 3:
        again = sweep(bowl, SQUARE, climber(), seeds, checkpoint=tmp_path)
        np.testing.assert_equal(jax.tree.map(lambda a: a[:2], again.diagnostics), first.diagnostics)
    with pytest.raises(ValueError, match=f"{RATE} = -0.3, not -0.2"):
        sweep(bowl, SQUARE, climber(), 2, options={RATE: -0.2}, checkpoint=tmp_path)


def test_minimize_and_optimizer_drive_a_users_method_and_resume_it(tmp_path):
    def solve(fun, max_evals, **more):
        return minimize(fun, SQUARE, method=climber(), max_evals=max_evals, x0=[0, 0], **more)

    whole, fun = solve(sphere, 90), Recorded()
    solve(fun, 40, checkpoint=tmp_path / "a")
    assert_same_history(solve(fun, 90, checkpoint=tmp_path / "a"), whole)
    assert len(fun.calls) == 90 and whole.fun < 1e-3
    with pytest.raises(ValueError, match="options"):
        solve(fun, 99, checkpoint=shutil.copy(tmp_path / "a", tmp_path / "b"), options={RATE: -1})
    optimizer = Optimizer(SQUARE, method=climber(), max_evals=90, x0=[0, 0])
    while len(xs := optimizer.ask()):
        optimizer.tell(xs, list(map(sphere, xs)))
    assert_same_history(optimizer.result(), whole)


def test_a_users_settings_are_learned_and_come_back_as_options():
    start = {"method": climber(), "options": {RATE: -3.0}}
    learned = learn_settings(bowl, SQUARE, **start, settings=[RATE], steps=12, runs=16)
    assert -1.5 < learned.options[RATE] < 0
    after = sweep(bowl, SQUARE, climber(), options=learned.options)
    assert np.median(after.fun) < np.median(sweep(bowl, SQUARE, **start).fun) / 10
    assert learned.table()["value"].tolist() == learned.path[RATE].tolist()


def test_an_equal_tuple_of_another_class_or_a_changed_global_is_another_method():
    held = {"factor": 1.0}

    class Shrunk(Climber):
        def ask(self, state, params):
            state, batch = super().ask(state, params)
            return state, batch._replace(x=batch.x * held["factor"])

    def highest(kind):
        return minimize(sphere, [(0, 1)] * 2, method=climber(kind=kind), max_evals=6).xs.max()

    usual = highest(Climber)
    assert highest(Shrunk) == usual
    held["factor"] = 0.5
    assert highest(Shrunk) == usual / 2


def broken(**members):
    return climber(kind=type("Broken", (Climber,), members))


def asking(change):
    def ask(self, state, params):
        state, batch = Climber.ask(self, state, params)
        return state, change(batch)

    return broken(ask=ask)


def telling(**changes):
    def tell(self, state, batch, y, params):
        new = Climber.tell(self, state, batch, y, params)[0]
        return new | {name: change(new, y) for name, change in changes.items()}, None

    return broken(tell=tell)


UNHASHABLE = dataclasses.make_dataclass("Broken", ["dim"], bases=(), namespace={
    name: getattr(Climber, name) for name in ("rounds", "init", "ask", "tell")
} | {"budget": 60, "size": 6})  # fmt: skip
AT_THE_DOOR = [
    (broken(tell=None), "no function tell"),
    (broken(budget=None), "budget must be a whole number"),
    (climber(kind=UNHASHABLE), "must be hashable"),
    (asking(lambda batch: batch.x), "ask: it must return the state and a Batch"),
    (asking(lambda batch: batch._replace(x=batch.x[:, :1])), "batch.x must have shape"),
    (asking(lambda batch: Batch(batch.x, jnp.ones(6))), "batch.x and batch.needed"),
    (telling(x=lambda state, y: y), "tell: it returns float64.6. where init has float64.2."),
]
COUNTER = itertools.count()


@pytest.mark.parametrize(("pair", "cause"), AT_THE_DOOR)
@pytest.mark.parametrize("driver", [sweep, minimize])
def test_a_bad_method_is_named_before_anything_is_evaluated(driver, pair, cause):
    with pytest.raises(ValueError, match=f"(?s)method 'Broken' .*{cause}"):
        driver(lambda x: 1 / 0, SQUARE, method=pair, max_evals=9)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"method": Climber(2)}, r"or a pair \(method, params\)"),
        ({"method": climber(3)}, "made for 3 variables, but the problem has 2"),
        ({"method": climber(), "options": {"size": 3}}, "unknown continuous setting 'size'"),
        ({"method": climber(), "noisy": True}, "'Climber' does not support noisy"),
        ({"method": asking(lambda batch: batch._replace(x=batch.x * jnp.nan))}, "with NaN"),
    ],
)
def test_a_pair_that_does_not_suit_the_call_is_refused(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        minimize(lambda x: 1 / 0, SQUARE, max_evals=9, **keywords)


@pytest.mark.parametrize(
    ("pair", "cause"),
    [
        *AT_THE_DOOR,
        (asking(lambda batch: batch._replace(x=batch.x + 1)), "points of the unit box"),
        (asking(lambda batch: batch._replace(x=batch.x / (2 + next(COUNTER) % 5))), "must be pure"),
        (telling(x=lambda state, y: state["x"] + 0 * y.sum()), "after failures"),
        (telling(y=lambda state, y: state["y"].astype("float32")), "traced once"),
        (broken(init=lambda self, key, params: Climber.init(self, key, params)), "known points"),
    ],
)
def test_check_method_names_the_fault(pair, cause):
    with pytest.raises(ValueError, match=f"(?s)method 'Broken' .*{cause}"):
        check_method(*pair)


@pytest.mark.slow
def test_check_method_passes_sound_methods():
    assert check_method(*climber()) is None
    assert check_method(*make_method("eda", 2, **SMALL)) is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", [evosax.CMA_ES, evosax.DifferentialEvolution])
def test_an_evosax_strategy_keeps_the_contract_and_finds_a_minimum_beside_failures(kind):
    pair = from_evosax(kind(population_size=10, solution=jnp.zeros(2)))
    check_method(*pair)

    def fun(x):
        return jnp.where(x[0] < -0.5, jnp.nan, jnp.sum((x - 0.9) ** 2))

    runs = sweep(fun, SQUARE, pair, 6, max_evals=600, vectorize=True, keep_points=True)
    assert runs.method == kind.__name__ and np.all(runs.nfev == 600) and runs.nfail.any()
    assert np.median(runs.fun) < 1e-6 and np.abs(runs.xs).max() <= 1


def test_the_wrapped_cma_es_adapts_as_evosaxs_own_loop_does():
    strategy = evosax.CMA_ES(population_size=8, solution=jnp.zeros(3))
    method, params = from_evosax(strategy, strategy.default_params.replace(std_init=0.01))
    state, batch = method.ask(method.init(jax.random.key(1), params), params)
    y = jax.vmap(bowl)(batch.x)
    own = strategy.tell(jax.random.key(0), 5 * (batch.x - 0.5), y, state.strategy, params)[0]
    told = method.tell(state, batch, y, params)[0].strategy
    np.testing.assert_allclose([*told.mean, told.std], [*own.mean, own.std], rtol=1e-9)
    with pytest.raises(ValueError, match="one of evosax's algorithms"):
        from_evosax(evosax.CMA_ES)
