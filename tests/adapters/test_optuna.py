"""The Optuna sampler. Most studies have two real parameters, so that they share a compile."""

import itertools
import math
import pickle
import subprocess
import sys
import warnings

import numpy as np
import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState, create_trial
from support import ROOT, blocks

from cedagp_jax import OptunaSampler
from cedagp_jax.adapters.optuna import search
from cedagp_jax.adapters.optuna.space import StudySpace
from cedagp_jax.adapters.optuna.study import StudyLog, outcome

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
optuna.logging.set_verbosity(optuna.logging.ERROR)


def bowl(trial, high=2):
    x, y = trial.suggest_float("x", -2, high), trial.suggest_float("y", 1e-3, 10, log=True)
    a, b = x - 1.2, math.log10(y / 0.02)
    return math.log1p(a**2 + a * b + b**2)


def new_study(seed=0, **settings):
    return optuna.create_study(sampler=OptunaSampler(seed), **settings)


def studied(objective=bowl, trials=50, **settings):
    (study := new_study(**settings)).optimize(objective, trials, catch=ZeroDivisionError)
    return study


def points(study):
    return [tuple(trial.params.values()) for trial in study.trials]


def all_distinct(study):
    return len(set(points(study))) == len(study.trials)


def test_the_example_finds_the_best_choice_step_and_limit():
    exec(blocks("how-to/own-loop.md", "python")[-1], names := {})
    best = names["study"].best_params
    assert (best["material"], best["teeth"]) == ("steel", 26) and 0.02 <= best["gap"] < 0.0205
    assert all_distinct(names["study"])


def test_a_seed_repeats_in_either_direction():
    study, upward = studied(), studied(lambda trial: -bowl(trial), direction="maximize")
    assert study.best_value < 1e-5 and points(study) == points(upward)
    assert not set(points(studied(trials=5, seed=1))) & set(points(study))


@pytest.mark.slow
def test_a_study_that_was_stopped_goes_on_in_a_new_process(tmp_path):
    def interrupted(trial):
        value = bowl(trial)
        if trial.number == 20:
            raise KeyboardInterrupt
        return value

    study = new_study(storage=(url := f"sqlite:///{tmp_path}/study.db"), study_name="bowl")
    with pytest.raises(KeyboardInterrupt):
        study.optimize(interrupted)
    bowl(study.ask())  # as if its process had been killed
    before = study.best_value
    script = (
        "import sys; sys.path[:0] = sys.argv[2:]; import conftest, test_optuna as t\n"
        "study = t.optuna.load_study(study_name='bowl', storage=sys.argv[1], "
        "sampler=t.OptunaSampler(0)); study.optimize(t.bowl, 30)"
    )
    paths = ROOT, ROOT / "tests", ROOT / "tests" / "adapters"
    subprocess.run([sys.executable, "-c", script, url, *paths], check=True, timeout=300)
    later = [trial.value for trial in study.trials[22:]]
    assert len(later) == 30 and min(later) < before / 100 and all_distinct(study)
    assert min(later[:4]) < 0.02  # a new search would still be in its opening


def test_copies_with_one_seed_share_a_study_and_its_work():
    first = new_study(storage=(storage := optuna.storages.InMemoryStorage()), study_name="shared")
    first.optimize(bowl, 3)
    copies = [pickle.loads(pickle.dumps(first.sampler)) for _ in range(3)]
    studies = [optuna.load_study(study_name="shared", storage=storage, sampler=s) for s in copies]
    for _ in range(15):
        trials = [study.ask() for study in (first, *studies)]
        for trial, value in reversed([(trial, bowl(trial)) for trial in trials]):
            first.tell(trial.number, value)
    assert all_distinct(first) and first.best_value < 1e-4  # far beyond 16 trials alone


def test_threads_share_one_search(monkeypatch):
    plans, plan = [], search._plan
    monkeypatch.setattr(search, "_plan", lambda *given: plans.append(given) or plan(*given))
    (study := new_study()).optimize(bowl, 70, n_jobs=4)
    assert all_distinct(study) and study.best_value < 1e-2 and len(plans) == 1


def test_enqueued_trials_are_learned_from_wherever_they_are():
    study = studied(trials=4)
    for params in {"x": 1.21, "y": 0.021}, {"x": -1.0}, {"x": 7.0, "y": 1.0}:
        study.enqueue_trial(params)
    with pytest.warns(UserWarning, match="out of range"):
        study.optimize(bowl, 20)
    assert [point[0] for point in points(study)[4:7]] == [1.21, -1.0, 7.0]
    assert study.best_value < study.trials[4].value / 2


