"""One study by one sampler, with its evaluations counted outside Optuna."""

import contextlib
import functools
import time
import warnings
import zlib
from collections import deque
from typing import Any

import numpy as np
import optuna
from threadpoolctl import threadpool_limits

import cedagp_jax
from experiments.contenders import ours
from experiments.suites import Finished, Meter, Problem, Suite

OURS = "OptunaSampler"
MINIMIZE = "minimize"
BUDGETS = (100, 300)
optuna.logging.set_verbosity(optuna.logging.ERROR)


def make_sampler(name: str, seed: int, conditional: bool = False) -> Any:
    """Each peer is told what it can use: that values are exact, or that parameters come and go."""
    with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
        if name == "TPE":
            return optuna.samplers.TPESampler(seed=seed, multivariate=True, group=conditional)
        if name == "CMA-ES":
            return optuna.samplers.CmaEsSampler(seed=seed)
        if name == "GP":
            return optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    return cedagp_jax.OptunaSampler(seed=seed)


def on_bbob(name: str, suite: Suite, function: int, instance: int, workers: int = 1) -> dict:
    """The evaluation that first reached each target."""
    meter = Meter(suite.problem(function, instance), suite.budget)
    seed = zlib.crc32(f"{function}-{instance}".encode()) >> 1
    with contextlib.suppress(Finished), threadpool_limits(1):
        if name == MINIMIZE:
            ours(meter, seed)
        else:
            samplers = [make_sampler(name, seed) for _ in range(workers)]
            _take_turns(samplers, meter)
    return {"hits": meter.hits()}


def pace(trials: int) -> list[float]:
    """The processor's seconds for each trial, on Rastrigin's function in five variables."""
    problem = Suite("bbob", 5, trials, range(1)).problem(15, 1)
    times = [time.process_time()]
    study = optuna.create_study(sampler=make_sampler(OURS, 0))
    study.optimize(
        lambda trial: problem.fun(_suggest(problem, trial)),
        n_trials=trials,
        callbacks=[lambda *_: times.append(time.process_time())],
    )
    return np.diff(times).tolist()


def _suggest(problem: Problem, trial: optuna.Trial) -> np.ndarray:
    pairs = enumerate(problem.bounds)
    return np.array([trial.suggest_float(f"x{i:02}", *pair) for i, pair in pairs])


def _take_turns(samplers: list[Any], meter: Meter) -> None:
    """Until the meter stops them. As in separate processes, the samplers share only a storage."""
    storage = optuna.storages.InMemoryStorage()
    optuna.create_study(storage=storage, study_name="shared")
    studies = [optuna.load_study(study_name="shared", storage=storage, sampler=s) for s in samplers]
    suggest = functools.partial(_suggest, meter.problem)
    running = deque((study, (trial := study.ask()), suggest(trial)) for study in studies)
    while True:
        study, trial, x = running.popleft()
        study.tell(trial, meter(x))
        running.append((study, (trial := study.ask()), suggest(trial)))
