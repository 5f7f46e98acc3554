"""The calls that Optuna makes of a sampler."""

import dataclasses
import threading
import warnings
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler, TPESampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from cedagp_jax.adapters.optuna.search import StudyProblem, StudySearch
from cedagp_jax.adapters.optuna.space import StudySpace
from cedagp_jax.adapters.optuna.study import StudyLog
from cedagp_jax.checks import check_choice, check_count


@dataclasses.dataclass
class _Followed:
    """What is kept for a study. Its parameters are `searched`, or `refused` for a reason."""

    digest: StudyLog = dataclasses.field(default_factory=StudyLog)
    searched: dict[str, BaseDistribution] = dataclasses.field(default_factory=dict)
    refused: dict[str, str] = dataclasses.field(default_factory=dict)
    replica: StudySearch | None = None


class OptunaSampler(BaseSampler):
    """`ceda-gp-plus` as an Optuna sampler. See docs/reference/optuna.md.

    Processes that share a study may share a `seed`; None draws one. Pass `noisy=True` if the same
    parameters can give different values. What the search cannot model goes, with a warning, to
    the `independent_sampler`, which is TPE by default.

    Example:
        >>> import optuna
        >>> from cedagp_jax import OptunaSampler
        >>> def bowl(trial):
        ...     return sum(trial.suggest_float(name, -1, 2) ** 2 for name in "abc")
        >>> study = optuna.create_study(sampler=OptunaSampler(seed=0))
        >>> study.optimize(bowl, n_trials=60)
        >>> study.best_value < 1e-3
        True
    """

    def __init__(
        self,
        seed: int | None = 0,
        *,
        noisy: bool = False,
        independent_sampler: BaseSampler | None = None,
    ) -> None:
        if not isinstance(independent_sampler, BaseSampler | None):
            raise ValueError(f"independent_sampler must be a sampler, not {independent_sampler!r}")
        given = None if seed is None else check_count("seed", seed, least=0)
        self._entropy = np.random.SeedSequence(given).entropy
        self._noisy = check_choice("noisy", noisy, bool)
        self._independent = independent_sampler
        self._forget()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        if len(study.directions) > 1:
            self._warn("every parameter", "the study has several objectives")
            other = self._independent
            return other.infer_relative_search_space(study, trial) if other else {}
        with self._lock:
            followed = self._follow(study)
            held = followed.digest.enqueued_again(trial)
            return {name: each for name, each in followed.searched.items() if name not in held}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if len(study.directions) > 1 and self._independent:
            return self._independent.sample_relative(study, trial, search_space)
        if not search_space:
            return {}
        sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        with self._lock:
            followed = self._follow(study)
            # To the search, a parameter that varies behind its back is noise.
            noisy = self._noisy or bool(followed.refused)
            digest = followed.digest
            space = StudySpace(dict(search_space))
            held = digest.held(trial, {*search_space, *followed.refused})
            problem = StudyProblem(space, held, sign, tuple(sorted(digest.constraints)), noisy)
            # After an interrupt halfway, a new replica takes over.
            replica = followed.replica
            followed.replica = None
            if replica is None or replica.problem != problem:
                replica = StudySearch(problem, digest, self._seed(trial))
            params = replica.propose(trial)
            followed.replica = replica
        if params is None:
            self._warn("every parameter", "the search finds no point that has not been tried")
            return {name: self._other(study, trial, name, d) for name, d in search_space.items()}
        return params

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        with self._lock:
            followed = self._studies.get(study.study_name) or _Followed()
        if len(study.directions) > 1:
            self._warn("every parameter", "the study has several objectives")
        elif param_name in followed.refused:
            self._warn(repr(param_name), followed.refused[param_name])
        elif followed.searched.get(param_name, param_distribution) != param_distribution:
            self._warn(repr(param_name), "its range has changed")
        else:  # it joins the search once a trial has completed with it
            first = RandomSampler(self._seed(trial, param_name))
            return first.sample_independent(study, trial, param_name, param_distribution)
        return self._other(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if self._independent:
            self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._independent:
            self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        """The search needs no new seed, since no two trials share theirs."""
        if self._independent:
            self._independent.reseed_rng()

    def __getstate__(self) -> tuple:
        """Without the searches: copies of one would propose the same points."""
        return self._entropy, self._noisy, self._independent

    def __setstate__(self, state: tuple) -> None:
        self._entropy, self._noisy, self._independent = state
        self._forget()

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._studies: dict[str, _Followed] = {}
        self._warned: set[tuple[str, str]] = set()

    def _follow(self, study: Study) -> _Followed:
        # Under Hyperband, the study's own method would show one bracket only.
        trials = Study.get_trials(study, deepcopy=False)
        followed = self._studies.pop(study.study_name, None)
        if followed is None or not followed.digest.fits(trials):
            followed = _Followed()
        followed.digest.read(trials)
        followed.searched, followed.refused = followed.digest.sort_out()
        self._studies[study.study_name] = followed
        return followed

    def _seed(self, trial: FrozenTrial, name: str = "") -> int:
        """A trial's number is its own, whichever process runs it."""
        key = trial.number, zlib.crc32(name.encode(errors="replace"))
        return int(np.random.SeedSequence(self._entropy, spawn_key=key).generate_state(1)[0])

    def _other(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        sampler = self._independent or TPESampler(seed=self._seed(trial, name))
        return sampler.sample_independent(study, trial, name, distribution)

    def _warn(self, what: str, why: str) -> None:
        if (what, why) not in self._warned:
            self._warned.add((what, why))
            other = self._independent or TPESampler.__name__
            warnings.warn(f"OptunaSampler leaves {what} to {other}, because {why}", stacklevel=3)