def test_failures_and_infinities_are_stepped_around():
    def fragile(trial):
        value, x, y = bowl(trial), *trial.params.values()
        return 1 / 0 if x < -0.3 else math.inf if y > 0.5 else value

    study = studied(fragile, 70)
    sound = [trial.value is not None and trial.value < math.inf for trial in study.trials]
    assert study.best_value < 1e-4 and 45 < sum(sound) < 70


@pytest.mark.parametrize("pruner", ["MedianPruner", "HyperbandPruner"])
def test_early_reports_below_all_final_values_do_not_mislead(pruner):
    def rising(trial):
        value = bowl(trial)
        for step in range(9):
            trial.report(value + step - 8, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = studied(rising, 70, pruner=getattr(optuna.pruners, pruner)(), study_name="pruned")
    assert len(study.get_trials(states=[TrialState.PRUNED])) > 5 and study.best_value < 1e-3


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("reports", "expected"),
    [({0: 1.5}, 15), ({0: 5}, 50), ({0: 0.5}, math.nan), ({1: 2}, math.nan), ({}, math.nan)],
)
def test_a_pruned_trial_keeps_its_rank_or_fails(sign, reports, expected):
    complete = [
        create_trial(value=sign * final, intermediate_values={0: sign * early})
        for early, final in [(1, 10), (2, 30), (3, 20)]
    ]
    signed = {step: sign * value for step, value in reports.items()}
    pruned = create_trial(state=TrialState.PRUNED, intermediate_values=signed)
    assert outcome(pruned, sign, (), complete) == pytest.approx([expected], nan_ok=True)


def test_no_trial_is_spent_on_a_parameter_that_is_not_asked_for():
    def branching(trial):
        x = trial.suggest_float("x", -2, 2)
        return (x + 0.7) ** 2 + (trial.suggest_float("y", 0, 1) if x > -0.3 else 0)

    (study := new_study()).enqueue_trial({"x": 1.0})
    study.optimize(branching, 60)
    assert all_distinct(study) and study.best_value < 1e-6


def test_an_edited_range_is_searched_and_a_namesake_starts_afresh():
    study = studied(lambda trial: bowl(trial, high=0), 8, study_name="bowl")
    with warnings.catch_warnings(action="error"):
        study.optimize(bowl, 50)
    assert study.best_value < 1e-3
    namesake = optuna.create_study(sampler=study.sampler, study_name="bowl")
    namesake.optimize(bowl, 5)
    assert points(namesake) == points(studied(trials=5))


def test_a_grid_is_tried_once_across_a_restart_before_anything_is_repeated():
    def on_grid(trial):
        return trial.suggest_int("a", 7, 12) + trial.suggest_int("b", 5, 9) ** 2

    study = studied(on_grid, 12)
    study.sampler = OptunaSampler(0)
    study.optimize(on_grid, 18)
    assert sorted(points(study)) == list(itertools.product(range(7, 13), range(5, 10)))
    with pytest.warns(UserWarning, match="no point that has not been tried"):
        study.optimize(on_grid, 2)


def test_noise_is_averaged_out():
    random = np.random.default_rng(0)
    study = optuna.create_study(sampler=OptunaSampler(noisy=True))
    study.optimize(lambda trial: bowl(trial) + random.normal(0, 0.1), 80)
    assert np.median([bowl(trial) for trial in study.trials[-20:]]) < 0.1


def test_the_rest_is_searched_around_a_range_that_depends_on_a_value():
    def nested(trial):
        return bowl(trial) + trial.suggest_float("z", 0, 3 + trial.params["x"]) / 100

    study = new_study()
    first = [study.ask() for _ in range(3)]  # together, so that there is one space to compile for
    for trial, value in [(trial, nested(trial)) for trial in first]:
        study.tell(trial, value)
    with pytest.warns(UserWarning, match="'z' to TPESampler, because its range changes"):
        study.optimize(nested, 50)
    assert study.best_value < 0.01


class Lowest(optuna.samplers.RandomSampler):
    def sample_independent(self, study, trial, name, distribution):
        return getattr(distribution, "low", 0)


@pytest.mark.parametrize(
    ("objective", "directions", "why"),
    [
        (lambda t: [t.suggest_float("x", 0, 1)] * 2, 2, "every parameter .* several objectives"),
        (lambda t: t.suggest_categorical("x", range(99)), 1, "'x' .* more than .* choices"),
        (lambda t: t.suggest_int("x", 0, 10**15), 1, "'x' .* too wide"),
    ],
)
def test_what_cannot_be_modelled_is_passed_on_with_one_warning(objective, directions, why):
    for other, name in (Lowest(), "Lowest"), (None, "TPESampler"):
        sampler = OptunaSampler(independent_sampler=other)
        study = optuna.create_study(sampler=sampler, directions=["minimize"] * directions)
        with pytest.warns(UserWarning, match=why) as caught:
            study.optimize(objective, 12)
        assert len(caught) == 1 and name in str(caught[0].message)
        assert (set(points(study)[1:]) == {(0,)}) == bool(other)


@pytest.mark.parametrize(
    ("highs", "searched"),
    [([1, 1, 2], True), ([1, 2, 3, 4], False), ([1, 2, 1, 1], False), ([1, 2, 1, 1, 1], True)],
)
def test_a_range_is_searched_once_it_has_settled(highs, searched):
    study, digest = optuna.create_study(), StudyLog()
    for high in highs:
        study.tell(study.ask({"x": FloatDistribution(0, high)}), 0)
        digest.read(study.trials)
    assert [bool(each) for each in digest.sort_out()] == [searched, not searched]


def test_each_value_of_each_kind_has_a_point_of_its_own():
    kinds = {
        "steps": (FloatDistribution(-0.3, 0.3, step=0.1), [-0.3, 0.0, 0.1, 0.3]),
        "odd": (IntDistribution(-3, 9, step=2), [-3, 1, 9]),
        "log": (IntDistribution(1, 100, log=True), [1, 37]),
        "switch": (CategoricalDistribution([True, False]), [True, False]),
        "kind": (CategoricalDistribution([None, "a", 2.5]), [None, "a", 2.5]),
    }
    space = StudySpace({name: distribution for name, (distribution, _) in kinds.items()})
    lower, upper = space.bounds.box[:2]
    for values in itertools.product(*(values for _, values in kinds.values())):
        x = space.point(params := dict(zip(kinds, values, strict=True)), lower)
        assert (lower <= x).all() and (x <= upper).all()
        assert space.params(x) == pytest.approx(params)
        assert list(map(type, space.params(x).values())) == list(map(type, values))
    assert space.point({"odd": 2}, lower) is space.point({"kind": "b"}, lower) is None


@pytest.mark.parametrize("bad", [{"seed": -1}, {"noisy": "no"}, {"independent_sampler": "tpe"}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        OptunaSampler(**bad)


def test_without_optuna_only_the_sampler_is_missing():
    script = (
        "import sys; sys.modules['optuna'] = None; import cedagp_jax\n"
        "print(dir(cedagp_jax)); cedagp_jax.OptunaSampler"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert "minimize" in done.stdout and "OptunaSampler" not in done.stdout
    assert "pip install 'cedagp-jax[optuna]'" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize("how", ["enqueued", "no width", "partly fixed"])
def test_a_parameter_that_is_held_in_mid_study_is_left_out_of_the_search(how):
    def coupled(trial, span=(-2, 2)):
        a, b = (trial.suggest_float(name, -2, 2) for name in "ab")
        c = trial.suggest_float("c", *span)
        return (a - c) ** 2 + (b + c / 2) ** 2 + (c - 0.3) ** 2 / 2

    study = studied(coupled, 40)
    for _ in range(60 * (how == "enqueued")):
        study.enqueue_trial({"c": 1.5})
    if how == "partly fixed":
        study.sampler = optuna.samplers.PartialFixedSampler({"c": 1.5}, study.sampler)
    study.optimize(lambda trial: coupled(trial, (1.5, 1.5) if how == "no width" else (-2, 2)), 60)
    assert min(trial.value for trial in study.trials[40:]) == pytest.approx(0.72, abs=1e-5)


def test_several_objectives_get_the_other_samplers_own_search():
    def two(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        return x, 1 - x + y

    def searched(wrap):
        sampler = wrap(optuna.samplers.NSGAIISampler(population_size=8, seed=0))
        (study := optuna.create_study(sampler=sampler, directions=["minimize"] * 2)).optimize(
            two, 40
        )
        return points(study)

    with pytest.warns(UserWarning, match="several objectives"):
        wrapped = searched(lambda other: OptunaSampler(independent_sampler=other))
    assert wrapped == searched(lambda other: other)


@pytest.mark.parametrize("resumed", [False, True])
def test_a_trial_that_a_kill_left_running_at_the_minimum_is_not_avoided_for_ever(resumed):
    study = studied(trials=5)
    study.enqueue_trial({"x": 1.2, "y": 0.02})
    bowl(study.ask())
    study.optimize(bowl, 25)
    study.sampler = OptunaSampler(0) if resumed else study.sampler
    study.optimize(bowl, 45)
    assert study.best_value < 1e-9
